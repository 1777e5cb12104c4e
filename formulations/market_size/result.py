"""The sets of `UnknownMarketSize`, and the ranges of what depends on them."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mpecdemand.counterfactuals.ownership import read_ownership
from mpecdemand.counterfactuals.substitution import warn_of_signs
from mpecdemand.data.ids import match_ids
from mpecdemand.errors import InputError, SolveError, require_flag, require_seed_and_jobs, require_type, suggestion
from mpecdemand.formulations.common.base import new_search
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.market_size.grid import grid_statistics
from mpecdemand.formulations.market_size.plan import as_fitted
from mpecdemand.formulations.market_size.quantities import Market, Quantity, Ranges
from mpecdemand.formulations.market_size.sensitivity import COLUMNS, Sensitivity, read_radii, widening
from mpecdemand.formulations.market_size.sets import Sets, searched_sets
from mpecdemand.results.sets import SetResult
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.parallel import run_all
from mpecdemand.runtime.progress import Progress
from mpecdemand.runtime.threads import single_threaded_blas
from mpecdemand.solvers.base import Solver

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mpecdemand.formulations.market_size.estimator import UnknownMarketSize


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MarketSizeResult(SetResult):
    """Intervals for the parameters, and on request for one market's quantities.

    Each table of quantities has `lower` and `upper` over the confidence set, and `range_lower` and `range_upper` over
    the estimated identified set. Every end is a search of its own, so name the `products` that matter.

    Attributes:
        objective: The least value of the statistic.
        critical_value: The level of the statistic that bounds the confidence set.
    """

    critical_value: float
    _formulation: "UnknownMarketSize"
    _starts: int
    _seed: int
    _searched: Sets | None = field(default=None, metadata={"saved": False})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_searched", "_sets")}

    def elasticities(self, market: Any, products: Any = None) -> pd.DataFrame:
        """Bound the elasticity of each `product`'s share in each `price`, its own included."""
        here, labels = self._market(market, products)
        places, at = np.unique(labels, return_inverse=True)
        entries = [j * len(places) + k for j in at for k in at]
        index = pd.MultiIndex.from_product([labels.index, labels.index], names=["product", "price"])
        table = self._table(here, here.elasticities(places), entries, index)
        # An own elasticity counts as positive if it is so throughout the estimated set.
        own = np.diag(table.range_lower.to_numpy().reshape(len(labels), len(labels)))
        warn_of_signs(self.model.data.prices("An elasticity")[here.rows[labels]], own)
        return table

    def diversion_ratios(self, market: Any, products: Any = None, *, quality: bool = False) -> pd.DataFrame:
        """Bound the part of each `product`'s lost sales that goes `to` each other, and to the outside good.

        They are unbounded where the set holds a demand that does not fall with the price. With `quality=True` the
        sales are lost to a fall in the product's unobserved quality, xi, and the ratios lie between 0 and 1.
        """
        require_flag("quality", quality)
        here, labels = self._market(market, products)
        if (outside := self.model.data.outside) in labels.index:
            raise InputError(f"The outside good's label {outside!r} is also a product id. Pass Data(..., outside=...).")
        places, at = np.unique(labels, return_inverse=True)
        goods = [*zip(labels.index, at, strict=True), (outside, len(places))]
        pairs = [(first, to, j, k) for first, j in goods[:-1] for to, k in goods if j != k]
        index = pd.MultiIndex.from_tuples([pair[:2] for pair in pairs], names=["product", "to"])
        ratios, slopes = here.diversion(places, quality)
        entries = [j * (len(places) + 1) + k for *_, j, k in pairs]
        return self._table(here, ratios, entries, index, slopes, [j for *_, j, _ in pairs])

    def markups(self, market: Any, products: Any = None, *, firms: Any = None, relative: bool = True) -> pd.DataFrame:
        """Bound (p - c) / p under Bertrand pricing, or with `relative=False` the paper's markup, p - c.

        `firms` gives the owners, by default those in the data. Pass the product column for the paper's single-product
        firms. A markup is unbounded where the set holds a demand that does not fall with the price.
        """
        require_flag("relative", relative)
        here, labels = self._market(market, products)
        ownership = read_ownership(self.model, firms, None, "A markup without `firms`")
        markups, slopes = here.markups(labels.to_numpy(), owned := ownership.matrix(here.rows[None])[0], relative)
        if relative:
            warn_of_signs(self.model.data.prices("A markup")[here.rows[labels]])
        entries = list(range(len(labels)))
        table = self._table(here, markups, entries, labels.index, slopes, entries)
        # A monopolist loses sales only to the outside good, so its markup grows without limit as that share vanishes.
        is_unbounded = owned.all() and here.inequalities.curve.low[here.position] <= 0
        return table + 2 * [0, np.inf if is_unbounded else 0]

    def shares(self, market: Any, products: Any = None) -> pd.DataFrame:
        """Bound each product's share of the whole market, (1 - s0) t. No parameter enters it."""
        here, labels = self._market(market, products)
        curve = here.inequalities.curve
        ends = np.outer(curve.inside[here.rows[labels]], 1 - np.array([curve.high, curve.low])[:, here.position])
        return pd.DataFrame(np.hstack([ends * (np.nan if self.rejected else 1), ends]), labels.index, COLUMNS)

    def demand_shocks(self, market: Any, products: Any = None) -> pd.DataFrame:
        """Bound each product's xi. An outside share that may approach 0 or 1 leaves one end infinite.

        Both ends are infinite for a product with a fixed effect that the search left out.
        """
        here, labels = self._market(market, products)
        rows = here.rows[labels]
        known = here.inequalities.dummies[rows].sum(axis=1) == self.model.effects.dummies[rows].sum(axis=1)
        unbounded = np.array([-np.inf, np.inf, -np.inf, np.inf]) * np.repeat([np.nan if self.rejected else 1, 1], 2)
        table = pd.DataFrame(np.tile(unbounded, (len(labels), 1)), labels.index, COLUMNS)
        shocks, entries = here.shocks(labels.to_numpy()), np.flatnonzero(known).tolist()
        table.iloc[entries] = self._table(here, shocks, entries, labels.index[entries], least_unit=1.0).to_numpy()
        curve = here.inequalities.curve
        limits = [-np.inf if curve.high[here.position] >= 1 else 0, np.inf if curve.low[here.position] <= 0 else 0]
        return table + 2 * limits

    def grid(self, axes: Mapping[str, Any], *, jobs: int = -1) -> pd.DataFrame:
        """Return the `statistic` at every combination of some parameters' values, and which sets hold the point.

        The statistic is at its least over any parameter that `axes` leaves out, which takes a search at each point.
        `jobs` is as in `fit`.
        """
        require_seed_and_jobs(self._seed, jobs)
        with single_threaded_blas():
            statistic = grid_statistics(self._sets, axes, jobs)
        inside = {"identified": self.objective + self._sets.tolerance, "confidence": self.critical_value}
        return statistic.to_frame().assign(**{name: statistic <= level for name, level in inside.items()})

    def plot(self, axes: Mapping[str, Any], *, jobs: int = -1) -> "Figure":
        """Draw both sets' projections on the plane of two parameters, given the values of each to try."""
        from mpecdemand.formulations.market_size.pictures import plane

        if not isinstance(axes, Mapping) or len(axes) != 2 or any(np.size(values) < 2 for values in axes.values()):
            raise InputError("A picture needs two parameters, each with several values, as in {'prices': [...], ...}.")
        statistic = self.grid(axes, jobs=jobs).statistic
        return plane(statistic, self.objective + self._sets.tolerance, self.critical_value, self.level)

    def sensitivity(
        self,
        quantity: str | Callable[["MarketSizeResult"], Any],
        radii: Iterable[float],
        *,
        label: str | None = None,
        solver: Solver | None = None,
        jobs: int = -1,
    ) -> Sensitivity:
        """Fit again at each radius around the benchmark, and follow one quantity's bounds.

        Args:
            quantity: A parameter's name, or a function that takes a result and returns one row of any of its tables.
            radii: The distances from the benchmark.
            label: What to call the quantity.
            solver: As in `fit`.
            jobs: Processes, or -1 for every core.
        """
        named = isinstance(quantity, str)
        if not named and not callable(quantity):
            raise InputError(f"`quantity` must be a parameter's name or a function of a result, not {quantity!r}.")
        require_type("label", label, Hashable, "a name, such as 'markup'")
        require_seed_and_jobs(self._seed, jobs)
        radii, search = read_radii(radii), new_search(solver, self._starts, self._seed, 1)
        rows = list(run_all(partial(self._row_at, search, quantity), radii, jobs, "Sensitivity"))
        return widening(label or (str(quantity) if named else "quantity"), self.level, radii, rows)

    def _row_at(self, search: Search, quantity: str | Callable[["MarketSizeResult"], Any], radius: float) -> Any:
        options: dict[str, Any] = {"parameters": [quantity]} if isinstance(quantity, str) else {}
        result = replace(as_fitted(self._formulation, self.model), radius=radius, **options).estimate(
            self.model, search
        )
        if not result.converged:
            raise SolveError(f"The fit at radius {radius:g} did not converge. {' '.join(result.failures)}")
        return result.tidy() if isinstance(quantity, str) else quantity(result)

    @cached_property
    def _sets(self) -> Sets:
        return self._searched or searched_sets(
            as_fitted(self._formulation, self.model), self.model, new_search(None, self._starts, self._seed)
        )

    def _market(self, label: Any, products: Any) -> tuple[Market, pd.Series]:
        """Return a market, and the places in it of the wanted products, under their ids."""
        data = self.model.data
        here = Market(self._sets.inequalities, data.find_market(label))
        product = data.names.product
        ids = data.products.index[here.rows] if product is None else pd.Index(data.products[product].iloc[here.rows])
        places: Array = np.argsort(here.rows)
        if products is not None:
            wanted = list(products) if np.iterable(products) and not isinstance(products, str) else [products]
            places = match_ids(wanted, ids, "product")
            if (places < 0).any():
                name = wanted[int(np.argmin(places))]
                raise InputError(f"Market {label!r} has no product {name!r}. {suggestion(name, ids)}")
        return here, pd.Series(places, ids[places].rename("product"))

    def _table(
        self,
        market: Market,
        quantity: Quantity,
        entries: list[int],
        index: pd.Index,
        slopes: Quantity | None = None,
        divisors: list[int] | None = None,
        least_unit: float = 0.0,
    ) -> pd.DataFrame:
        """Bound some entries of a quantity. Each is a ratio to the entry `divisors` of `slopes`, if those are given."""
        ends = np.tile([-np.inf, np.inf], (2, len(entries), 1))
        with Progress("Bounds", 2 * len(entries)) as progress, single_threaded_blas():
            for side, region in enumerate([self._sets.confidence, self._sets.identified]):
                ranges, poles = Ranges(market, quantity, region, least_unit), set()
                if slopes is not None and divisors is not None:
                    poles = set(filter(Ranges(market, slopes, region).may_reach_zero, sorted(set(divisors))))
                for row, entry in enumerate(entries):
                    if divisors is None or divisors[row] not in poles:
                        ends[side, row] = ranges.interval(entry)
                    progress.show(done=side * len(entries) + row + 1)
        return pd.DataFrame(np.hstack(list(ends)), index, COLUMNS)
