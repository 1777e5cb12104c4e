"""Goods that nobody chose. The likelihood alone sends their utilities to minus infinity (appendix I)."""

import numpy as np

from mpecdemand.data import Data
from mpecdemand.data.columns import rows
from mpecdemand.errors import InputError, listing
from mpecdemand.formulations.common.unbounded import delta_moves, unbounded_direction
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

OTHERS = "For many zeros, use CountGMM beside Bounds and ProfiledBounds."


def describe_zeros(data: Data, inside: Array, outside: Array, who: str = "nobody") -> str:
    """Name the rows and the outside goods with a count of zero. The text is empty if there are none."""
    unsold, sold_out, found = inside == 0, outside == 0, []
    if unsold.any():
        found.append(f"{who} chose {unsold.sum():,} of the {len(data):,} products ({rows(data.products, unsold)})")
    if sold_out.any():
        found.append(f"{who} chose the outside good in markets {listing(data.markets[sold_out])}")
    return " and ".join(found)


def without_zeros(
    model: Model, inside: Array, outside: Array, zeros: str, method: str, who: str = "nobody"
) -> tuple[Model, tuple[str, ...]]:
    """Refuse those rows and markets, or return the model without them and a note that says so."""
    if not (found := describe_zeros(model.data, inside, outside, who)):
        return model, ()
    if zeros == "error":
        raise InputError(
            f"{method} has no finite delta for a good that is never chosen, and {found}. Pass zeros='drop', which "
            f"selects on xi. CLEER allows a few zeros in sales, and any number in the sample. {OTHERS}"
        )
    keep = (inside > 0) & (outside > 0)[model.data.market_of]
    if not keep.any():
        raise InputError(f"Dropping zeros leaves no rows: {found}. Check the sales, the sizes and the sample.")
    return model.subset(keep), (f"{np.sum(~keep):,} rows were dropped, which selects on xi: {found}.",)


def can_diverge(model: Model, basis: Array, inside: Array, outside: Array) -> bool:
    """Whether delta can go to infinity at no cost in the moments.

    The likelihood rises as an unsold row falls, and as a market with no outside buyer rises as a whole.
    """
    # Measured in standard deviations of the instruments, the solver's tolerances mean the same on any data.
    Z, moves = basis / np.sqrt(np.mean(basis**2)), delta_moves(model, inside == 0, outside == 0)
    return unbounded_direction(model.beta, Z.T @ model.linear.values, (moves.T @ Z).T) is not None
