"""The confidence set of one quantity (5.4): the values whose statistic is at most its resampled quantile."""

from bisect import insort
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.formulations.profiled.criterion import Criteria
from mpecdemand.formulations.profiled.statistic import Point, Profile
from mpecdemand.inference.intervals import Interval, invert_test
from mpecdemand.runtime.arrays import Array

# The paper's eta*, relative to the criterion's sampling noise.
INFINITESIMAL = 1e-6
# In units of utility: how far a resample may move a nonlinear parameter along the tangent.
TRUSTED = 1.0
# A statistic this many times an upper bound on its critical value is rejected without finding the exact one.
CLEARLY = 1.5


@dataclass(frozen=True)
class Test:
    """The statistic's minimiser, the critical value, and each resample's best known move from that minimiser.

    Where the value is clearly rejected, `critical` is only an upper bound.
    """

    point: Point
    critical: float
    moves: Array


class Inversion:
    """Tests of one quantity's values, each started from the nearest that was done."""

    def __init__(self, profile: Profile, resamples: Criteria, level: float, best: Array) -> None:
        self.profile, self.resamples, self.level, self.best = profile, resamples, level, best
        self.tests: dict[float, Test] = {}

    def interval(self) -> tuple[Interval, Array]:
        """Return the hull of the set, and mark the thetas whose search limits made an end infinite."""
        profile, space = self.profile, self.profile.space
        centre, limits = profile.value_of(self.best), np.array([-np.inf, np.inf])
        is_open: Any = True
        if profile.held.any():
            limits = (np.array([profile.whole.lower, profile.whole.upper]) * profile.scale)[:, profile.held].ravel()
            is_open = np.array([space.open_below, space.open_above])[:, profile.held[profile.is_theta]].any(axis=1)
        ends = list(invert_test(self.excess, [centre], self._step(centre), (limits[0], limits[1])))
        widest, limiting = np.where(is_open, [-np.inf, np.inf], limits), np.zeros(len(space.lower), bool)
        for side, end in enumerate(ends):
            if np.isnan(end) or end == widest[side]:
                continue
            if (at_edge := space.at_edge(self.test(end).point.tangent.theta)).any():
                ends[side], limiting = widest[side], limiting | at_edge
        return (ends[0], ends[1]), limiting

    def excess(self, value: float) -> float:
        """Return a number that is positive when the value is rejected. Square roots make it nearly linear."""
        test, whole = self.test(value), self.profile.whole
        x = test.point.x
        # An elasticity that the bounds on beta rule out can only be met by breaking them.
        if self.profile.elasticity and np.max(np.maximum(whole.lower - x, x - whole.upper)) > 1e-5 * (1 + abs(x).max()):
            return np.inf
        return float(np.sqrt(test.point.value) - np.sqrt(test.critical))

    def test(self, value: float) -> Test:
        """Return the statistic and the critical value."""
        if value not in self.tests:
            near = self.tests[min(self.tests, key=lambda done: abs(done - value))] if self.tests else None
            point = self.profile.at(value, self.best if near is None else near.point.x)
            moves = np.zeros((len(self.resamples), len(point.x))) if near is None else near.moves
            self.tests[value] = self._resample(point, moves)
        return self.tests[value]

    def _resample(self, point: Point, moves: Array) -> Test:
        """Find the quantile exactly while minimising few resamples: one that starts below it cannot affect it."""
        resamples, region = self.resamples, self.profile.neighbourhood(point, TRUSTED)
        resamples.move_to(point.tangent)
        moves = np.clip(point.x + moves, region.lower, region.upper) - point.x
        moves *= region.free
        if region.normal is not None:
            linear = region.normal * ~self.profile.is_theta
            moves -= np.outer(moves @ region.normal, linear / (linear @ linear))
        inside = np.all((region.lower - 1e-9 <= point.x + moves) & (point.x + moves <= region.upper + 1e-9), axis=1)
        starts = [resamples[b].value(point.x + move) if inside[b] else np.inf for b, move in enumerate(moves)]
        rank = len(resamples) - min(int(len(resamples) * (self.level + INFINITESIMAL)), len(resamples) - 1)
        allowance, least = INFINITESIMAL * resamples.moments.noise, list[float]()
        if point.value > CLEARLY * (most := np.sort(starts)[-rank] + allowance):
            return Test(point, most, moves)
        for b in np.argsort(starts)[::-1]:
            if len(least) >= rank and starts[b] <= least[-rank]:
                break
            value, x = resamples[b].minimise(point.x + moves[b], region)
            insort(least, value)
            moves[b] = x - point.x
        return Test(point, least[-rank] + allowance, moves)

    def _step(self, centre: float) -> float:
        """Return the change in the quantity that would add a critical value to the criterion, were every side tight."""
        profile, test = self.profile, self.test(centre)
        profile.sample.move_to(test.point.tangent)
        hinge, free = profile.sample[0], profile.whole.free
        curvature = hinge.gram(np.ones(len(hinge.lower)))[np.ix_(free, free)] + 1e-10 * np.eye(free.sum())
        gradient, rise = profile.gradient(test.point)[free], max(test.critical, 0.1 * profile.sample.moments.noise)
        return float(np.sqrt(min(rise * gradient @ np.linalg.solve(curvature, gradient), gradient @ gradient)))
