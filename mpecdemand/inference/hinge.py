"""Least squares for inequalities: minimise |(A x - upper)_+|^2 + |(lower - A x)_+|^2.

A bootstrap needs tens of thousands of these. Each is convex and piecewise quadratic, so Newton's method with an exact
line search ends in a few steps, at a hundredth of the cost of a call to a general solver.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.errors import SolveError
from mpecdemand.inference.newton import FEW_UNKNOWNS, Gram, solve_definite
from mpecdemand.runtime.arrays import Array

MOST_STEPS = 300
# A bound on x is a penalty with this weight relative to the inequalities, so it holds to about 1 / BOUND_WEIGHT^2.
BOUND_WEIGHT = 1e4


@dataclass(frozen=True)
class Region:
    """Where x may move: its `free` entries, between bounds, and orthogonal to `normal` if there is one."""

    free: Array
    lower: Array
    upper: Array
    normal: Array | None = None


@dataclass(frozen=True)
class Hinge:
    """One problem. `columns` is A', dense or sparse, scaled so that no row is much longer than one.

    Problems with the same columns can share `products`, so that each starts from the last one's.
    """

    columns: Any
    lower: Array
    upper: Array
    products: Gram | None = None

    def value(self, x: Array) -> float:
        """Return the sum of squared violations."""
        return squared_violations(x @ self.columns, self.lower, self.upper)

    def minimise(self, x: Array, region: Region, enough: float = 0.0) -> tuple[float, Array]:
        """Return the least value over a region, and a minimiser, starting from a point on the region's plane.

        The steps stop early, at a point that need not be a minimiser, once the value is no more than `enough`.
        """
        rows, stalled, fitted = len(self.lower), 0, x @ self.columns
        penalty = BOUND_WEIGHT * np.sqrt(max(squared_violations(fitted, self.lower, self.upper), 1))
        floor = np.concatenate([self.lower, penalty * region.lower])
        ceiling = np.concatenate([self.upper, penalty * region.upper])
        fitted, gram = np.concatenate([fitted, penalty * x]), self.products or Gram(self.columns)
        for _ in range(MOST_STEPS):
            above, below = np.maximum(fitted - ceiling, 0), np.maximum(floor - fitted, 0)
            value, residual = float(above @ above + below @ below), above - below
            if value <= enough or not region.free.any():
                return value, x
            # A bound that holds with equality counts as active, or rounding could keep it out of every step.
            active = np.add(fitted >= ceiling, fitted < floor, dtype=float)
            active[rows:] += fitted[rows:] == floor[rows:]
            gradient = self.columns @ residual[:rows] + penalty * residual[rows:]
            step = newton_steps(gram(active[:rows]), penalty**2 * active[rows:] + gram.ridge, gradient, region)
            stalled = stalled + 1 if -gradient @ step <= 1e-9 * value + 1e-14 * (1 + 1e-12 * x @ x) else 0
            # A bound that is about to become inactive makes the step look short, so allow one more step for each.
            if stalled > np.count_nonzero(active[rows:]):
                return value, x
            change = np.append(step @ self.columns, penalty * step)
            length = _line_search(np.append(fitted - ceiling, floor - fitted), np.append(change, -change))
            x, fitted = x + length * step, fitted + length * change
        raise SolveError(
            "A minimisation over the nuisance parameters did not converge, so the confidence set is unknown."
        )

    def gram(self, weights: Array) -> Array:
        """Return A' diag(weights) A."""
        return Gram(self.columns)(weights)


def squared_violations(fitted: Array, lower: Array, upper: Array) -> float:
    """Return the sum of the squares by which `fitted` is above `upper`, and below `lower`."""
    return _positive_squares(fitted - upper) + _positive_squares(lower - fitted)


def newton_steps(gram: Array, diagonal: Array, gradient: Array, region: Region) -> Array:
    """Return the step for a gradient, or for each column of them, with the Hessian `gram` + diag(`diagonal`)."""
    free, step = np.flatnonzero(region.free), np.zeros(gradient.shape)
    system, right = gram.take(free, 0).take(free, 1), -gradient[free].reshape(len(free), -1)
    np.fill_diagonal(system, (1 + 1e-14) * system.diagonal() + diagonal[free])
    normal = None if region.normal is None else region.normal[free]
    if len(free) <= FEW_UNKNOWNS or (found := _definite_steps(system, right, normal)) is None:
        if normal is not None:
            system = np.vstack([np.column_stack([system, normal]), np.append(normal, 0)])
            right = np.vstack([right, np.zeros(right.shape[1])])
        found = np.linalg.solve(system, right)[: len(free)]
    step[free] = found if gradient.ndim > 1 else found[:, 0]
    return step


def _definite_steps(system: Array, right: Array, normal: Array | None) -> Array | None:
    if normal is None:
        return solve_definite(system, right)
    # Curvature along the normal changes no step on the plane, and keeps the two solutions from cancelling.
    system, used = system.copy(), np.flatnonzero(normal)
    system[used[:, None], used] += np.outer(normal[used], normal[used])
    if (solved := solve_definite(system, np.column_stack([right, normal]))) is None:
        return None
    steps, across = solved[:, :-1], solved[:, -1]
    return np.asarray(steps - np.outer(across, normal @ steps / (normal @ across)))


def _line_search(violation: Array, change: Array) -> float:
    """Return the t in (0, 1] that minimises |(violation + t change)_+|^2, whose slope is piecewise linear in t."""
    violated = violation > 0
    switching = np.flatnonzero(violated != (violation + change > 0))
    if not len(switching):
        return 1.0
    switching = switching[np.argsort(-violation[switching] / change[switching])]
    z, d = violation[switching], change[switching]
    intercepts = np.cumsum(np.append(violation[violated] @ change[violated], z * np.abs(d)))
    slopes = np.cumsum(np.append(change[violated] @ change[violated], d * np.abs(d)))
    ends = np.append(-z / d, 1)
    rising = np.flatnonzero(intercepts + slopes * ends >= 0)
    if not len(rising):
        return 1.0
    piece = rising[0]
    root = -intercepts[piece] / slopes[piece] if slopes[piece] > 0 else ends[piece]
    return float(np.clip(root, ends[piece - 1] if piece else 0, ends[piece]))


def _positive_squares(values: Array) -> float:
    positive = np.maximum(values, 0)
    return float(positive @ positive)
