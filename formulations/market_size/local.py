"""Local searches by successive linear programs.

In beta the tangent of each inequality lies inside the set, so no step needs shortening. In theta a trust region limits
the step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpecdemand.errors import SolveError
from mpecdemand.formulations.market_size.inequalities import TINY_SQUARES, Inequalities
from mpecdemand.formulations.market_size.linear import FEW_VARIABLES, maximise_linear
from mpecdemand.runtime.arrays import Array

MOST_STEPS = 400
MOST_CORRECTIONS = 4
# A point is in the set if no ratio exceeds the level by more than this.
SLACK = 1e-4
FIRST_RADIUS = 0.5
NEAR = 10.0
RESTART_STEPS = 3
# A large program starts with the inequalities that bound in this many before it.
REMEMBERED = 30
LEAST_RESTART_GAIN = 1e-3

Box = tuple[Array, Array]


@dataclass(frozen=True)
class Objective:
    """A function of x to maximise, in units in which a change of one is large."""

    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]


class LocalSearch:
    """Moves within a box of parameters. `programs` counts the linear programs."""

    def __init__(self, inequalities: Inequalities) -> None:
        self.inequalities, self.coordinates = inequalities, inequalities.coordinates
        self.programs = 0
        # For each inequality, the number of the last program in which it bound.
        self._last_bound = np.full(len(inequalities.moments.labels), -REMEMBERED)

    def whole(self) -> Box:
        """Return the whole parameter space."""
        return self.coordinates.lower.copy(), self.coordinates.upper.copy()

    def at_theta(self, x: Array, box: Box | None = None) -> Box:
        """Return the part of a box that has the theta of x."""
        lower, upper = (np.where(self.coordinates.is_theta, x, side) for side in box or self.whole())
        return lower, upper

    def minimise_violation(self, x: Array, box: Box, tolerance: float, ceiling: float = np.inf) -> tuple[Array, float]:
        """Lower the largest ratio, until it is zero or least, or clearly will not fall below the ceiling."""
        value, radius = self.inequalities.largest(x), FIRST_RADIUS
        for _ in range(MOST_STEPS):
            if value <= 0:
                return x, value
            y, gain = self._lowered(x, value, self._near(x, box, radius))
            if gain <= tolerance:
                return x, value
            new, moved = self.inequalities.largest(y), self._theta_distance(x, y)
            if moved and new > value - gain / 2:
                z = self._lowered(y, max(new, 0), self.at_theta(y, box))[0]
                y, new = z, self.inequalities.largest(z)
            radius = _next_radius(radius, moved, (value - new) / gain)
            if not moved and (value - new <= tolerance / 10 or new - ceiling > 3 * (value - new) + 0.5):
                return (y, new) if new < value else (x, value)
            x, value = (y, new) if new < value else (x, value)
        raise SolveError("The search for the least violation did not end, so the sets are unknown.")

    def refine(self, x: Array) -> Array:
        """Take one more step from a point that nearly minimises the largest ratio, if that lowers it."""
        if (value := self.inequalities.largest(x)) <= 0:
            return x
        y, gain = self._lowered(x, value, self._near(x, self.whole(), FIRST_RADIUS))
        return y if gain > 1e-10 and self.inequalities.largest(y) < value else x

    def maximise(self, objective: Objective, x: Array, level: float, box: Box, tolerance: float) -> Array:
        """Raise an objective from a point of the set, until no step is predicted to gain more than the tolerance."""
        value, radius, reach = objective.value(x), FIRST_RADIUS, np.inf
        for _ in range(MOST_STEPS):
            near, gradient = self._near(x, box, radius, reach), objective.gradient(x)
            if not _most_gain(gradient, x, near):
                return x
            y = self.step(gradient, x, level, near, inside=True)
            if y is None:
                raise SolveError("A linear program was infeasible at a point of the set, so an end is unknown.")
            if (gain := float(gradient @ (y - x))) <= tolerance * max(1, 1e-2 * abs(value)):
                return y if not self._theta_distance(x, y) and objective.value(y) > value else x
            moved, length = self._theta_distance(x, y), np.abs(y - x).max()
            y = self._restored(gradient, y, level, near) if moved else y
            new = -np.inf if y is None else objective.value(y)
            radius = _next_radius(radius, moved, (new - value) / gain)
            if y is not None and new > value:
                x, value, reach = y, new, 2 * reach
            elif moved < 1e-6:
                reach = length / 4
        raise SolveError("The search for an end of the set did not end, so the interval is unknown.")

    def step(self, gradient: Array, x: Array, level: float, box: Box, inside: bool = False) -> Array | None:
        """Return the best point of a box under the tangents at x, or None if there is none."""
        values, jacobian = self.inequalities.tangent(x, level, self._moves_theta(box))
        # A point that is in the set to within SLACK must stay a candidate.
        room = np.maximum(-values, 0) if inside else -values
        move = self._solve(gradient, jacobian, room, box[0] - x, box[1] - x)
        return None if move is None else _moved(x, move, box)

    def restart(self, gradient: Array, x: Array, perturbation: Array, level: float) -> Array | None:
        """Return a better point of the set, if the tangents at a displaced beta lead to one.

        A moment can be met by a large variance as well as by a small mean, so an end has many local optima in beta.
        """
        box, target = self._near(x, self.whole(), FIRST_RADIUS), np.clip(x + perturbation, *self.whole())
        if _most_gain(gradient, x, box) < LEAST_RESTART_GAIN:
            return None
        for _ in range(RESTART_STEPS):
            if (stepped := self.step(gradient, np.where(self.coordinates.is_theta, x, target), level, box)) is None:
                return None
            target = stepped
        if gradient @ (target - x) < LEAST_RESTART_GAIN:
            return None
        for part in (1, 1 / 4) if self._theta_distance(x, target) else ():
            y = np.where(self.coordinates.is_theta, x + part * (target - x), target)
            if (restored := self._restored(gradient, y, level, box)) is not None and gradient @ (restored - x) > 0:
                return restored
        return None if self._theta_distance(x, target) else target

    def farthest_on_ray(self, x: Array, direction: Array, level: float) -> Array | None:
        """Return a point of the farthest other piece of the set on a ray in beta, if the ray meets one.

        Each inequality rejects one interval of the ray, whose ends solve a quadratic.
        """
        coordinates, G = self.coordinates, self.inequalities.moments.G
        with np.errstate(all="ignore"):
            longest = np.min(
                np.where(direction > 0, coordinates.upper - x, x - coordinates.lower) / np.abs(direction),
                initial=np.inf,
                where=direction != 0,
            )
            if not 1e-3 < longest < np.inf:
                return None
            x, longest = x + 1e-3 * direction, longest - 1e-3
            m, dm = self.inequalities.cells(x), self.inequalities.W @ direction[: coordinates.linear]
            s, ds, mm, md, dd = (G @ np.column_stack([m, dm, m * m + TINY_SQUARES, m * dm, dm * dm])).T
            a, b, c = ds**2 - level**2 * dd, s * ds - level**2 * md, s**2 - level**2 * mm
            roots = (-b + np.array([[1], [-1]]) * np.sqrt(b**2 - a * c)) / a
            real = (roots > 0) & (roots < longest) & (s + ds * roots > 0)
        order = np.argsort(roots[real])
        changes = np.broadcast_to([[1], [-1]], roots.shape)[real][order]
        edges = np.concatenate([[0], roots[real][order], [longest]])
        accepted = np.flatnonzero(np.sum((s > 0) & (c > 0)) + np.cumsum(changes) == 0) + 1
        if not len(accepted):
            return None
        y = x + direction * (edges[accepted[-1]] + edges[accepted[-1] + 1]) / 2
        return y if self.inequalities.largest(y) <= level + SLACK else None

    def _restored(self, gradient: Array, x: Array, level: float, box: Box) -> Array | None:
        """Bring a step in theta back into the set, moving theta again only if beta cannot do it."""
        for _ in range(MOST_CORRECTIONS):
            if (y := self.step(gradient, x, level, self.at_theta(x))) is not None:
                return y
            if self.inequalities.largest(x) <= level + SLACK:
                return x
            if (y := self.step(gradient, x, level, box)) is None:
                return None
            x = y
        return x if self.inequalities.largest(x) <= level + SLACK else None

    def _lowered(self, x: Array, level: float, box: Box) -> tuple[Array, float]:
        """Return the point at which the tangents predict the greatest fall in the largest ratio, and that fall."""
        values, jacobian = self.inequalities.tangent(x, level, self._moves_theta(box))
        gradient, jacobian = np.append(np.zeros(len(x)), 1), np.column_stack([jacobian, np.ones(len(values))])
        move = self._solve(gradient, jacobian, -values, np.append(box[0] - x, -1), np.append(box[1] - x, level + 0.1))
        if move is None:
            raise SolveError("A linear program for the least violation failed, so the sets are unknown.")
        return _moved(x, move[:-1], box), float(move[-1])

    def _solve(self, gradient: Array, jacobian: Array, room: Array, lower: Array, upper: Array) -> Array | None:
        self.programs += 1
        # A needless move costs inversions in theta, and nothing in beta.
        near = np.full(len(gradient), NEAR)
        near[np.flatnonzero(self.coordinates.is_theta)] = 1e-12
        likely = self._last_bound > self.programs - REMEMBERED
        move = maximise_linear(gradient, jacobian, room, lower, upper, near, likely)
        if move is not None and len(move) > FEW_VARIABLES:
            self._last_bound[jacobian @ move > room - SLACK] = self.programs
        return move

    def _near(self, x: Array, box: Box, radius: float, reach: float = np.inf) -> Box:
        limit = np.where(self.coordinates.is_theta, radius, reach)
        return np.maximum(box[0], x - limit), np.minimum(box[1], x + limit)

    def _moves_theta(self, box: Box) -> bool:
        return bool(np.any((box[0] < box[1]) & self.coordinates.is_theta))

    def _theta_distance(self, x: Array, y: Array) -> float:
        return float(np.abs(x - y)[self.coordinates.linear :].max(initial=0))


def _most_gain(gradient: Array, x: Array, box: Box) -> float:
    """Return what a linear objective could gain in the box, were there no inequalities."""
    return float(gradient @ (np.where(gradient > 0, box[1], box[0]) - x))


def _moved(x: Array, move: Array, box: Box) -> Array:
    """Land exactly on a bound, so that its inversions are found again."""
    y = x + move
    return np.where(y < box[0] + 1e-12, box[0], np.where(y > box[1] - 1e-12, box[1], y))


def _next_radius(radius: float, moved: float, success: float) -> float:
    if not moved:
        return radius
    return moved / 3 if success < 0.25 else max(radius, 2 * moved) if success > 0.75 else radius
