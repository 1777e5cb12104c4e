"""The estimated identified set and the confidence set: two levels of one statistic."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mpecdemand.errors import InputError, SolveError, listing
from mpecdemand.formulations.market_size.directions import build_moments
from mpecdemand.formulations.market_size.inequalities import Inequalities
from mpecdemand.formulations.market_size.outside import Curve, outside_limits
from mpecdemand.formulations.market_size.region import Landscape, Region
from mpecdemand.inference import critical
from mpecdemand.model.identification import require_identified_theta
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

if TYPE_CHECKING:
    from mpecdemand.formulations.market_size.estimator import UnknownMarketSize

# The two-step value spends this part of the error on setting slack moments aside.
SELECTION = 1 / 50
# The bootstrap's own error is larger than this.
SETTLED = 0.01


class Sets:
    """Both sets, searched when they are first needed. Levels here are on the paper's scale."""

    def __init__(self, options: "UnknownMarketSize", model: Model, starts: int, seed: int) -> None:
        inequalities = inequalities_of(options, model)
        self.options, self.inequalities, self.starts, self.seed = options, inequalities, starts, seed
        markets, count = inequalities.markets, inequalities.moments.declared
        # Counting the moments that cannot bind keeps this from falling as the information weakens.
        self.self_normalised = critical.self_normalised(count, markets, 1 - options.level)
        if np.isinf(self.self_normalised):
            raise InputError(
                f"UnknownMarketSize takes markets as observations, and {markets} are too few for {count:,} "
                "inequalities to reject anything. Add markets, or lower `cubes` and `pairs`."
            )

    @cached_property
    def landscape(self) -> Landscape:
        """The minima that every search starts from."""
        return Landscape(self.inequalities, self.inequalities.ratio(self.self_normalised), self.starts, self.seed)

    @property
    def least(self) -> float:
        """The least value of the statistic, or zero if every inequality can hold."""
        return max(float(self.inequalities.statistic(self.landscape.least)), 0.0)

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
    def identified(self) -> Region:
        """The parameters that come within the tolerance of the least violation."""
        level = self.inequalities.ratio(self.least + self.tolerance)
        return Region(self.landscape, max(level, self.landscape.least)).settle(self.names)

    @cached_property
    def confidence(self) -> Region:
        """The parameters that the test accepts.

        A bootstrap's critical value varies with the parameters. The set takes the largest that is found at its ends,
        and grows until those raise it no further.
        """
        if self.options.critical == "self-normalised":
            return self._region(self.self_normalised, [])
        value = max(map(self.critical_value, [self.landscape.best, *self.identified.ends]))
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
            self.inequalities.space.position(name)
        return tuple(names)

    @cached_property
    def _multipliers(self) -> Array:
        # Dealt in the order of the labels, so that shuffling the rows changes nothing.
        rank = np.argsort(np.argsort([str(label) for label in self.inequalities.model.data.markets]))
        return critical.multipliers(self.options.bootstrap, len(rank), self.seed)[:, rank]

    def _region(self, value: float, known: Iterable[Array]) -> Region:
        level = self.inequalities.ratio(value)
        inner = self.identified.ends if self.identified.level <= level else []
        region = Region(self.landscape, level, [*inner, *known])
        if region.is_empty:
            self._refuse_rejection_at_a_stop()
        return region.settle(self.names)

    def _refuse_rejection_at_a_stop(self) -> None:
        """If the least violation lies where the search stops, parameters beyond it may well be accepted."""
        space, best = self.inequalities.space, self.landscape.best
        if len(stopped := np.flatnonzero(space.at_stop(best).any(axis=0) & space.is_theta)):
            where = listing(
                f"{space.parameters.names[space.free[k]]} = {best[k] * space.scale[k]:.4g}" for k in stopped
            )
            raise SolveError(
                f"No parameters were accepted, but the statistic was still falling where the search stopped, at "
                f"{where}. So the sets are unknown. State the parameter space with Model(bounds=...)."
            )


def inequalities_of(options: "UnknownMarketSize", model: Model) -> Inequalities:
    """Check the data, and return the moments that these options call for."""
    _require_independent_markets(model)
    require_identified_theta(model)
    curve = Curve(
        model, *outside_limits(model.data, options.outside, options.radius, options.benchmark), options.resolution
    )
    return Inequalities(curve, build_moments(curve, options.pairs, options.cubes, options.r_max))


def _require_independent_markets(model: Model) -> None:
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
