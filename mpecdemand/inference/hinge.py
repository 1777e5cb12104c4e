"""Least squares for inequalities: minimise |(A x - upper)_+|^2 + |(lower - A x)_+|^2.

A bootstrap needs tens of thousands of these. Each is convex and piecewise quadratic, so Newton's method with an exact
line search ends in a few steps, at a hundredth of the cost of a call to a general solver.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.errors import SolveError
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
    """One problem. `columns` is A', dense or sparse, scaled so that its rows have a length of order one."""

    columns: Any
    lower: Array
    upper: Array

    def value(self, x: Array) -> float:
        """Return the sum of squared violations."""
        return self._violations(x @ self.columns)

    def minimise(self, x: Array, region: Region) -> tuple[float, Array]:
        """Return the least value over a region, and a minimiser, starting from a point on the region's plane."""
        rows, stalled, fitted = len(self.lower), 0, x @ self.columns
        penalty = BOUND_WEIGHT * np.sqrt(max(self._violations(fitted), 1))
        floor = np.concatenate([self.lower, penalty * region.lower])
        ceiling = np.concatenate([self.upper, penalty * region.upper])
        fitted = np.concatenate([fitted, penalty * x])
        for _ in range(MOST_STEPS):
            above, below = np.maximum(fitted - ceiling, 0), np.maximum(floor - fitted, 0)
            value, residual = float(above @ above + below @ below), above - below
            if not value or not region.free.any():
                return value, x
            # A bound that holds with equality counts as active, or rounding could keep it out of every step.
            active = np.add(fitted >= ceiling, fitted < floor, dtype=float)
            active[rows:] += fitted[rows:] == floor[rows:]
            gradient = self.columns @ residual[:rows] + penalty * residual[rows:]
            step = _newton_step(self.gram(active[:rows]) + np.diag(penalty**2 * active[rows:]), gradient, region)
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
        product = (self.columns * weights) @ self.columns.T
        return product.toarray() if sparse.issparse(product) else product

    def _violations(self, fitted: Array) -> float:
        return _positive_squares(fitted - self.upper) + _positive_squares(self.lower - fitted)


def _newton_step(hessian: Array, gradient: Array, region: Region) -> Array:
    free = np.flatnonzero(region.free)
    # The ridge keeps the step defined in directions that change no violated inequality.
    system, right = hessian[free[:, None], free] + np.diag(1e-14 * hessian.diagonal()[free] + 1e-11), -gradient[free]
    if region.normal is not None:
        normal = region.normal[free]
        system, right = np.vstack([np.column_stack([system, normal]), np.append(normal, 0)]), np.append(right, 0)
    step = np.zeros(len(gradient))
    step[free] = np.linalg.solve(system, right)[: len(free)]
    return step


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
