"""Invert shares into mean utilities, and differentiate the inverse by the implicit function theorem.

The equations are log(s_j / s_0) = its observed value. They are linear in delta for the logit, and close to linear
otherwise, so Newton's method needs only a few steps. For the same reason their Jacobian is close to the identity, so
with many products its systems are solved by iteration, in time and memory that are linear in their number.
"""

from functools import cached_property

import numpy as np

from mpecdemand.algebra.krylov import PRECISE, solve_by_products, solve_each
from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.logit import Logit, diagonal
from mpecdemand.demand.nested import choices
from mpecdemand.demand.shifted import Shifted, at_delta, in_full
from mpecdemand.runtime.arrays import Array

TOLERANCE = 1e-13
# With large utilities, rounding can keep the residual above TOLERANCE. It is accepted up to this level.
ACCEPTABLE_TOLERANCE = 1e-9
MOST_STEPS = 300
# An iterative solve for a Newton step stops at this part of the residual.
ROUGH = 1e-4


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


def slopes_at(point: Logit) -> Array:
    """Return the derivatives of delta in theta that keep the shares constant, (M, J, parameters)."""
    return -_solve(point, _odds(point.theta_jacobian().mT)).mT


def hessian_at(point: Logit, slopes: Array, multipliers: Array) -> Array:
    """Return the sum over rows of multiplier times the Hessian of delta in theta, given its first derivatives."""
    # The shares stay constant along the inverse, so their logs curve as they do, over their values.
    on_shares = -adjoint(point, multipliers[:, None])[:, 0]
    return point.curvature_along(on_shares[..., None] * point.V, slopes)


def step_towards(point: Logit, log_odds: Array) -> Array:
    """Return Newton's step in delta from a point towards these log odds, (M, J)."""
    return _solve(point, (log_odds - _odds(point.log_shares))[:, None])[:, 0]


def adjoint(point: Logit, gradients: Array) -> Array:
    """Turn (M, C, J) gradients in delta into (M, C, J + 1) gradients in the log shares that delta inverts."""

    def with_outside(weights: Array) -> Array:
        return np.concatenate([weights, -weights.sum(axis=2, keepdims=True)], axis=2)

    def matrices() -> Array:
        return _odds(point.delta_jacobian().mT)

    if not point.chunk.has_many_products:
        return with_outside(solve_each(matrices(), gradients.mT).mT)
    return with_outside(solve_by_products(lambda x: point.delta_gradient(with_outside(x)), matrices, gradients))


def _first_guess(chunk: Chunk, theta: Array, log_odds: Array) -> Array:
    """The nested logit's inverse, less the average of mu."""
    coefficients = chunk.tastes.coefficients(theta, chunk.variables)[0]
    average = coefficients @ chunk.weights.mT / chunk.weights.sum(axis=2, keepdims=True)
    guess = log_odds - (chunk.x[:, :-1] @ average)[..., 0]
    if chunk.nests is not None:
        of_nest = chunk.over_nest(np.logaddexp, np.pad(log_odds, [(0, 0), (0, 1)])[..., None])[:, :-1, 0]
        (rho,) = theta[chunk.tastes.rho_slice]
        guess -= rho * (log_odds - of_nest)
    return guess


def _newton(chunk: Chunk, theta: Array, log_odds: Array, delta: Array, most_steps: int) -> tuple[Array, Logit]:
    """Newton's method in all markets at once, each with its own limit on the length of a step."""
    markets = len(delta)
    point: Logit | Shifted | None = None
    step, radius = np.zeros_like(delta), np.full(markets, 10.0)
    error, done = np.full(markets, np.inf), np.zeros(markets, bool)
    for _ in range(most_steps):
        length = np.abs(step).max(axis=1)
        trial = delta + step * np.where(done, 0, np.minimum(1, radius / np.maximum(length, 1e-300)))[:, None]
        point = choices(chunk, theta, trial) if point is None else at_delta(point, trial)
        residual = log_odds - _odds(point.log_shares)
        new_error = np.sqrt(np.mean(residual**2, axis=1))
        better = (new_error < error) & ~done
        done |= (new_error < TOLERANCE) | ((new_error < ACCEPTABLE_TOLERANCE) & (new_error > error / 2))
        delta = np.where((better | done)[:, None], trial, delta)
        if done.all() or not np.isfinite(np.fmin(error, new_error)).all():
            break
        radius = np.where(better, np.maximum(radius, 2 * np.minimum(radius, length)), np.minimum(radius, length) / 4)
        error = np.where(better, new_error, error)
        if better.any():
            # The ridge keeps the step defined where some product's buyers have no substitute.
            newton = _solve(point, np.where(better[:, None], residual, 0)[:, None], ROUGH, ridge=1e-12)[:, 0]
            step = np.where(better[:, None], np.where(np.isfinite(newton), newton, residual), step)
    assert point is not None
    return np.where(done[:, None], delta, np.nan), in_full(point)


def _odds(of_goods: Array) -> Array:
    """Subtract the outside good's entry, which is the last, from each product's."""
    return of_goods[..., :-1] - of_goods[..., -1:]


def _solve(point: Logit | Shifted, changes: Array, tolerance: float = PRECISE, ridge: float = 0.0) -> Array:
    """Return the moves in delta that give (M, C, J) changes in the log odds, to first order."""

    def matrices() -> Array:
        by_delta = point.delta_jacobian()
        by_delta = by_delta[:, :-1] - by_delta[:, -1:]
        diagonal(by_delta, changes.shape[2])[...] += ridge
        return by_delta

    if not point.chunk.has_many_products:
        return solve_each(matrices(), changes.mT).mT
    return solve_by_products(lambda x: _odds(point.delta_product(x)) + ridge * x, matrices, changes, tolerance)
