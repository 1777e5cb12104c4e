"""The search over the whole of a set, which need be neither convex nor connected nor bounded."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from mpecdemand.errors import SolveError
from mpecdemand.formulations.market_size.inequalities import Inequalities
from mpecdemand.formulations.market_size.local import SLACK, LocalSearch, Objective
from mpecdemand.inference.intervals import EMPTY, Interval
from mpecdemand.runtime.arrays import Array

ROUGH, FINE = 1e-2, 1e-5
THETAS_PER_DIMENSION = 8
# An endogenous coefficient is searched in bands, whose edges are this many standard errors from the best fit.
EDGES = np.array([1, 2, 3, 4.5, 7, 11, 18, 32, 80, 400, np.inf])
# An end is infinite if moving the limits of the search would gain this much.
ESCAPE = 2e-3
NEARLY_REJECTED = 0.5
MOST_LEAPS = 50
MOST_KICKS = 4
# An end is sought again if a point of the set lies this far beyond it.
OVERTAKEN = 1e-4
KICK_SIZES = (1.0, 0.4)


class Landscape:
    """Local minima of the largest ratio: one at each theta of a scan, and one in each band of an endogenous term.

    Args:
        inequalities: The moments.
        ceiling: No set will have a higher level, unless the least violation is near it.
        starts: Multiplies the numbers of thetas and of kicks.
        seed: Places the kicks, and the thetas where there are several dimensions.
    """

    def __init__(self, inequalities: Inequalities, ceiling: float, starts: int, seed: int) -> None:
        self.inequalities, self.space, self.search = inequalities, inequalities.space, LocalSearch(inequalities)
        self.starts, self.seed, search = starts, seed, self.search
        guesses = [regression(inequalities, theta) for theta in self._thetas(starts, seed)]
        self.scan = [search.descend(x, search.at_theta(x), ROUGH) for x in guesses]
        self.scan += [search.descend(x, search.whole(), SLACK) for x in self._valleys(self.scan)]
        centre, least = min(self.scan, key=lambda found: found[1])
        rays = zip(self.space.endogenous.tolist(), self.rays, strict=True)
        self.bands = [
            self._bands(centre, k, sign * ray, max(ceiling, least + 1)) for k, ray in rays for sign in (-1, 1)
        ]
        for x, value in sorted((found for side in self.bands for found in side), key=lambda found: found[1])[:1]:
            self.scan += [search.descend(x, search.whole(), SLACK)] if value < least else []
        self.best, self.least = min(self.scan, key=lambda found: found[1])
        # A rejection says that no point passes, so it gets a second look.
        for kick in self.kicks(self.best) if self.least > ceiling - NEARLY_REJECTED else []:
            x = np.clip(self.best + kick, *search.whole())
            x, value = search.descend(x, search.at_theta(x), ROUGH, self.least)
            if value < self.least - ROUGH:
                self.scan.append(search.descend(x, search.whole(), SLACK))
                self.best, self.least = self.scan[-1]

    @cached_property
    def rays(self) -> list[Array]:
        """For each endogenous coefficient, a unit change with the offsetting changes in the other coefficients."""
        rays, design = [], self.inequalities.design
        for k in self.space.endogenous:
            others, ray = np.delete(np.arange(self.space.linear), k), np.eye(len(self.space))[k]
            ray[others] = -np.linalg.lstsq(design[:, others], design[:, k])[0]
            rays.append(ray)
        return rays

    def kicks(self, x: Array) -> list[Array]:
        """Return displacements of beta in opposite pairs, which are sized by the residuals at x."""
        size = np.sqrt(np.mean(self.inequalities.cells(x) ** 2))
        return [sign * size * direction for direction in self._directions for sign in (1, -1)]

    @cached_property
    def _directions(self) -> Array:
        linear, W = self.space.linear, self.inequalities.W
        count = int(np.clip(linear - 1, 0, MOST_KICKS)) * self.starts
        variances, axes = np.linalg.eigh(W.T @ W / len(W))
        seen = variances > 1e-10 * variances.max(initial=0)
        draws = np.random.default_rng(self.seed).normal(size=(count, linear)) @ axes[:, seen]
        draws /= np.linalg.norm(draws, axis=1, keepdims=True) + 1e-300
        draws *= np.resize(KICK_SIZES, (count, 1))
        return np.pad(draws / np.sqrt(variances[seen]) @ axes[:, seen].T, [(0, 0), (0, len(self.space) - linear)])

    def seeds(self, level: float) -> list[Array]:
        """Return the minima that lie in the set. Of the bands, only the outermost on each side counts."""
        outermost = [[x for x, value in side if value <= level][-1:] for side in self.bands]
        seeds = [x for x, value in self.scan if value <= level] + [x for side in outermost for x in side]
        return list({x.tobytes(): x for x in seeds}.values())

    def _thetas(self, starts: int, seed: int) -> Array:
        lower, upper, start = (
            side[self.space.linear :] for side in (self.space.lower, self.space.upper, self.space.start)
        )
        count = THETAS_PER_DIMENSION * len(start) * starts
        if len(start) < 2:
            return np.linspace(lower, upper, count + 1)
        from scipy.stats import qmc

        spread = lower + (upper - lower) * qmc.Halton(len(start), rng=seed).random(count)
        # Half are drawn towards the start, since most of a box of several dimensions is remote.
        spread[::2] = (spread[::2] + 2 * start) / 3
        return np.vstack([start, spread[np.argsort(np.abs(spread - start).max(axis=1))]])

    def _valleys(self, scan: list[tuple[Array, float]]) -> list[Array]:
        return peaks([x for x, _ in scan], [-value for _, value in scan], self.space.linear, most=3)

    def _bands(self, centre: Array, k: int, ray: Array, ceiling: float) -> list[tuple[Array, float]]:
        space, search = self.space, self.search
        error = 1 / max(np.abs(self.inequalities.tangent(centre, 0, False)[1] @ ray).max(), 1e-2)
        edges = np.clip(centre[k] + ray[k] * error * EDGES, space.lower[k], space.upper[k])
        found, x = [], centre
        for near, far in pairwise(edges):
            if near != far:
                box = search.at_theta(centre)
                box[0][k], box[1][k] = sorted([near, far])
                x = np.clip(x + ray * ray[k] * ((near + far) / 2 - x[k]), *box)
                found.append(search.descend(x, box, ROUGH, ceiling))
                x = found[-1][0]
        return found


def regression(inequalities: Inequalities, theta: Array) -> Array:
    """Return the x that two-stage least squares gives at this part of x, and at middling outside shares."""
    space, x = inequalities.space, np.append(np.zeros(inequalities.space.linear), theta)
    delta, endogenous = inequalities.support(x).delta.mean(axis=1), space.endogenous
    x[endogenous] = space.model.fit_beta(delta)[space.free[endogenous]] / space.scale[endogenous]
    others = np.delete(np.arange(space.linear), endogenous)
    x[others] = np.linalg.lstsq(inequalities.design[:, others], delta - inequalities.X @ space.split(x)[0])[0]
    return np.clip(x, space.lower, space.upper)


def peaks(points: list[Array], values: list[float] | Array, linear: int, most: int) -> list[Array]:
    """Return the best points, leaving out each one that a better point beside it in theta makes redundant."""
    thetas, values = np.array(points)[:, linear:], np.asarray(values)
    order = np.argsort(-values, kind="stable")
    # The best point at each theta.
    order = order[np.sort(np.unique(thetas[order], axis=0, return_index=True)[1])] if thetas.size else order[:1]
    distances = np.linalg.norm(thetas[order, None] - thetas[order], axis=2)
    neighbours = np.argsort(distances, axis=1, kind="stable")[:, 1 : 2 * thetas.shape[1] + 1]
    return [points[i] for rank, i in enumerate(order) if np.all(neighbours[rank] > rank)][:most]


@dataclass
class Region:
    """The parameters at which no ratio exceeds `level`.

    Attributes:
        points: The points of the set that searches for a parameter's ends have reached.
        ends: The outermost of them.
    """

    landscape: Landscape
    level: float
    points: list[Array] = field(default_factory=list)
    ends: list[Array] = field(default_factory=list)
    _intervals: dict[int, Interval] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.seeds = self.landscape.seeds(self.level)
        self.points = [*self.points, *self.seeds]

    @property
    def is_empty(self) -> bool:
        """Whether even the least violation is too large."""
        return not self.seeds

    def interval(self, name: str) -> Interval:
        """Return the hull of the set's projection on one parameter."""
        space = self.landscape.space
        if (k := space.position(name)) is None:
            value = float(space.parameters.start[space.parameters.names.index(name)])
            return EMPTY if self.is_empty else (value, value)
        low, high = self._projection(k)
        return low * space.scale[k], high * space.scale[k]

    def settle(self, names: Iterable[str]) -> "Region":
        """Find the ends of these parameters, and resume the search for any end that the search for another passed."""
        for name in names:
            self.interval(name)
        self.explore()
        for _ in range(MOST_LEAPS):
            before = dict(self._intervals)
            for k, (low, high) in before.items():
                low = 0.0 - self._end(k, -1) if min(x[k] for x in self.points) < low - OVERTAKEN else low
                high = self._end(k, 1) if max(x[k] for x in self.points) > high + OVERTAKEN else high
                self._intervals[k] = low, high
            if self._intervals == before:
                return self
        raise SolveError("The ends of the set kept moving outwards, so the intervals are unknown.")

    def explore(self) -> list[Array]:
        """Return points around the set, having found the ends of theta and of the endogenous coefficients."""
        for k in (*self.landscape.space.endogenous, *np.flatnonzero(self.landscape.space.is_theta)):
            self._projection(int(k))
        return self.points

    def maximum(self, objective: Objective, points: list[Array], values: list[float] | Array) -> tuple[float, Array]:
        """Return the greatest value and its place, climbing from the best of these points of the set."""
        search = self.landscape.search
        starts = peaks(points, values, search.space.linear, most=2)
        x = max((self._summit(objective, start) for start in starts), key=objective.value)
        return np.inf if self._escapes(objective, x) else objective.value(x), x

    def _projection(self, k: int) -> Interval:
        if self.is_empty:
            return EMPTY
        if k not in self._intervals:
            # The other coefficients' ends can lie on a piece that only the endogenous ones reveal.
            for other in self.landscape.space.endogenous if k not in self.landscape.space.endogenous else []:
                self._projection(int(other))
            self._intervals[k] = 0.0 - self._end(k, -1), self._end(k, 1)
        return self._intervals[k]

    def _end(self, k: int, sign: int) -> float:
        search = self.landscape.search
        gradient = sign * np.eye(len(search.space))[k]
        objective = Objective(lambda x: float(gradient @ x), lambda _: gradient)
        if k < search.space.linear:
            self.points += [search.climb(objective, x, self.level, search.at_theta(x), 5 * ROUGH) for x in self.seeds]
        value, x = self.maximum(objective, self.points, np.array(self.points) @ gradient)
        self.points.append(x)
        self.ends.append(x)
        if k in self.landscape.space.endogenous:
            self.seeds.append(x)
        return value

    def _summit(self, objective: Objective, x: Array) -> Array:
        """Climb, then look for a better point across a gap or on another spike, and climb from there."""
        search, landscape = self.landscape.search, self.landscape
        for _ in range(MOST_LEAPS):
            if not objective.gradient(x).any():
                return x
            x = search.climb(objective, x, self.level, search.whole(), FINE)
            gradient, outward = objective.gradient(x), np.where(search.space.is_theta, 0, x - landscape.best)
            rays = [ray * np.sign(slope) for ray in (*landscape.rays, outward) if (slope := gradient @ ray)]
            leaps = (search.leap(x, ray, self.level) for ray in rays)
            hops = (search.hop(gradient, x, kick, self.level) for kick in landscape.kicks(x))
            better = (y for y in chain(leaps, hops) if y is not None and objective.value(y) > objective.value(x) + FINE)
            if (further := next(better, None)) is None:
                return x
            x = further
        raise SolveError("The set has more pieces than the search can visit, so the interval is unknown.")

    def _escapes(self, objective: Objective, x: Array) -> bool:
        """Whether it is only the limit of the search that holds the objective back."""
        search, space = self.landscape.search, self.landscape.space
        if not (stopped := space.at_stop(x)).any():
            return False
        gradient, further = objective.gradient(x), np.where(space.is_theta, 1, np.abs(x).max())
        lower, upper = search.at_theta(x)
        box = lower - further * stopped[0], upper + further * stopped[1]
        y = search.step(gradient, x, self.level, box, inside=True)
        return y is None or gradient @ (y - x) > ESCAPE
