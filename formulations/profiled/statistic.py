"""The profiled statistic (5.3): the least criterion among the parameters that give a quantity the tested value."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from mpecdemand.errors import SolveError
from mpecdemand.formulations.profiled.criterion import Criteria, Moments
from mpecdemand.formulations.profiled.elasticity import ELASTICITY, MeanElasticity
from mpecdemand.formulations.profiled.inequalities import Tangent
from mpecdemand.formulations.profiled.space import Space
from mpecdemand.inference.hinge import Region
from mpecdemand.runtime.arrays import Array

MOST_STEPS = 300
TOLERANCE = 1e-5
SHORTEST_STEP = 1e-6
# In units of utility. A sigma's slope vanishes at zero, so no descent starts below this.
SMALLEST_SIGMA = 0.05


@dataclass(frozen=True)
class Point:
    """The coordinates `x`, divided by their scales, with the criterion and the bounds' tangent there."""

    value: float
    x: Array
    tangent: Tangent


class Profile:
    """The statistic of one quantity, in the units of `Criteria`.

    Given theta the problem is convex and is solved exactly. Where theta enters nonlinearly, Gauss-Newton steps in a
    trust region descend from the best of the trial values.
    """

    def __init__(self, moments: Moments, space: Space, quantity: str) -> None:
        self.model, self.space, self.quantity = moments.inequalities.model, space, quantity
        self.sample, coordinates = Criteria(moments, np.ones((1, moments.units))), moments.coordinates
        self.scale, self.is_theta = (
            coordinates.scale,
            np.arange(len(coordinates)) >= len(coordinates) - len(space.lower),
        )
        lower, upper = coordinates.lower.copy(), coordinates.upper.copy()
        lower[self.is_theta], upper[self.is_theta] = space.lower, space.upper
        self.whole = Region(coordinates.free, lower / self.scale, upper / self.scale)
        self.elasticity = MeanElasticity(self.model) if quantity == ELASTICITY else None
        self.held = np.array([name == quantity for name in coordinates.names])
        self.is_convex = not (self.whole.free & ~self.held)[self.is_theta].any() or (
            self.model.demand.is_closed_form and self.elasticity is None
        )
        self._inequalities = moments.inequalities
        self._last: Tangent | None = None
        self._linearised = lru_cache(2 * len(space.trials) + 8)(self._linearise)

    def at(self, value: float, near: Array) -> Point:
        """Return the least point at which the quantity has this value, given coordinates `near` it."""
        x = np.where(self.held, value / self.scale, near)
        if self.is_convex:
            starts = x[None, self.is_theta]
        else:
            starts = np.vstack([x[self.is_theta], self.space.trials / self.scale[self.is_theta]])
            starts = np.where(self.space.folded, np.maximum(starts, SMALLEST_SIGMA), starts)
        points = [point for theta in starts if (point := self._given_theta(value, x, theta))]
        if not points:
            raise SolveError(
                f"The shares cannot be inverted where {self.quantity} is {value:.6g}, so its confidence set is "
                "unknown. Narrow the search with Model(bounds=...)."
            )
        return self._descend(value, min(points, key=lambda point: point.value))

    def value_of(self, x: Array) -> float:
        """Return the quantity at these coordinates."""
        values = x * self.scale
        if self.elasticity is None:
            return float(values[self.held][0])
        _, c, d = self._linearised(tuple(values[self.is_theta]))
        return float(c @ values[: len(c)] + d)

    def gradient(self, point: Point) -> Array:
        """Return the quantity's derivative in x."""
        if self.elasticity is None:
            return self.held * self.scale
        gradient, c = np.zeros(len(point.x)), self._linearised(tuple(point.tangent.theta))[1]
        gradient[: len(c)] = c
        gradient[self.is_theta] = self.elasticity.theta_gradient((point.x * self.scale)[: len(c)], point.tangent)
        return gradient * self.scale

    def neighbourhood(self, point: Point, radius: float) -> Region:
        """Return the null hypothesis, linearised at a point and cut to where the tangent can be trusted."""
        region = replace(self.whole, free=self.whole.free & ~self.held)
        if self.elasticity is not None:
            normal = self.gradient(point) * region.free
            region = replace(region, normal=normal / np.linalg.norm(normal))
        if self.is_convex:
            return region
        theta, lower, upper = point.x[self.is_theta], region.lower.copy(), region.upper.copy()
        # The tangent to sigma^2 reaches zero at sigma / 2. Beyond that it would describe a negative variance.
        floor = np.where(self.space.folded, np.maximum(theta - radius, theta / 2), theta - radius)
        lower[self.is_theta] = np.maximum(lower[self.is_theta], floor)
        upper[self.is_theta] = np.minimum(upper[self.is_theta], theta + radius)
        return replace(region, lower=lower, upper=upper)

    def _descend(self, value: float, point: Point) -> Point:
        radius, negligible = 1.0, 1e-9 * self.sample.moments.noise
        for _ in range(MOST_STEPS):
            self.sample.move_to(point.tangent)
            region = self.neighbourhood(point, radius)
            hoped, x = self.sample[0].minimise(point.x, region)
            if self.is_convex:
                return Point(hoped, x, point.tangent)
            theta = np.clip(x, region.lower, region.upper)[self.is_theta]
            length = np.abs(theta - point.x[self.is_theta]).max()
            if point.value - hoped <= TOLERANCE * point.value + negligible or length < SHORTEST_STEP:
                return point
            trial = self._given_theta(value, x, theta)
            gained = -np.inf if trial is None else (point.value - trial.value) / (point.value - hoped)
            radius = length / 3 if gained < 0.3 else max(radius, 2 * length)
            point = trial if trial is not None and gained > 0 else point
        raise SolveError(
            f"The statistic's minimisation did not converge where {self.quantity} is {value:.6g}, so its confidence "
            "set is unknown. Narrow the search with Model(bounds=...)."
        )

    def _given_theta(self, value: float, x: Array, theta: Array) -> Point | None:
        """Minimise over the linear coordinates alone."""
        x, is_theta = x.copy(), self.is_theta
        x[is_theta] = np.clip(theta, self.whole.lower[is_theta], self.whole.upper[is_theta])
        x = np.where(self.held, value / self.scale, x)
        tangent, c, d = self._linearised(tuple((x * self.scale)[is_theta]))
        if tangent is None:
            return None
        region = replace(self.whole, free=self.whole.free & ~self.held & ~is_theta)
        if self.elasticity is not None:
            slopes = np.append(c, np.zeros(len(x) - len(c))) * self.scale
            normal = slopes * region.free
            x += normal * (value - d - slopes @ x) / (normal @ normal)
            region = replace(region, normal=normal / np.linalg.norm(normal))
        self.sample.move_to(tangent)
        return Point(*self.sample[0].minimise(x, region), tangent)

    def _linearise(self, theta: tuple[float, ...]) -> tuple[Tangent | None, Array, float]:
        """Return the tangent, and the elasticity's slopes in beta and its constant."""
        last, at = self._last, np.array(theta)
        tangent = self._inequalities.tangent(at, None if last is None else last.delta + last.slopes @ (at - last.theta))
        self._last = tangent or last
        if tangent is None or self.elasticity is None:
            return tangent, np.empty(0), 0.0
        return tangent, *self.elasticity.affine(at, tangent.delta)
