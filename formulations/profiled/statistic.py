"""The profiled statistic (5.3): the least criterion among the parameters that give a quantity the tested value."""

from dataclasses import dataclass, replace
from functools import lru_cache

import casadi as ca
import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.errors import SolveError
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.profiled.criterion import Criteria, Moments
from mpecdemand.formulations.profiled.elasticity import MeanElasticity, is_elasticity
from mpecdemand.formulations.profiled.formula import Formula
from mpecdemand.formulations.profiled.inequalities import Tangent
from mpecdemand.formulations.profiled.program import of_resample, under_null
from mpecdemand.inference.hinge import Hinge, Region
from mpecdemand.model.program import Program
from mpecdemand.model.space import Box, ParameterSpace
from mpecdemand.runtime.arrays import Array

MOST_STEPS = 300
TOLERANCE = 1e-5
SHORTEST_STEP = 1e-6
# In units of utility. A sigma's slope vanishes at zero, so no descent starts below this.
SMALLEST_SIGMA = 0.05
# In units of utility: how far a solve may move theta along the tangent to an elasticity.
TANGENT_REACH = 0.25


@dataclass(frozen=True)
class Point:
    """The coordinates `x`, divided by their scales, with the criterion and the bounds' tangent there."""

    value: float
    x: Array
    tangent: Tangent


class Profile:
    """The statistic of one quantity, in the units of `Criteria`.

    The quantity is a parameter, an elasticity or a formula. Given the `nonlinear` coordinates, which are theta and any
    coefficient in which a formula is curved, the problem is convex and is solved exactly. Gauss-Newton steps in a trust
    region move those, from the best of the `trials`. With no accelerator, the solver does both.
    """

    def __init__(self, moments: Moments, box: Box, trials: Array, quantity: str, search: Search) -> None:
        self.model, self.box, self.trials, self.quantity = moments.inequalities.model, box, trials, quantity
        self.sample, coordinates = Criteria(moments, np.ones((1, moments.units))), moments.coordinates
        self.search, self.scale = search, coordinates.scale
        self.is_theta = np.arange(len(coordinates)) >= len(coordinates) - len(self.model.theta)
        self.kept_positive = ParameterSpace(self.model).kept_positive
        lower, upper = coordinates.lower.copy(), coordinates.upper.copy()
        lower[self.is_theta], upper[self.is_theta] = box.lower, box.upper
        self.whole = Region(coordinates.free, lower / self.scale, upper / self.scale)
        self.held = np.array([name == quantity for name in coordinates.names])
        is_function = bool(quantity) and not self.held.any()
        self.elasticity = MeanElasticity(self.model, quantity) if is_function and is_elasticity(quantity) else None
        self.formula = Formula(quantity, self.model) if is_function and self.elasticity is None else None
        self.is_parameter = self.is_theta | (np.arange(len(coordinates)) < len(self.model.beta))
        self.used, self.curved = np.zeros((2, len(coordinates)), bool)
        if self.formula is not None:
            self.used[self.is_parameter], self.curved[self.is_parameter] = self.formula.used, self.formula.curved
        self.nonlinear = self.is_theta | self.curved
        self.is_convex = not self.curved.any() and (
            not (self.whole.free & ~self.held)[self.is_theta].any()
            or (self.model.demand.is_closed_form and self.elasticity is None)
        )
        self.better: list[Point] = []
        self._inequalities = moments.inequalities
        self._last: Tangent | None = None
        self._linearised = lru_cache(2 * len(trials) + 8)(self._linearise)

    def at(self, value: float, near: Array) -> Point:
        """Return the least point at which the quantity has this value, given coordinates `near` it.

        Its value is infinite if no parameters were found that give a formula this value.
        """
        starts = self._starts(np.where(self.held, value / self.scale, near))
        if self.formula is not None:
            starts = self._all_reached(value, starts) or self._all_reached(value, [near])
            if not starts and (tangent := self._linearised(tuple((near * self.scale)[self.is_theta]))[0]):
                return Point(np.inf, near, tangent)
        points = [point for x in starts if (point := self.given_theta(value, x, x[self.is_theta]))]
        if not points:
            raise SolveError(
                f"The shares cannot be inverted where {self.quantity} is {value:.6g}, so its confidence set is "
                "unknown. Narrow the search with Model(bounds=...)."
            )
        # A formula can have one value on separate branches, as a square or a product does, which differ in signs.
        signed = self.used & self.curved.any()
        by_signs: dict[tuple[bool, ...], Point] = {}
        for point in sorted(points, key=lambda point: point.value):
            by_signs.setdefault(tuple(point.x[signed] < 0), point)
        descend = self._descend if self.search.accelerate else self._by_solver
        return min((descend(value, point) for point in by_signs.values()), key=lambda point: point.value)

    def _starts(self, x: Array) -> list[Array]:
        """Return x with its own theta, with each trial value, and with a curved formula's parameters changed."""
        if self.is_convex:
            return [x]
        starts = np.tile(x, (1 + len(self.trials), 1))
        starts[1:, self.is_theta] = self.trials / self.scale[self.is_theta]
        for k in np.flatnonzero(self.used & self.curved.any()):
            others = np.tile(x, (4, 1))
            others[:, k] = -x[k], x[k] - 1, x[k] + 1, np.copysign(1, -x[k])
            starts = np.vstack([starts, others])
        starts = np.vstack([starts, *(np.where(self.nonlinear, point.x, x) for point in self.better)])
        thetas = starts[:, self.is_theta]
        starts[:, self.is_theta] = np.where(self.kept_positive, np.maximum(thetas, SMALLEST_SIGMA), thetas)
        return list(starts if len(self.model.theta) else np.unique(starts, axis=0))

    def _all_reached(self, value: float, starts: list[Array]) -> list[Array]:
        """Take each start to the formula's value. Moving only its linear parameters can lead to another branch."""
        ways = (False, True) if self.curved.any() and (self.used & ~self.curved).any() else (False,)
        return [x for start in starts for way in ways if (x := self._reach(value, start, way)) is not None]

    def _reach(self, value: float, x: Array, hold_curved: bool = False) -> Array | None:
        """Move the formula's parameters until it has this value."""
        assert self.formula is not None
        among, x = self.is_parameter, x.copy()
        inside, held = np.clip(x, self.whole.lower, self.whole.upper), self.curved & hold_curved
        lower, upper = (np.where(held, inside, side)[among] for side in (self.whole.lower, self.whole.upper))
        if (found := self.formula.reach(value, x[among], lower, upper)) is None:
            return None
        x[among] = found
        return x

    def _formula_region(self, value: float, x: Array, region: Region) -> Region:
        """Cut a region to the tangent of the formula's restriction. Where there is none, hold its parameters."""
        assert self.formula is not None
        normal = np.zeros(len(x))
        normal[self.is_parameter] = self.formula.gap(value, x[self.is_parameter])[1]
        normal = np.where(region.free, normal, 0)
        at_extreme = self.curved.any() and value in self.formula.limits
        if at_extreme or not 0 < (length := np.linalg.norm(normal)) < np.inf:
            return replace(region, free=region.free & ~self.used) if self.curved.any() else region
        return replace(region, normal=normal / length)

    def minimise(self, hinge: Hinge, x: Array, region: Region, enough: float = 0.0) -> tuple[float, Array]:
        """Return the least value of one convex problem and its minimiser, by Newton steps or by the solver."""
        if self.search.accelerate:
            return hinge.minimise(x, region, enough) if enough else hinge.minimise(x, region)
        solution = self.search.solve(of_resample(hinge, x, region, self.sample.moments.noise))
        if not solution.converged and self.breaks_bounds(x):
            return hinge.value(x), x
        return hinge.value(self._converged(solution)["x"]), solution["x"]

    def breaks_bounds(self, x: Array) -> bool:
        """Say whether x is outside the bounds, as it must be to give an elasticity that they rule out."""
        return bool(np.max(np.maximum(self.whole.lower - x, x - self.whole.upper)) > 1e-5 * (1 + abs(x).max()))

    def program(self, value: float, point: Point, with_slacks: bool = True) -> Program:
        """Return the statistic's program, started at a point. An elasticity is held through its tangent there."""
        values, model = point.x * self.scale, self.model.starting_at_theta(point.tangent.theta)
        held = model.holding({self.quantity: value}) if self.held.any() else model
        program = under_null(held, self.sample.moments, with_slacks).restrict("theta", self.box.lower, self.box.upper)
        beta, effects = np.split(values[~self.is_theta], [len(model.beta)])
        if self.elasticity is not None:
            near = ParameterSpace(model).box("theta", point.tangent.theta, TANGENT_REACH)
            program.restrict("theta", near.lower, near.upper)
            slopes = self.gradient(point) / self.scale
            tested = value - self.value_of(point.x) + slopes @ values
            slopes = program.data("slopes", np.append(slopes[: len(beta)], slopes[self.is_theta]))
            program.constrain("null", ca.dot(slopes, ca.vertcat(program["beta"], program["theta"])), equals=tested)
        if self.formula is not None:
            self._hold_formula(program, value, point.x)
        return program.start_at({"beta": beta, "effects": effects})

    def _hold_formula(self, program: Program, value: float, x: Array) -> None:
        assert self.formula is not None
        among, region = self.is_parameter, self._formula_region(value, x, self.whole)
        if region.normal is not None:
            variables = ca.vertcat(program["beta"], program["theta"]) / program.data("scales", self.scale[among])
            length = np.linalg.norm(self.formula.gap(value, x[among])[1])
            program.constrain("null", self.formula.restriction(value, variables) / length, equals=0)
            return
        # The restriction has no gradient here, so a solver cannot hold it. Its parameters are held instead.
        lower, upper = (np.where(region.free, far, x * self.scale) for far in (-np.inf, np.inf))
        for block, part in ("beta", among & ~self.is_theta), ("theta", self.is_theta):
            program.restrict(block, lower[part], upper[part])

    def point_of(self, solution: Solution) -> Point | None:
        """Return a solution of `program` as a point, or None if the shares cannot be inverted there."""
        x = np.concatenate([solution["beta"], solution.arrays.get("effects", []), solution["theta"]]) / self.scale
        tangent = self._linearised(tuple(solution["theta"]))[0]
        return None if tangent is None else Point(solution.objective / self.sample.moments.to_statistic, x, tangent)

    def value_of(self, x: Array) -> float:
        """Return the quantity at these coordinates."""
        values = x * self.scale
        if self.formula is not None:
            return self.formula.value(x[self.is_parameter])
        if self.elasticity is None:
            return float(values[self.held][0])
        _, c, d = self._linearised(tuple(values[self.is_theta]))
        return float(c @ values[: len(c)] + d)

    def gradient(self, point: Point) -> Array:
        """Return the derivative in x of a parameter or an elasticity."""
        if self.elasticity is None:
            return self.held * self.scale
        gradient, c = np.zeros(len(point.x)), self._linearised(tuple(point.tangent.theta))[1]
        gradient[: len(c)] = c
        gradient[self.is_theta] = self.elasticity.theta_gradient((point.x * self.scale)[: len(c)], point.tangent)
        return gradient * self.scale

    def neighbourhood(self, value: float, point: Point, radius: float) -> Region:
        """Return the null hypothesis, linearised at a point and cut to where the tangent can be trusted."""
        region = replace(self.whole, free=self.whole.free & ~self.held)
        if self.elasticity is not None:
            normal = self.gradient(point) * region.free
            region = replace(region, normal=normal / np.linalg.norm(normal))
        if self.formula is not None:
            region = self._formula_region(value, point.x, region)
        if self.is_convex:
            return region
        theta, lower, upper = point.x[self.is_theta], region.lower.copy(), region.upper.copy()
        # The tangent to sigma^2 reaches zero at sigma / 2. Beyond that it would describe a negative variance.
        floor = np.where(self.kept_positive, np.maximum(theta - radius, theta / 2), theta - radius)
        lower[self.is_theta] = np.maximum(lower[self.is_theta], floor)
        upper[self.is_theta] = np.minimum(upper[self.is_theta], theta + radius)
        lower[self.curved] = np.maximum(lower, point.x - radius)[self.curved]
        upper[self.curved] = np.minimum(upper, point.x + radius)[self.curved]
        return replace(region, lower=lower, upper=upper)

    def _descend(self, value: float, point: Point) -> Point:
        radius, negligible = 1.0, 1e-9 * self.sample.moments.noise
        for _ in range(MOST_STEPS):
            self.sample.move_to(point.tangent)
            region = self.neighbourhood(value, point, radius)
            predicted, x = self.minimise(self.sample[0], point.x, region)
            if self.is_convex:
                return Point(predicted, x, point.tangent)
            inside = np.clip(x, region.lower, region.upper)
            theta, length = inside[self.is_theta], np.abs(inside - point.x)[self.nonlinear].max()
            if point.value - predicted <= TOLERANCE * point.value + negligible or length < SHORTEST_STEP:
                return point
            trial = self.given_theta(value, x, theta)
            gained = -np.inf if trial is None else (point.value - trial.value) / (point.value - predicted)
            radius = length / 3 if gained < 0.3 else max(radius, 2 * length)
            point = trial if trial is not None and gained > 0 else point
        raise SolveError(
            f"The statistic's minimisation did not converge where {self.quantity} is {value:.6g}, so its confidence "
            "set is unknown. Narrow the search with Model(bounds=...)."
        )

    def _by_solver(self, value: float, point: Point) -> Point:
        """Solve the statistic's program, again and again for an elasticity until its tangent has settled."""
        for _ in range(MOST_STEPS):
            if self.breaks_bounds(point.x):
                return point
            solved = self.point_of(self._converged(self.search.solve(self.program(value, point))))
            if solved is None or self.formula is not None:
                return solved or point
            if abs(self.value_of(solved.x) - value) <= TOLERANCE * max(1, abs(value)):
                return solved
            # The tangent holds only nearby, so go no farther along it than the statistic falls.
            theta, trial = solved.x[self.is_theta], None
            while np.abs(theta - point.x[self.is_theta]).max(initial=0) > SHORTEST_STEP:
                if (trial := self.given_theta(value, solved.x, theta)) is not None and trial.value < point.value:
                    break
                theta, trial = point.x[self.is_theta] + (theta - point.x[self.is_theta]) / 3, None
            if trial is None or point.value - trial.value <= TOLERANCE * point.value:
                return trial or point
            point = trial
        raise SolveError(f"The statistic did not settle where {self.quantity} is {value:.6g}. Try accelerate=True.")

    def _converged(self, solution: Solution) -> Solution:
        if not solution.converged:
            raise SolveError(
                f"A solve for the confidence set of {self.quantity} failed ({solution.evidence.reason}), so the set is "
                "unknown. Allow the solver more iterations, or try accelerate=True."
            )
        return solution

    def given_theta(self, value: float, x: Array, theta: Array) -> Point | None:
        """Minimise over the linear coordinates alone."""
        x, is_theta = x.copy(), self.is_theta
        x[is_theta] = np.clip(theta, self.whole.lower[is_theta], self.whole.upper[is_theta])
        x = np.where(self.held, value / self.scale, x)
        if self.formula is not None:
            if (reached := self._reach(value, x)) is None:
                return None
            x = reached
        tangent, c, d = self._linearised(tuple((x * self.scale)[is_theta]))
        if tangent is None:
            return None
        region = replace(self.whole, free=self.whole.free & ~self.held & ~self.nonlinear)
        if self.formula is not None:
            region = self._formula_region(value, x, region)
        if self.elasticity is not None:
            slopes = np.append(c, np.zeros(len(x) - len(c))) * self.scale
            normal = slopes * region.free
            x += normal * (value - d - slopes @ x) / (normal @ normal)
            region = replace(region, normal=normal / np.linalg.norm(normal))
        self.sample.move_to(tangent)
        return Point(*self.minimise(self.sample[0], x, region), tangent)

    def _linearise(self, theta: tuple[float, ...]) -> tuple[Tangent | None, Array, float]:
        """Return the tangent, and the elasticity's slopes in beta and its constant."""
        last, at = self._last, np.array(theta)
        tangent = self._inequalities.tangent(at, None if last is None else last.delta + last.slopes @ (at - last.theta))
        self._last = tangent or last
        if tangent is None or self.elasticity is None:
            return tangent, np.empty(0), 0.0
        return tangent, *self.elasticity.affine(at, tangent.delta)
