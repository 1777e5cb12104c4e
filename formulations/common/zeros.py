"""The usual ad hoc treatments of zero shares. Each one biases the estimates; they are here for comparison."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.data import Data
from mpecdemand.data.columns import rows
from mpecdemand.data.sales import Shares
from mpecdemand.errors import InputError, listing, require_choice, require_probability
from mpecdemand.model.model import Model


@dataclass(frozen=True)
class PositiveShares:
    """The model on the rows that are kept, the shares to fit, and a note of what was changed."""

    model: Model
    shares: Shares
    notes: tuple[str, ...] = ()


def check_treatment(zeros: str | float) -> None:
    """Refuse anything but "error", "drop", "laplace" or a small share."""
    if isinstance(zeros, str):
        require_choice("zeros", zeros, ["error", "drop", "laplace"])
    else:
        require_probability("zeros, as a share,", zeros)


def laplace_shares(data: Data) -> Shares:
    """Return (sales + 1) / (n + J + 1), for the outside good too."""
    sizes, shares = data.sizes("zeros='laplace'"), data.shares("zeros='laplace'")
    total = sizes + data.product_counts + 1
    return Shares((data.sales.amounts + 1) / total[data.market_of], (shares.outside * sizes + 1) / total)


def treat_zeros(model: Model, zeros: str | float, method: str) -> PositiveShares:
    """Make every share positive as the user asked, or refuse."""
    data, shares = model.data, model.data.shares(method)
    if zeros == "laplace":
        return PositiveShares(model, laplace_shares(data), ("Every share is Laplace's, (sales + 1) / (n + J + 1).",))
    unsold, sold_out = shares.inside == 0, shares.outside == 0
    if not (unsold.any() or sold_out.any()):
        return PositiveShares(model, shares)
    found = []
    if unsold.any():
        found.append(f"{unsold.sum():,} of {len(data):,} shares are zero ({rows(data.products, unsold)})")
    if sold_out.any():
        found.append(f"nobody chose the outside good in markets {listing(data.markets[sold_out])}")
    if zeros == "error":
        raise InputError(
            f"{method} needs positive shares, but {' and '.join(found)}. For zeros, use CountGMM beside Bounds and "
            "ProfiledBounds, or EZMPEC(bounds='hoeffding') if sales are not counts. For a biased comparison, pass "
            "zeros='drop', zeros='laplace' or a small share."
        )
    if zeros == "drop":
        keep = ~unsold & ~sold_out[data.market_of]
        if not keep.any():
            raise InputError(f"Dropping zeros leaves no rows: {' and '.join(found)}. Check the sales and sizes.")
        kept = model.subset(keep)
        note = f"{np.sum(~keep):,} rows were dropped, which selects on xi: {' and '.join(found)}."
        return PositiveShares(kept, kept.data.shares(method), (note,))
    note = f"Zero shares were replaced by {zeros:g}, and the estimates depend on that choice: {' and '.join(found)}."
    return PositiveShares(model, _replaced(data, shares, float(zeros)), (note,))


def _replaced(data: Data, shares: Shares, small: float) -> Shares:
    """The outside good gives up the new shares or, where it has none, the products that sold do."""
    unsold, sold_out = shares.inside == 0, shares.outside == 0
    added = small * (data.market_totals(unsold) + sold_out)
    outside = np.where(sold_out, small, shares.outside - added)
    if (overfull := (outside <= 1e-12 * small) | (added >= 1)).any():
        raise InputError(
            f"zeros={small:g} leaves no outside share in markets {listing(data.markets[overfull])}. Lower it."
        )
    return Shares(np.where(unsold, small, shares.inside * (1 - added * sold_out)[data.market_of]), outside)
