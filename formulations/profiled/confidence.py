"""The confidence set of one quantity (5.4): the values whose statistic is at most its resampled quantile."""

from bisect import insort
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.errors import SolveError
from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.formulations.profiled.criterion import Criteria
from mpecdemand.formulations.profiled.formula import FARTHEST
from mpecdemand.formulations.profiled.linearised import Linearised
from mpecdemand.formulations.profiled.statistic import Point, Profile
from mpecdemand.inference.hinge import Region
from mpecdemand.inference.intervals import Interval, invert_test
from mpecdemand.inference.newton import Gram
from mpecdemand.model.space import ParameterSpace
from mpecdemand.results.ends import End, Found, Side
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.progress import Progress

# The paper's eta*, relative to the criterion's sampling noise.
INFINITESIMAL = 1e-6
# In units of utility: how far a resample may move a nonlinear parameter along the tangent.
TRUSTED = 1.0
# A statistic this many times an upper bound on its critical value is rejected without finding the exact one.
CLEARLY = 1.5
# The same for `Linearised` resamples, whose upper bounds are much closer.
CLEARLY_LINEARISED = 1.05
# In steps: how finely a large problem is searched for an accepted value, before its set is called empty.
COARSE = 0.02
# The solver confirms a statistic if their square roots differ by less than this part of the critical value's.
AGREEMENT = 0.01
# The search is repeated if the solver finds a lower statistic at one of its ends.
MOST_SEARCHES = 3
NEWTON = "Newton steps for the tests and their resamples"


@dataclass(frozen=True)
class Test:
    """The statistic's minimiser, the critical value, and each resample's best known move from that minimiser.

    Where the value is clearly rejected, `critical` is only an upper bound. Where it is clearly accepted, it may be
    only a lower one.
    """

    point: Point
    critical: float
    moves: Array


class Paths:
    """Each resample's moves at the values where it was minimised. They are nearly linear in the value."""

    def __init__(self) -> None:
        self._known: dict[int, dict[float, Array]] = {}

    def add(self, resample: int, value: float, move: Array) -> None:
        """Record a move."""
        self._known.setdefault(resample, {})[value] = move.copy()

    def predict(self, value: float, moves: Array) -> Array:
        """Return these moves, with those of the resamples that have two others taken from the line through them."""
        moves = moves.copy()
        for resample, known in self._known.items():
            near = min(known, key=lambda done: abs(done - value))
            # Two values that are close together would magnify the errors of their moves.
            apart = [done for done in known if abs(done - near) > abs(value - near) / 4]
            far = min(apart or [max(known, key=lambda done: abs(done - near))], key=lambda done: abs(done - value))
            share = (value - near) / (far - near) if far != near else 0.0
            moves[resample] = known[near] + share * (known[far] - known[near])
        return moves


class Inversion:
    """Tests of one quantity's values, each started from the nearest that was done."""

    def __init__(self, profile: Profile, resamples: Criteria | Linearised, level: float, best: Array) -> None:
        self.profile, self.resamples, self.level, self.best = profile, resamples, level, best
        self.tests: dict[float, Test] = {}
        self._is_large, self._paths = resamples.moments.is_large, Paths()

    def ends(self) -> dict[Side, End]:
        """Return the ends of the set's hull. The solver confirms the statistic at each finite one."""
        profile = self.profile
        for _ in range(MOST_SEARCHES):
            with accelerator(NEWTON) if profile.search.accelerate else nullcontext():
                interval = self._interval()
            known = len(profile.better)
            ends = {side: self._end(side, value) for side, value in zip(Side, interval, strict=True)}
            if len(profile.better) == known:
                break
            self.tests.clear()
        return ends

    def _interval(self) -> Interval:
        profile = self.profile
        limits = (-np.inf, np.inf) if profile.formula is None else profile.formula.limits
        if profile.held.any():
            k = int(np.argmax(profile.held))
            limits = profile.whole.lower[k] * profile.scale[k], profile.whole.upper[k] * profile.scale[k]
        centre = profile.value_of(self.best)
        if not np.isfinite(centre) or np.isinf(self.test(centre := float(np.clip(centre, *limits))).point.value):
            raise SolveError(
                f"'{profile.quantity}' is undefined or infinite at the parameters that fit best, so its confidence set "
                "is unknown. Change the formula, or keep the parameters where it is defined with Model(bounds=...)."
            )
        return invert_test(
            self.excess, [centre], self._step(centre), limits, resolution=COARSE if self._is_large else None
        )

    def _end(self, side: Side, value: float) -> End:
        profile, space = self.profile, ParameterSpace(self.profile.model)
        if np.isnan(value):
            return End(np.nan, Found.EMPTY)
        limits = (-np.inf, np.inf) if profile.formula is None else profile.formula.limits
        bound = (space.bounds(profile.quantity) if profile.held.any() else limits)[side.index]
        farthest = side * max(side * tested for tested in list(self.tests) if self.excess(tested) <= 0)
        is_bound = bool(np.isfinite(bound) and np.isclose(value, bound, 1e-12, 0))
        if np.isinf(value) or (not is_bound and self._ends_the_search(value, farthest)):
            return End(bound, Found.SEARCH_LIMIT, farthest)
        # A value that the bounds on the parameters rule out has no feasible program, so the last one allowed is solved.
        tested, is_bound = (farthest, True) if np.isinf(self.excess(value)) else (value, is_bound)
        solution, agrees = self._confirm(tested)
        if not agrees:
            return End(value, Found.FAILED, farthest, solution)
        return End(value, Found.AT_BOUND if is_bound else Found.ATTAINED, farthest, solution)

    def _ends_the_search(self, value: float, farthest: float) -> bool:
        """Say whether a value was rejected only because the search could go no farther."""
        profile, point = self.profile, self.test(value).point
        if np.isinf(point.value):
            # Where a formula is curved, finding no parameters that give a value does not prove that there are none.
            point = self.test(farthest).point
            if profile.curved.any() or np.abs(point.x).max() > FARTHEST / 1e4:
                return True
        theta = point.tangent.theta if profile.formula is None else (point.x * profile.scale)[profile.is_theta]
        return bool(profile.box.at_limit(theta).any())

    def _confirm(self, value: float) -> tuple[Solution, bool]:
        """Solve the statistic's program, and say whether it agrees. A lower minimum becomes one more trial value."""
        profile, test = self.profile, self.test(value)
        for with_slacks in (False, True) if profile.search.accelerate else (True,):
            if (solution := profile.search.solve(profile.program(value, test.point, with_slacks))).converged:
                break
        if not solution.converged or (solved := profile.point_of(solution)) is None:
            return solution, False
        if profile.elasticity and solved.value < test.point.value:
            # The solver held the elasticity only through its tangent, so a lower value must survive holding it exactly.
            exact = profile.given_theta(value, solved.x, solved.x[profile.is_theta])
            solved = exact if exact is not None and exact.value < test.point.value else test.point
        allowed = AGREEMENT * np.sqrt(max(test.critical, INFINITESIMAL * self.resamples.moments.noise / AGREEMENT**2))
        gap = np.sqrt(test.point.value) - np.sqrt(max(solved.value, 0))
        # A value that both accept needs no agreement.
        if abs(gap) <= allowed or max(test.point.value, solved.value) <= test.critical:
            return solution, True
        if gap > 0:
            profile.better.append(solved)
        return solution, False

    def excess(self, value: float) -> float:
        """Return a number that is positive when the value is rejected. Square roots make it nearly linear."""
        test = self.test(value)
        if self.profile.elasticity and self.profile.breaks_bounds(test.point.x):
            return np.inf
        return float(np.sqrt(test.point.value) - np.sqrt(test.critical))

    def test(self, value: float) -> Test:
        """Return the statistic and the critical value."""
        if value not in self.tests:
            reached = [done for done, test in self.tests.items() if np.isfinite(test.point.value)]
            near = self.tests[min(reached, key=lambda done: abs(done - value))] if reached else None
            point = self.profile.at(value, self.best if near is None else near.point.x)
            moves = np.zeros((len(self.resamples), len(point.x))) if near is None else near.moves
            self.tests[value] = (
                Test(point, 0.0, moves) if np.isinf(point.value) else self._resample(value, point, moves)
            )
        return self.tests[value]

    def _resample(self, value: float, point: Point, moves: Array) -> Test:
        """Find the quantile while minimising few resamples: one that is known to be below it cannot affect it."""
        resamples, region = self.resamples, self.profile.neighbourhood(value, point, TRUSTED)
        moves, starts = self._starts(value, point, region, moves)
        rank = len(resamples) - min(int(len(resamples) * (self.level + INFINITESIMAL)), len(resamples) - 1)
        allowance, least = INFINITESIMAL * resamples.moments.noise, list[float]()
        clearly = CLEARLY_LINEARISED if isinstance(resamples, Linearised) else CLEARLY
        if point.value > clearly * (most := np.sort(starts)[-rank] + allowance):
            return Test(point, most, moves)
        # The first test is exact, since its critical value sets the steps of the search.
        is_hasty = self._is_large and bool(self.tests)
        low = max(point.value / clearly - allowance, 0) if is_hasty else 0.0
        with Progress(f"Resamples at {self.profile.quantity} = {value:.4g}", len(resamples)) as progress:
            for done, b in enumerate(np.argsort(starts)[::-1]):
                quantile = least[-rank] if len(least) >= rank else -np.inf
                if starts[b] <= max(quantile, low or -np.inf) or (is_hasty and quantile > clearly * point.value):
                    break
                enough = max(quantile, low) if self._is_large else 0.0
                reached, x = self.profile.minimise(resamples[b], point.x + moves[b], region, enough)
                insort(least, reached)
                moves[b] = x - point.x
                self._paths.add(b, value, moves[b])
                progress.show(done=done + 1)
        return Test(point, max(least[-rank] if len(least) >= rank else 0.0, low) + allowance, moves)

    def _starts(self, value: float, point: Point, region: Region, moves: Array) -> tuple[Array, Array]:
        """Return each resample's best move among a few that cost little, and its value there."""
        resamples = self.resamples
        if isinstance(resamples, Linearised):
            resamples.move_to(point.tangent, point.x)
            moves = self._allowed(point, region, moves)
            if self.profile.search.accelerate:
                moved = resamples.improved(
                    point.x + moves, region, lambda x: point.x + self._allowed(point, region, x - point.x)
                )
                moves = moved - point.x
            return self._tried(point, region, moves)
        resamples.move_to(point.tangent)
        moves, starts = self._tried(point, region, moves)
        if not self._is_large:
            return moves, starts
        predicted, values = self._tried(point, region, self._paths.predict(value, moves))
        return np.where((values < starts)[:, None], predicted, moves), np.fmin(values, starts)

    def _tried(self, point: Point, region: Region, moves: Array) -> tuple[Array, Array]:
        moves = self._allowed(point, region, moves)
        inside = np.all((region.lower - 1e-9 <= point.x + moves) & (point.x + moves <= region.upper + 1e-9), axis=1)
        return moves, np.where(inside, self.resamples.values(point.x + moves), np.inf)

    def _allowed(self, point: Point, region: Region, moves: Array) -> Array:
        """Return the nearest moves that the null allows."""
        moves = (np.clip(point.x + moves, region.lower, region.upper) - point.x) * region.free
        if region.normal is not None:
            linear = region.normal * ~self.profile.nonlinear
            if self.profile.formula is not None and linear @ linear < 1e-4:
                linear = region.normal
            moves -= np.outer(moves @ region.normal, linear / (linear @ linear))
        return np.asarray(moves)

    def _step(self, centre: float) -> float:
        """Return the change in the quantity that would add a critical value to the criterion, were every side tight."""
        profile, test = self.profile, self.test(centre)
        profile.sample.move_to(test.point.tangent)
        hinge, free = profile.sample[0], profile.whole.free
        gram = Gram(hinge.columns)
        curvature = (gram(np.ones(len(hinge.lower))) + np.diag(10 * gram.ridge))[np.ix_(free, free)]
        rise = max(test.critical, 0.1 * profile.sample.moments.noise)
        if profile.formula is not None:
            return self._formula_step(test.point.x, centre, rise * np.linalg.inv(curvature))
        gradient = profile.gradient(test.point)[free]
        return float(np.sqrt(min(rise * gradient @ np.linalg.solve(curvature, gradient), gradient @ gradient)))

    def _formula_step(self, x: Array, centre: float, spread: Array) -> float:
        """Take the same step in each of a formula's parameters, since its gradient can be zero or infinite."""
        profile, changes = self.profile, []
        free = np.flatnonzero(profile.whole.free)
        for k in np.flatnonzero(profile.used[free]):
            move = np.zeros(len(x))
            move[free] = spread[k] / max(np.sqrt(spread[k, k]), spread[k, k])
            for step in move, move * (np.arange(len(x)) == free[k]):
                sides = np.clip([x - step, x + step], profile.whole.lower, profile.whole.upper)
                # Leave out a side that a bound cuts short. Of the others take the smaller, as one may be near a pole.
                lengths = np.abs(sides - x)[:, free[k]]
                found = [abs(profile.value_of(side) - centre) for side in sides[lengths >= lengths.max() / 2]]
                changes.append(min((change for change in found if 1e-9 * abs(centre) < change < np.inf), default=0.0))
        # The first of each pair lets the other parameters adjust. The second serves where those changes cancel.
        return max(changes[::2]) or max(changes) or 1.0
