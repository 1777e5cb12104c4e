"""Invert shares into mean utilities, and differentiate the inverse by the implicit function theorem.

The equations are log(s_j / s_0) = its observed value. They are linear in delta for the logit, and close to linear
otherwise, so Newton's method needs only a few steps.
"""

from functools import cached_property

import numpy as np

from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.logit import Logit
from mpecdemand.demand.nested import choices
from mpecdemand.runtime.arrays import Array

TOLERANCE = 1e-13
# With large utilities, rounding can keep the residual above TOLERANCE. It is accepted up to this level.
ACCEPTABLE_TOLERANCE = 1e-9
MOST_STEPS = 300


class Inverse:
    """The mean utilities of a chunk that give the target log odds. `delta` is NaN in a market where none was found."""

    def __init__(
        self, chunk: Chunk, theta: Array, log_odds: Array, start: Array | None = None, most_steps: int = MOST_STEPS
    ) -> None:
        self.chunk, self.theta = chunk, theta
        if start is not None:
            self.delta, self.point = _newton(chunk, theta, log_odds, start, min(most_steps, MOST_STEPS // 10))
        if start is None or not np.isfinite(self.delta).all():
            self.delta, self.point = _newton(chunk, theta, log_odds, _first_guess(chunk, theta, log_odds), most_steps)

    @cached_property
    def jacobian(self) -> Array:
        """The derivatives of delta in theta, (M, J, parameters)."""
        return slopes_at(self.point)

    def hessian(self, multipliers: Array) -> Array:
        """Return the sum over rows of multiplier times the Hessian of delta in theta."""
        adjoint = -_solve(_odds_jacobian(self.point)[0].mT, multipliers[..., None])[..., 0]
        curvature = self.point.hessian(np.column_stack([adjoint, -adjoint.sum(axis=1)]))
        identity = np.broadcast_to(np.eye(len(self.theta)), (len(adjoint), len(self.theta), len(self.theta)))
        tangent = np.concatenate([self.jacobian, identity], axis=1)
        return (tangent.mT @ curvature @ tangent).sum(axis=0)


def slopes_at(point: Logit) -> Array:
    """Return the derivatives of delta in theta that keep the shares constant, (M, J, parameters)."""
    by_delta, by_theta = _odds_jacobian(point)
    return -_solve(by_delta, by_theta)


def step_towards(point: Logit, log_odds: Array) -> Array:
    """Return Newton's step in delta from a point towards these log odds, (M, J)."""
    by_delta, residual = point.delta_jacobian(), log_odds - point.log_shares[:, :-1] + point.log_shares[:, -1:]
    return _solve(by_delta[:, :-1] - by_delta[:, -1:], residual[..., None])[..., 0]


def _first_guess(chunk: Chunk, theta: Array, log_odds: Array) -> Array:
    """The nested logit's inverse, less the average of mu."""
    coefficients = chunk.tastes.coefficients(theta, chunk.variables)[0]
    average = coefficients @ chunk.weights.mT / chunk.weights.sum(axis=2, keepdims=True)
    guess = log_odds - (chunk.x[:, :-1] @ average)[..., 0]
    if chunk.nests is not None:
        same_nest = chunk.nests[:, :-1, None] == chunk.nests[:, None, :-1]
        (rho,) = theta[chunk.tastes.rho_slice]
        guess -= rho * (log_odds - np.logaddexp.reduce(np.where(same_nest, log_odds[:, None], -np.inf), axis=2))
    return guess


def _newton(chunk: Chunk, theta: Array, log_odds: Array, delta: Array, most_steps: int) -> tuple[Array, Logit]:
    """Newton's method in all markets at once, each with its own limit on the length of a step."""
    markets, products = delta.shape
    step, radius = np.zeros_like(delta), np.full(markets, 10.0)
    error, done = np.full(markets, np.inf), np.zeros(markets, bool)
    for _ in range(most_steps):
        length = np.abs(step).max(axis=1)
        trial = delta + step * np.where(done, 0, np.minimum(1, radius / np.maximum(length, 1e-300)))[:, None]
        point = choices(chunk, theta, trial)
        residual = log_odds - point.log_shares[:, :-1] + point.log_shares[:, -1:]
        new_error = np.sqrt(np.mean(residual**2, axis=1))
        better = (new_error < error) & ~done
        done |= (new_error < TOLERANCE) | ((new_error < ACCEPTABLE_TOLERANCE) & (new_error > error / 2))
        delta = np.where((better | done)[:, None], trial, delta)
        if done.all() or not np.isfinite(np.fmin(error, new_error)).all():
            break
        radius = np.where(better, np.maximum(radius, 2 * np.minimum(radius, length)), np.minimum(radius, length) / 4)
        error = np.where(better, new_error, error)
        by_delta = point.delta_jacobian()
        # The ridge keeps the step defined where some product's buyers have no substitute.
        newton = _solve(by_delta[:, :-1] - by_delta[:, -1:] + 1e-12 * np.eye(products), residual[..., None])[..., 0]
        step = np.where(better[:, None], np.where(np.isfinite(newton), newton, residual), step)
    return np.where(done[:, None], delta, np.nan), point


def _odds_jacobian(point: Logit) -> list[Array]:
    return np.split(point.jacobian[:, :-1] - point.jacobian[:, -1:], [point.delta.shape[1]], axis=2)


def _solve(matrices: Array, right: Array) -> Array:
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(right.shape, np.nan)
        return np.concatenate([_solve(a[None], b[None]) for a, b in zip(matrices, right, strict=True)])
