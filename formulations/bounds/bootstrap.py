"""The bootstrap of section 7: draw markets with replacement, and minimise again from the estimate.

The cubes stay those of the sample, so a resample is a count for each row. Its minimiser can be a set even when the
sample's is a point. A warm start would then stay at the estimate and look precise, so each replication gives its ends.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpecdemand.errors import InputError
from mpecdemand.formulations.bounds.descent import descend
from mpecdemand.formulations.bounds.moments import Moments, Point
from mpecdemand.formulations.bounds.program import FORMS, constrained, point_of
from mpecdemand.formulations.bounds.ranges import Minimisers, is_flat
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.common.units import independent_units
from mpecdemand.model.model import Model
from mpecdemand.model.space import ParameterSpace
from mpecdemand.results.ends import intervals_of
from mpecdemand.runtime.arrays import Array

# With a larger share of failures, what is left says too little for a standard error.
MOST_FAILED = 0.1


@dataclass(frozen=True)
class Replications:
    """`ends` is (replications, parameters, 2): each one's lower and upper minimiser, or NaN where it failed."""

    ends: Array
    estimate: Array
    scale: Array

    @property
    def failed(self) -> Array:
        """Mark the replications that failed."""
        return np.asarray(np.isnan(self.ends).any(axis=(1, 2)))

    @property
    def flat(self) -> int:
        """The number of replications in which the criterion was flat."""
        return int(np.sum(is_flat(self.ends, self.scale).any(axis=1) & ~self.failed))

    @property
    def draws(self) -> Array:
        """The minimiser of each replication. Of a range, the end that is farther from the estimate."""
        lower, upper = np.moveaxis(self.ends, 2, 0)
        return np.where(self.estimate - lower > upper - self.estimate, lower, upper)

    def covariance(self, regular: Array) -> Array:
        """Return the draws' covariance. A failure counts as the farthest draw, so that it cannot narrow an interval."""
        covariance = np.full((len(regular), len(regular)), np.nan)
        draws, failed = self.draws[~self.failed], self.failed.sum()
        if failed > MOST_FAILED * len(self.ends):
            return covariance
        finite = regular & np.isfinite(draws).all(axis=0)
        deviations = draws[:, finite] - draws[:, finite].mean(axis=0)
        squares = deviations.T @ deviations + failed * np.diag(np.max(deviations**2, axis=0))
        covariance[np.ix_(finite, finite)] = squares / (len(self.ends) - 1)
        unbounded = np.flatnonzero(regular & ~finite)
        covariance[unbounded, unbounded] = np.inf
        return covariance


def percentiles(ends: Array, level: float) -> Array:
    """Return (parameters, 2) order statistics, rounded outward. A failed replication counts in both tails."""
    skipped = max(int((len(ends) + 1) * (1 - level) / 2 + 1e-9) - 1, 0)
    outward = np.where(np.isnan(ends), -np.inf, ends * [1, -1])
    return np.asarray(np.sort(outward, axis=0)[skipped] * [1, -1])


def sampling_units(model: Model) -> tuple[Array, str]:
    """Return what is drawn for each row: its market, or its cluster where clusters hold whole markets."""
    model.clusters.require_independent("The bootstrap of Bounds", ", pass bootstrap=0")
    unit_of = independent_units(model, "The bootstrap of Bounds", "pass bootstrap=0")
    are_markets = unit_of.max() + 1 == len(model.data.markets)
    kind = "markets" if are_markets else f"clusters of '{model.clusters.names[0]}'"
    if unit_of.max() < 1:
        raise InputError(f"The bootstrap draws {kind}, and there is only one. Add more, or pass bootstrap=0.")
    return unit_of, kind


def replicate(moments: Moments, point: Point, form: str, wanted: Array, count: int, search: Search) -> Replications:
    """Run `count` replications. Each has a seed of its own, so none depends on the number of processes."""
    moments, unit_of = moments.starting_at(point.theta), sampling_units(moments.model)[0]
    task = partial(_one, moments, point, form, wanted, unit_of, search.single())
    ends = np.array(search.map(task, range(count), "Bootstrap"))
    return Replications(ends, point.parameters, moments.model.parameters.scale)


def resample(unit_of: Array, seed: int, number: int) -> Array:
    """Return how often a replication draws each row."""
    units, generator = unit_of.max() + 1, np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
    return np.bincount(generator.integers(units, size=units), minlength=units)[unit_of].astype(float)


def _one(
    moments: Moments, start: Point, form: str, wanted: Array, unit_of: Array, search: Search, number: int
) -> Array:
    model = moments.model
    drawn = replace(moments, copies=resample(unit_of, search.seed, number), inverse=moments.inverse.branch())
    point, converged, uses_newton = _away_from_zero(model, start), False, form == "nested" and search.accelerate
    if uses_newton:
        point, converged = descend(drawn, point)
    if not converged and (not uses_newton or model.demand.is_closed_form):
        solution = search.solve(constrained(drawn, point) if search.accelerate else FORMS[form](drawn, point))
        point, converged = point_of(solution), solution.converged
    if not converged:
        return np.full((len(wanted), 2), np.nan)
    minimisers = Minimisers(drawn, replace(point, theta=ParameterSpace(model).positive(point.theta)))
    ends = minimisers.linear_ends(wanted) if search.accelerate else minimisers.ends(wanted, search)
    return intervals_of(ends, model.parameters.names)


def _away_from_zero(model: Model, start: Point) -> Point:
    """At a sigma of zero the gradient vanishes in every resample, so a replication would never leave it."""
    theta, scale = start.theta, model.theta.scale
    small = ParameterSpace(model).own_sigmas & model.theta.free & (np.abs(theta) < 0.1 * scale)
    return replace(start, theta=np.where(small, np.minimum(0.1 * scale, model.theta.upper), theta))
