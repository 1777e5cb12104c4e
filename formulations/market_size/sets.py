"""The estimated identified set and the confidence set: two levels of one statistic."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from mpecdemand.errors import InputError, SolveError, listing, warn
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.market_size.confirmation import Candidate, confirm_ends
from mpecdemand.formulations.market_size.global_search import SCANNED, LocalMinima, SearchedSet
from mpecdemand.formulations.market_size.inequalities import Inequalities, InversionError
from mpecdemand.formulations.market_size.local import SLACK
from mpecdemand.formulations.market_size.outside import Curve, outside_limits
from mpecdemand.formulations.market_size.plan import plan
from mpecdemand.formulations.market_size.solver_alone import SolvedMinimum, SolvedSet
from mpecdemand.inference import critical
from mpecdemand.model.identification import require_identified_theta
from mpecdemand.model.model import Model
from mpecdemand.model.space import THETA_LIMIT
from mpecdemand.results.ends import End, Ends, Found, Side
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.progress import Progress

if TYPE_CHECKING:
    from mpecdemand.formulations.market_size.estimator import UnknownMarketSize

# The two-step value spends this part of the error on setting slack moments aside.
SELECTION = 1 / 50
# The bootstrap's own error is larger than this.
SETTLED = 0.01
# A search over more parameters than this is announced.
SLOW_SEARCH = 80


class StillFallingError(SolveError):
    """Nothing was accepted, but the least violation lies at a limit of the search."""


class Sets:
    """Both sets, searched when they are first needed. Levels here are on the paper's scale.

    `known` are points that count wherever they are in a set, and an `earlier` search lends its inequalities and
    inversions. `options` are those `asked` for,
    with a number in place of each default that follows the problem's size.
    """

    def __init__(
        self,
        options: "UnknownMarketSize",
        model: Model,
        search: Search,
        theta_limit: float = THETA_LIMIT,
        known: Sequence[Array] = (),
        earlier: "Sets | None" = None,
    ) -> None:
        self.options: UnknownMarketSize
        self.inequalities: Inequalities
        if earlier is None:
            self.options, moments = plan(options, curve := _curve(options, model))
            self.inequalities = Inequalities(curve, moments, theta_limit)
        else:
            self.options, self.inequalities = earlier.options, earlier.inequalities.up_to(theta_limit)
        self.asked, self.search, self._known = options, search, known
        markets, count = self.inequalities.markets, self.inequalities.moments.declared
        # Counting the moments that cannot bind keeps this from falling as the information weakens.
        self.self_normalised = critical.self_normalised(count, markets, 1 - options.level)
        if np.isinf(self.self_normalised):
            raise InputError(
                f"UnknownMarketSize takes markets as observations, and {markets} are too few for {count:,} "
                "inequalities to reject anything. Add markets, or lower `cubes`, `pairs` and `products`."
                + (" Fewer `directions` help too." if options.directions else "")
            )

    @cached_property
    def minima(self) -> Any:
        """The least violation, where every search starts: a `LocalMinima`, or with no accelerator a `SolvedMinimum`."""
        if not self.search.accelerate:
            return SolvedMinimum(self.inequalities, self.search)
        ceiling = self.inequalities.ratio(self.self_normalised)
        with Progress("Seeking the best fit"):
            return LocalMinima(self.inequalities, ceiling, self.search.starts, self.search.seed)

    def ends(self) -> list[Ends]:
        """Return the ends of the estimated set and of the confidence set, each found or confirmed by the solver."""
        sets = [
            {(name, side): self._end(region, name, side) for name, side in product(self.names, Side)}
            for region in (self.identified, self.confidence)
        ]
        candidates = [one for ends in sets for one in ends.values() if isinstance(one, Candidate)]
        with Progress("Confirming the ends"):
            confirmed = confirm_ends(self.search, candidates)
        return [
            {key: confirmed[one] if isinstance(one, Candidate) else one for key, one in ends.items()} for ends in sets
        ]

    @property
    def least(self) -> float:
        """The least value of the statistic, or zero if every inequality can hold."""
        return max(float(self.inequalities.statistic(self.minima.least)), 0.0)

    @property
    def tolerance(self) -> float:
        """How far the estimated identified set goes beyond the least violation.

        Every inequality may hold at a remote theta, while near the truth they are almost equalities that noise
        violates. So by default the set reaches at least the critical value of a 50% test.
        """
        if self.options.tolerance is not None:
            return self.options.tolerance
        markets = self.inequalities.markets
        median = critical.self_normalised(self.inequalities.moments.declared, markets, 0.5)
        return float(max(np.log(markets) / 10, median - self.least))

    @cached_property
    def identified(self) -> SearchedSet:
        """The parameters that come within the tolerance of the least violation."""
        level = self.inequalities.ratio(self.least + self.tolerance)
        return self._set_at(max(level, self.minima.least), []).find_ends(self.names)

    @cached_property
    def confidence(self) -> SearchedSet:
        """The parameters that the test accepts.

        A bootstrap's critical value varies with the parameters. The set takes the largest that is found at its ends,
        and grows until those raise it no further.
        """
        if self.options.critical == "self-normalised":
            return self._region(self.self_normalised, [])
        value = max(map(self.critical_value, [self.minima.best, *self.identified.ends]))
        region = self._region(value, [])
        while (largest := max(map(self.critical_value, region.ends), default=0)) > value + SETTLED:
            value = largest + SETTLED
            region = self._region(value, region.ends)
        return region

    def critical_value(self, x: Array, kind: str | None = None) -> float:
        """Return a critical value at one point, by default the kind that the options name."""
        kind = kind or self.options.critical
        if kind == "self-normalised":
            return self.self_normalised
        alpha = 1 - self.options.level
        selection = SELECTION * alpha if kind == "two-step" else 0.0
        return max(critical.bootstrap(self.inequalities.by_market(x), self._multipliers, alpha, selection), 0.0)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters to report."""
        wanted = self.options.parameters
        names = self.inequalities.model.parameters.names if wanted is None else wanted
        for name in names:
            self.inequalities.coordinates.position(name)
        return tuple(names)

    @cached_property
    def _multipliers(self) -> Array:
        # Assigned in the order of the labels, so that shuffling the rows changes nothing.
        rank = np.argsort(np.argsort([str(label) for label in self.inequalities.model.data.markets]))
        return critical.multipliers(self.options.bootstrap, len(rank), self.search.seed)[:, rank]

    def _end(self, region: SearchedSet | SolvedSet, name: str, side: Side) -> End | Candidate:
        coordinates = self.inequalities.coordinates
        if region.is_empty:
            return End(np.nan, Found.EMPTY)
        if coordinates.position(name) is None:
            value = coordinates.space.bounds(name)[1]
            return End(value, Found.AT_BOUND, value)
        return region.end(name, side)

    def at_theta_limit(self) -> Array:
        """Search both sets, and mark in two rows the entries of theta in which either reaches a limit of the search."""
        coordinates, points = self.inequalities.coordinates, [*self.identified.explore(), *self.confidence.explore()]
        return np.any([coordinates.at_limit(x) for x in points], axis=0) & coordinates.is_theta

    def _set_at(self, level: float, inside: list[Array]) -> SearchedSet:
        known = [x for x in self._known if self.inequalities.largest(x) <= level + SLACK]
        return self.minima.set_at(level, [*inside, *known])

    def _region(self, value: float, known: Iterable[Array]) -> SearchedSet:
        level = self.inequalities.ratio(value)
        inner = self.identified.ends if self.identified.level <= level else []
        region = self._set_at(level, [*inner, *known])
        if region.is_empty:
            self._refuse_rejection_at_a_limit()
        return region.find_ends(self.names)

    def _refuse_rejection_at_a_limit(self) -> None:
        """If the least violation lies where the search stops, parameters beyond it may well be accepted."""
        coordinates, best = self.inequalities.coordinates, self.minima.best
        if len(stopped := np.flatnonzero(coordinates.at_limit(best).any(axis=0) & coordinates.is_theta)):
            where = listing(
                f"{coordinates.parameters.names[coordinates.free[k]]} = {best[k] * coordinates.scale[k]:.4g}"
                for k in stopped
            )
            raise StillFallingError(
                f"No parameters were accepted, but the statistic was still falling where the search stopped, at "
                f"{where}. So the sets are unknown. State the parameter space with Model(bounds=...)."
            )


def searched_sets(options: "UnknownMarketSize", model: Model, search: Search) -> Sets:
    """Search both sets: first where theta is scanned, and then, if they reach that far, on to the usual limit.

    The wider search is sparser, so it takes over the ends of the first. If it meets shares that cannot be inverted, the
    first one stands.
    """
    near = Sets(options, model, search, SCANNED)
    if (count := len(near.inequalities.coordinates)) > SLOW_SEARCH:
        warn(
            f"UnknownMarketSize will search over {count} parameters, which may take many minutes or hours. Move "
            "dummies from `linear` to `absorb`, lower `effects`, or name the `parameters` that matter."
        )
    try:
        if not near.at_theta_limit().any():
            return near
    except StillFallingError:
        far = Sets(options, model, search, earlier=near)
        far.at_theta_limit()
        return far
    far = Sets(options, model, search, known=[*near.identified.ends, *near.confidence.ends], earlier=near)
    try:
        far.at_theta_limit()
    except InversionError:
        return near
    return far


def inequalities_of(options: "UnknownMarketSize", model: Model, theta_limit: float = THETA_LIMIT) -> Inequalities:
    """Check the data, and return the moments that these options call for."""
    curve = _curve(options, model)
    return Inequalities(curve, plan(options, curve)[1], theta_limit)


def _curve(options: "UnknownMarketSize", model: Model) -> Curve:
    _require_independent_markets(model)
    require_identified_theta(model)
    return Curve(
        model, *outside_limits(model.data, options.outside, options.radius, options.benchmark), options.resolution
    )


def _require_independent_markets(model: Model) -> None:
    model.clusters.require_independent("UnknownMarketSize")
    if model.cluster_of is None:
        return
    market = np.empty(model.cluster_of.max() + 1, int)
    market[model.cluster_of] = model.data.market_of
    if (spanning := market[model.cluster_of] != model.data.market_of).any():
        raise InputError(
            f"UnknownMarketSize treats markets as independent, and the clusters '{model.clusters.names[0]}' span "
            f"several, such as {listing(model.data.markets[np.unique(model.data.market_of[spanning])], 3)}. Remove "
            "`clusters`: dependence within a market is always allowed for."
        )
