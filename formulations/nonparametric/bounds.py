"""From sales and prices to bounds on the shares at other prices."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.data import Data
from mpecdemand.data.columns import groups
from mpecdemand.data.ids import match_ids
from mpecdemand.errors import InputError, listing, require_choice, require_count, require_probability, suggestion
from mpecdemand.formulations.common.bands import Bands, share_bands
from mpecdemand.formulations.nonparametric.partition import partition
from mpecdemand.formulations.nonparametric.programs import Distributions
from mpecdemand.results.summary import layout
from mpecdemand.runtime.arrays import Array, frozen

METHOD = "nonparametric_bounds"
CITATION = "Lieber and Wiemann (2025), Demand estimation with finitely many consumers, appendix A.4."
# HiGHS meets constraints to this tolerance, so a smaller violation is no evidence against the model.
FEASIBLE = 1e-7


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ShareBounds:
    """The least and the greatest share of each good at counterfactual prices.

    Attributes:
        bounds: The kind of band around the observed shares.
        level: The probability that the intervals hold every true share, or None if sampling error is ignored.
        cells: The size of the partition.
        violation: How far, in share, the best distribution of valuations misses a band. Zero unless `rejected`.
        goods: The products, and then the outside good.
    """

    bounds: str
    level: float | None
    cells: int
    violation: float
    goods: tuple[Any, ...]
    citation: str = CITATION
    _prices: Array
    _ends: Array

    def __repr__(self) -> str:
        head = ["Nonparametric bounds on shares"]
        if self.rejected:
            subject = "INFEASIBLE" if self.level is None else "MODEL REJECTED"
            head.append(f"{subject}: the best distribution of valuations misses a share by {self.violation:.3g}.")
        if self.level is None:
            bands, notes = "none (program 22)", ["Sampling error is ignored. To allow for it, pass bounds='binomial'."]
        else:
            bands, notes = f"{self.bounds}, all holding with probability {self.level:g} (program 23)", []
        facts = [("Bands", bands), ("Partition", f"{self.cells:,} cells")]
        return layout(head, facts, self.tidy().rename(columns=str.capitalize), notes, self.citation)

    @property
    def rejected(self) -> bool:
        """Whether no distribution of valuations fits the data. Every end is then NaN."""
        return self.violation > 0

    def tidy(self) -> pd.DataFrame:
        """Return each good's counterfactual `price`, and the `lower` and `upper` bound on its share."""
        index = pd.Index(self.goods, name="product", tupleize_cols=False)
        return pd.DataFrame(np.column_stack([self._prices, self._ends]), index, ["price", "lower", "upper"])

    def save(self, path: str | PathLike[str]) -> None:
        """Write the bounds to a file that `mpecdemand.load` opens."""
        from mpecdemand.results.storage import save

        save(self, path)


def nonparametric_bounds(
    data: Data,
    prices: Mapping[Any, float] | pd.Series,
    *,
    bounds: str = "binomial",
    level: float = 0.95,
    max_cells: int = 20_000,
) -> ShareBounds:
    """Bound the shares at new prices, if consumers buy the largest valuation less price.

    Valuations may have any continuous distribution, but it must be the same in every market: prices are exogenous.

    Args:
        data: Sales, market sizes, product ids and prices. Markets may offer different products.
        prices: Every product's counterfactual price, by id. An infinite price withdraws the product.
        bounds: "binomial" or "hoeffding" bands around the observed shares (program 23), or "none" (program 22).
        level: The probability that all bands hold, and so that the intervals hold all the true shares.
        max_cells: Refuse a partition that could be larger. M price vectors of J products make up to C(M + J, J) cells.
    """
    if not isinstance(data, Data):
        raise InputError(f"{METHOD} takes Data, not a {type(data).__name__}. Write Data(table, ...).")
    require_choice("bounds", bounds, ["binomial", "hoeffding", "none"])
    require_probability("level", level)
    require_count("max_cells", max_cells)
    product_of, products = groups(data.products, [data.require("product", METHOD)])
    bands, target = _bands(data, bounds, level), _read_prices(prices, products)
    observed = np.full((len(data.markets), len(products)), np.inf)
    observed[data.market_of, product_of] = data.prices(METHOD)

    choices = partition(np.vstack([observed, target]), max_cells).T
    buyers = [sparse.csr_array(choices[[t]] == j) for t, j in zip(data.market_of, product_of, strict=True)]
    fitting = Distributions(sparse.vstack(buyers, format="csr", dtype=float), bands.lower, bands.upper)
    violation, ends = fitting.violation(), np.full((len(products) + 1, 2), np.nan)
    if violation <= FEASIBLE:
        ends = np.array([fitting.extremes(choices[-1] == j, max(violation, 0)) for j in range(len(ends))])
    return ShareBounds(
        bounds=bounds,
        level=None if bounds == "none" else level,
        cells=choices.shape[1],
        violation=violation if violation > FEASIBLE else 0.0,
        goods=(*products, data.outside),
        _prices=frozen(np.append(target, 0)),
        _ends=frozen(ends),
    )


def _bands(data: Data, bounds: str, level: float) -> Bands:
    shares = data.shares(METHOD).inside
    if bounds == "none":
        return Bands(shares, shares)
    # Asked here first, so that a refusal names this function.
    data.sizes(METHOD)
    if bounds == "binomial":
        data.counts(METHOD, "Give units sold as `quantity`, or pass bounds='hoeffding'.")
    return share_bands(data, bounds, 1 - level)


def _read_prices(prices: Any, products: pd.Index) -> Array:
    if not isinstance(prices, Mapping | pd.Series):
        raise InputError(f"`prices` must map each product's id to its price, such as {{{products[0]!r}: 1.5, ...}}.")
    pairs, target = list(prices.items()), np.full(len(products), np.nan)
    for (label, price), j in zip(pairs, match_ids([label for label, _ in pairs], products, "product"), strict=True):
        if j < 0:
            raise InputError(f"`prices` names {label!r}, which is not a product. {suggestion(label, products)}")
        if not isinstance(price, Real) or not float(price) > -np.inf:
            raise InputError(f"The price of {label!r} must be a number, or infinity to withdraw it, not {price!r}.")
        if not np.isnan(target[j]):
            raise InputError(f"`prices` names {label!r} twice. Give one price for each product.")
        target[j] = price
    if np.isnan(target).any():
        raise InputError(
            f"`prices` has no price for {listing(products[np.isnan(target)])}. Give one, or float('inf') to withdraw "
            "a product."
        )
    return target
