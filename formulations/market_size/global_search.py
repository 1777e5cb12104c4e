"""The search over the whole of a set, which need be neither convex nor connected nor bounded."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, pairwise, product

import numpy as np

from mpecdemand.errors import SolveError
from mpecdemand.formulations.common.projection import BEYOND_END
from mpecdemand.formulations.market_size.confirmation import Candidate
from mpecdemand.formulations.market_size.inequalities import Inequalities, regression
from mpecdemand.formulations.market_size.linear import FEW_VARIABLES
from mpecdemand.formulations.market_size.local import SLACK, LocalSearch, Objective
from mpecdemand.inference.intervals import EMPTY, Interval
from mpecdemand.results.ends import End, Found, Side
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.progress import Progress

ROUGH, FINE = 1e-2, 1e-5
THETAS_PER_DIMENSION = 8
# In units of utility: how far those values spread where the model sets no bound.
SCANNED = 4.0
REFINING_STEPS = 3
# An endogenous coefficient is searched in bands, whose edges are this many standard errors from the best fit.
EDGES = np.array([1, 2, 3, 4.5, 7, 11, 18, 32, 80, 400, np.inf])
FRESH_BANDS = 10
# An end is infinite if moving the limits of the search would gain this much.
GAIN_BEYOND_LIMIT = 2e-3
NEARLY_REJECTED = 0.5
FEW_STARTS = 3
MOST_RESTARTS = 50
MOST_PERTURBATIONS = 4
PERTURBATION_SIZES = (1.0, 0.4)


class LocalMinima:
    """Local minima of the largest ratio: one at each theta of a scan, and one in each band of an endogenous term.

    Args:
        inequalities: The moments.
        ceiling: No set will have a higher level, unless the least violation is near it.
        starts: Multiplies the numbers of thetas and of perturbations.
        seed: Places the perturbations, and the thetas where there are several dimensions.
    """

    def __init__(self, inequalities: Inequalities, ceiling: float, starts: int, seed: int) -> None:
        self.inequalities, self.coordinates = inequalities, inequalities.coordinates
        self.starts, self.seed = starts, seed
        self.search = search = LocalSearch(inequalities)
        guesses = [regression(inequalities, theta) for theta in self._thetas(starts, seed)]
        self.scan = [search.minimise_violation(x, search.at_theta(x), ROUGH) for x in guesses]
        self.scan += [search.minimise_violation(x, search.whole(), SLACK) for x in self._lowest(self.scan)]
        centre, least = min(self.scan, key=lambda found: found[1])
        rays = zip(self.coordinates.endogenous.tolist(), self.rays, strict=True)
        self.bands = [
            self._bands(centre, k, sign * ray, max(ceiling, least + 1)) for k, ray in rays for sign in (-1, 1)
        ]
        self.fresh: list[list[tuple[Array, float]]] = []
        is_large = inequalities.leaves_effects_out or self.coordinates.linear > FEW_VARIABLES
        if is_large or least > ceiling - NEARLY_REJECTED:
            for k, ray in zip(self.coordinates.endogenous.tolist(), self.rays, strict=True):
                self.fresh += [self._fresh_bands(centre, k, sign * ray, max(ceiling, least + 1)) for sign in (-1, 1)]
        x, value = min(chain(*self.bands, *self.fresh), key=lambda found: found[1], default=(centre, least))
        if value < least:
            self.scan.append(search.minimise_violation(x, search.whole(), SLACK))
        self.best, self.least = min(self.scan, key=lambda found: found[1])
        # A rejection claims that no point is accepted, so search further before making it.
        if self.least > ceiling - NEARLY_REJECTED:
            self._restart_from_perturbations()

    def _restart_from_perturbations(self) -> None:
        search = self.search
        for perturbation in self.perturbations(self.best):
            x = np.clip(self.best + perturbation, *search.whole())
            x, value = search.minimise_violation(x, search.at_theta(x), ROUGH, self.least)
            if value < self.least - ROUGH:
                self.scan.append(search.minimise_violation(x, search.whole(), SLACK))
                self.best, self.least = self.scan[-1]

    @cached_property
    def rays(self) -> list[Array]:
        """For each endogenous coefficient, a unit change with the offsetting changes in the other coefficients."""
        rays, design = [], self.inequalities.design
        for k in self.coordinates.endogenous:
            others, ray = np.delete(np.arange(self.coordinates.linear), k), np.eye(len(self.coordinates))[k]
            ray[others] = -np.linalg.lstsq(design[:, others], design[:, k])[0]
            rays.append(ray)
        return rays

    def perturbations(self, x: Array) -> list[Array]:
        """Return displacements of beta in opposite pairs, which are sized by the residuals at x."""
        size = np.sqrt(np.mean(self.inequalities.cells(x) ** 2))
        return [sign * size * direction for direction in self._directions for sign in (1, -1)]

    @cached_property
    def _directions(self) -> Array:
        linear, W = self.coordinates.linear, self.inequalities.W
        count = int(np.clip(linear - 1, 0, MOST_PERTURBATIONS)) * self.starts
        variances, axes = np.linalg.eigh(W.T @ W / len(W))
        seen = variances > 1e-10 * variances.max(initial=0)
        draws = np.random.default_rng(self.seed).normal(size=(count, linear)) @ axes[:, seen]
        draws /= np.linalg.norm(draws, axis=1, keepdims=True) + 1e-300
        draws *= np.resize(PERTURBATION_SIZES, (count, 1))
        return np.pad(draws / np.sqrt(variances[seen]) @ axes[:, seen].T, [(0, 0), (0, len(self.coordinates) - linear)])

    def starts_inside(self, level: float) -> list[Array]:
        """Return the minima that lie in the set. Of the bands, only the outermost on each side counts."""
        outermost = [[x for x, value in side if value <= level][-1:] for side in self.bands]
        inside = [x for x, value in self.scan if value <= level] + [x for side in outermost for x in side]
        # Of the fresh ones, the outermost in each piece of the set.
        for side in self.fresh:
            beyond = [value for _, value in side[1:]]
            inside += [x for (x, value), after in zip(side, [*beyond, np.inf], strict=False) if value <= level < after]
        return list({x.tobytes(): x for x in inside}.values())

    def refined(self) -> Array:
        """Return the best point after a few more steps, which near a vertex leave the solver nothing to do."""
        x = self.best
        for _ in range(REFINING_STEPS):
            if (better := self.search.refine(x)) is x:
                break
            x = better
        return x

    def set_at(self, level: float, known: list[Array]) -> "SearchedSet":
        """Return the set at this level, given some of its points."""
        return SearchedSet(self, level, known)

    def _thetas(self, starts: int, seed: int) -> Array:
        coordinates, at = self.coordinates, self.coordinates.is_theta
        near = coordinates.centre + np.array([[-SCANNED], [SCANNED]])
        lower, upper = np.where(coordinates.is_limit, near, [coordinates.lower, coordinates.upper])[:, at]
        start = coordinates.start[at]
        lower, upper = np.minimum(lower, start), np.maximum(upper, start)
        count = THETAS_PER_DIMENSION * len(start) * starts
        if len(start) < 2:
            return np.linspace(lower, upper, count + 1)
        from scipy.stats import qmc

        spread = lower + (upper - lower) * qmc.Halton(len(start), rng=seed).random(count)
        # Half are drawn towards the start, since most of a box of several dimensions is remote.
        spread[::2] = (spread[::2] + 2 * start) / 3
        return np.vstack([start, spread[np.argsort(np.abs(spread - start).max(axis=1))]])

    def _lowest(self, scan: list[tuple[Array, float]]) -> list[Array]:
        return distinct_best([x for x, _ in scan], [-value for _, value in scan], self.coordinates.linear, most=3)

    def _bands(self, centre: Array, k: int, ray: Array, ceiling: float) -> list[tuple[Array, float]]:
        coordinates, search = self.coordinates, self.search
        error = 1 / max(np.abs(self.inequalities.tangent(centre, 0, False)[1] @ ray).max(), 1e-2)
        edges = np.clip(centre[k] + ray[k] * error * EDGES, coordinates.lower[k], coordinates.upper[k])
        found, x = [], centre
        for near, far in pairwise(edges):
            if near != far:
                box = search.at_theta(centre)
                box[0][k], box[1][k] = sorted([near, far])
                x = np.clip(x + ray * ray[k] * ((near + far) / 2 - x[k]), *box)
                found.append(search.minimise_violation(x, box, ROUGH, ceiling))
                x = found[-1][0]
        return found

    def _fresh_bands(self, centre: Array, k: int, ray: Array, ceiling: float) -> list[tuple[Array, float]]:
        """Search bands on one side of the least-squares fit, each from a regression of its own.

        With many coefficients, a search that goes on from the band before can pass over a piece of the set. The
        statistic depends on the direction of the residuals, so these bands turn them through equal angles.
        """
        inequalities, coordinates, search = self.inequalities, self.coordinates, self.search
        design, linear, fit = inequalities.design, coordinates.linear, centre.copy()
        delta = inequalities.support(centre).delta.mean(axis=1)
        residuals = inequalities.as_weighed(delta - inequalities.X @ coordinates.split(centre)[0])
        fit[:linear] += (move := np.linalg.lstsq(design, residuals)[0])
        unit = np.linalg.norm(residuals - design @ move) / (np.linalg.norm(design @ ray[:linear]) + 1e-12)
        steps = ray[k] * unit * np.tan(np.linspace(0, np.pi / 2, 2 * FRESH_BANDS + 1))
        marks, found = np.clip(fit[k] + steps, coordinates.lower[k], coordinates.upper[k]), []
        for near, middle, far in zip(marks[:-1:2], marks[1::2], marks[2::2], strict=True):
            if near != far:
                box = search.at_theta(centre)
                box[0][k], box[1][k] = sorted([near, far])
                x = np.clip(fit + ray * ray[k] * (middle - fit[k]), *box)
                found.append(search.minimise_violation(x, box, ROUGH, ceiling))
        return found


def distinct_best(points: list[Array], values: list[float] | Array, linear: int, most: int) -> list[Array]:
    """Return the best points, leaving out each one that a better point beside it in theta makes redundant."""
    thetas, values = np.array(points)[:, linear:], np.asarray(values)
    order = np.argsort(-values, kind="stable")
    # The best point at each theta.
    order = order[np.sort(np.unique(thetas[order], axis=0, return_index=True)[1])] if thetas.size else order[:1]
    distances = np.linalg.norm(thetas[order, None] - thetas[order], axis=2)
    neighbours = np.argsort(distances, axis=1, kind="stable")[:, 1 : 2 * thetas.shape[1] + 1]
    return [points[i] for rank, i in enumerate(order) if np.all(neighbours[rank] > rank)][:most]


def _coordinate(size: int, k: int, sign: int) -> Objective:
    gradient = sign * np.eye(size)[k]
    return Objective(lambda x: float(gradient @ x), lambda _: gradient)


@dataclass
class SearchedSet:
    """The parameters at which no ratio exceeds `level`.

    Attributes:
        points: The points of the set that searches for a parameter's ends have reached.
        ends: The outermost of them.
    """

    minima: LocalMinima
    level: float
    points: list[Array] = field(default_factory=list)
    ends: list[Array] = field(default_factory=list)
    _intervals: dict[int, Interval] = field(default_factory=dict)
    _places: dict[tuple[int, int], Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.starts_inside = self.minima.starts_inside(self.level)
        self.points = [*self.points, *self.starts_inside]

    @property
    def is_empty(self) -> bool:
        """Whether even the least violation is too large."""
        return not self.starts_inside

    def end(self, name: str, side: Side) -> End | Candidate:
        """Return one end of a free parameter, after `find_ends`. The solver has yet to confirm a finite one."""
        coordinates = self.minima.coordinates
        k = coordinates.position(name)
        assert k is not None
        value, x = self._intervals[k][side.index], self._places[k, side]
        if np.isinf(value):
            return End(
                coordinates.space.bounds(name)[side.index], Found.SEARCH_LIMIT, float(x[k] * coordinates.scale[k])
            )
        return Candidate(self.minima.inequalities, self.level, name, side, x)

    def find_ends(self, names: Sequence[str]) -> "SearchedSet":
        """Find the ends of these parameters, and seek an end again if a point of the set turns up beyond it."""
        with Progress("Ends of a set", len(names)) as progress:
            for done, name in enumerate(names):
                progress.show(f"({name})", done)
                if (k := self.minima.coordinates.position(name)) is not None:
                    self._projection(k)
            progress.show("(checking)", len(names))
            self.explore()
            self._search_from_limits()
            return self._settled()

    def _settled(self) -> "SearchedSet":
        for _ in range(MOST_RESTARTS):
            before = dict(self._intervals)
            for k, (low, high) in before.items():
                low = 0.0 - self._end(k, -1) if min(x[k] for x in self.points) < low - BEYOND_END else low
                high = self._end(k, 1) if max(x[k] for x in self.points) > high + BEYOND_END else high
                self._intervals[k] = low, high
            if self._intervals == before:
                return self
        raise SolveError("The ends of the set kept moving outwards, so the intervals are unknown.")

    def explore(self) -> list[Array]:
        """Return points around the set, having found the ends of theta and of the endogenous coefficients."""
        for k in (*self.minima.coordinates.endogenous, *np.flatnonzero(self.minima.coordinates.is_theta)):
            self._projection(int(k))
        return self.points

    def maximum(self, objective: Objective, points: list[Array], values: list[float] | Array) -> tuple[float, Array]:
        """Return the greatest value and its place, searching from the best of these points of the set."""
        search = self.minima.search
        starts = distinct_best(points, values, search.coordinates.linear, most=2)
        x = max((self._best_nearby(objective, start) for start in starts), key=objective.value)
        return np.inf if self._is_held_by_limit(objective, x) else objective.value(x), x

    def _search_from_limits(self) -> None:
        """Seek each finite end from the ends at theta's limits too, since the scan is sparse in several dimensions."""
        search, coordinates = self.minima.search, self.minima.coordinates
        if coordinates.is_theta.sum() < 2:
            return
        starts = {x.tobytes(): x for x in self.ends if coordinates.at_limit(x)[:, coordinates.is_theta].any()}
        for (k, (low, high)), sign in product(self._intervals.items(), (-1, 1)):
            can_move = low > coordinates.lower[k] if sign < 0 else high < coordinates.upper[k]
            if can_move:
                objective, box = _coordinate(len(coordinates), k, sign), search.whole()
                self.points += [search.maximise(objective, x, self.level, box, 5 * ROUGH) for x in starts.values()]

    def _projection(self, k: int) -> Interval:
        if self.is_empty:
            return EMPTY
        if k not in self._intervals:
            # The other coefficients' ends can lie on a piece that only the endogenous ones reveal.
            if k not in self.minima.coordinates.endogenous:
                for other in self.minima.coordinates.endogenous:
                    self._projection(int(other))
            self._intervals[k] = 0.0 - self._end(k, -1), self._end(k, 1)
        return self._intervals[k]

    def _end(self, k: int, sign: int) -> float:
        objective = _coordinate(len(self.minima.coordinates), k, sign)
        x = self._search_at_each_theta(objective, k, sign) if k < self.minima.coordinates.linear else None
        if x is None:
            value, x = self.maximum(objective, self.points, sign * np.array(self.points)[:, k])
        else:
            value = np.inf if self._is_held_by_limit(objective, x) else objective.value(x)
        self.points.append(x)
        self.ends.append(x)
        self._places[k, sign] = x
        if k in self.minima.coordinates.endogenous:
            self.starts_inside.append(x)
        return value

    def _search_at_each_theta(self, objective: Objective, k: int, sign: int) -> Array | None:
        """Move a coefficient outwards from each start, and return early with a point that settles its end.

        One at the edge of the search does. A large problem also settles for an infinite end, which errs on the wide
        side, if a point at theta's limit is still the best after a few starts.
        """
        search, coordinates = self.minima.search, self.minima.coordinates
        edge, is_large = search.whole()[sign > 0][k], self.minima.inequalities.leaves_effects_out

        def at_theta_limit(x: Array) -> bool:
            return bool(coordinates.at_limit(x)[:, coordinates.is_theta].any())

        starts = sorted(self.starts_inside, key=objective.value, reverse=True)
        if is_large and (at_limit := [x for x in starts if at_theta_limit(x)]):
            starts = [at_limit[0], *(x for x in starts if x is not at_limit[0])]
        for tried in range(len(starts) + 1):
            best = max(self.points, key=objective.value)
            if best[k] == edge or (is_large and tried >= FEW_STARTS and at_theta_limit(best)):
                return best
            if tried < len(starts):
                x = starts[tried]
                self.points.append(search.maximise(objective, x, self.level, search.at_theta(x), 5 * ROUGH))
        return None

    def _best_nearby(self, objective: Objective, x: Array) -> Array:
        """Maximise, then look for a better point across a gap or at another local optimum, and go on from there."""
        search, minima = self.minima.search, self.minima
        for _ in range(MOST_RESTARTS):
            if not objective.gradient(x).any():
                return x
            x = search.maximise(objective, x, self.level, search.whole(), FINE)
            gradient, outward = objective.gradient(x), np.where(search.coordinates.is_theta, 0, x - minima.best)
            rays = [ray * np.sign(slope) for ray in (*minima.rays, outward) if (slope := gradient @ ray)]
            along_rays = (search.farthest_on_ray(x, ray, self.level) for ray in rays)
            restarts = (
                search.restart(gradient, x, perturbation, self.level) for perturbation in minima.perturbations(x)
            )
            tried = (y for y in chain(along_rays, restarts) if y is not None)
            better = (y for y in tried if objective.value(y) > objective.value(x) + FINE)
            if (further := next(better, None)) is None:
                return x
            x = further
        raise SolveError("The set has more pieces than the search can visit, so the interval is unknown.")

    def _is_held_by_limit(self, objective: Objective, x: Array) -> bool:
        """Whether a limit of the search binds. A limit on theta is assumed to bind whenever x is at it."""
        search, coordinates = self.minima.search, self.minima.coordinates
        if not (stopped := coordinates.at_limit(x)).any():
            return False
        gradient = objective.gradient(x)
        # An objective at its own bound, or one that no parameter moves, cannot go farther.
        can_rise = np.where(
            gradient > 0,
            coordinates.is_limit[1] | (x < coordinates.upper),
            coordinates.is_limit[0] | (x > coordinates.lower),
        )
        if not (can_rise & (gradient != 0)).any():
            return False
        if stopped[:, coordinates.is_theta].any():
            return True
        lower, upper = search.at_theta(x)
        box = lower - np.abs(x).max() * stopped[0], upper + np.abs(x).max() * stopped[1]
        y = search.step(gradient, x, self.level, box, inside=True)
        return y is None or gradient @ (y - x) > GAIN_BEYOND_LIMIT
