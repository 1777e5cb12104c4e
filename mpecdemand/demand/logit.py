"""Log shares of the random coefficients logit, with their first and second derivatives.

P holds each draw's choice probabilities, and V = w P / s the weight of each draw among a good's buyers. Every
derivative is a matrix product of such (goods x draws) arrays, so no (draws x goods x goods) array is ever formed.
The Jacobian in delta is I - V P'. The methods that apply it to vectors, and `curvature_along`, form no (goods x goods)
array either.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from mpecdemand.demand.chunks import Chunk
from mpecdemand.runtime.arrays import Array

# Below this, a share is recomputed in logs, before it can underflow.
TINY_SHARE = 1e-200
# Up to this, utilities need no shift: nothing overflows, and the outside good keeps each denominator above one.
SAFE_UTILITY = 100.0


class Logit:
    """The choices in a chunk of markets at one (theta, delta). Derivatives are in (delta, theta), in that order.

    This is also the base class of the other models of choice, and its public members are the interface that atoms
    and counterfactuals use. A subclass overrides `_probabilities`, `_log_probabilities`, and the derivatives.

    Attributes:
        P: (M, J + 1, R), as defined above.
        log_shares: (M, J + 1).
        coefficients: (M, K, R), each draw's departure from the mean coefficients.
        slopes: (M, taste parameters, R), the derivative in each parameter of the coefficient that it enters.
        rho: The nesting parameter.
    """

    rho: float = 0.0

    def __init__(self, chunk: Chunk, theta: Array, delta: Array) -> None:
        self.chunk, self.theta, self.delta = chunk, theta, delta
        self.coefficients, self.slopes = chunk.tastes.coefficients(theta, chunk.variables)
        self.P = self._probabilities()
        shares = (self.P @ chunk.weights.mT)[..., 0]
        shares[:, -1] += chunk.missing_weight
        if shares.min() > TINY_SHARE:
            self.log_shares, self._shares = np.log(shares), shares
        else:
            self.log_shares, self.V = self._shares_in_logs()

    @cached_property
    def V(self) -> Array:
        """The weight of each draw among each good's buyers."""
        V = self.P * self.chunk.weights
        V *= 1 / self._shares[..., None]
        return V

    @property
    def tau(self) -> float | Array:
        """The scale of the errors within a nest."""
        return 1 - self.rho

    def buyers_mean(self, values: Array) -> Array:
        """Return the mean among each product's buyers of (M, J, R) or (M, 1, R) values."""
        return np.vecdot(self.V[:, :-1], values)

    def utilities(self) -> Array:
        """Return delta + mu, (M, J + 1, R), as a single product."""
        x, b = self.chunk.x, self.coefficients
        left = np.concatenate([x, np.zeros((*x.shape[:2], 1))], axis=2)
        left[:, :-1, -1] = self.delta
        return left @ np.concatenate([b, np.ones((len(b), 1, b.shape[2]))], axis=1)

    def inclusive_values(self) -> Array:
        """Return each draw's expected utility of its best choice, (M, R)."""
        return -self._log_probabilities()[:, -1]

    @cached_property
    def jacobian(self) -> Array:
        """The derivatives of the log shares, (M, J + 1, J + parameters)."""
        return np.concatenate([self.delta_jacobian(), self.theta_jacobian()], axis=2)

    def theta_jacobian(self) -> Array:
        """Return the derivatives of the log shares in theta alone, (M, J + 1, parameters)."""
        own = self.chunk.tastes.characteristic_of
        mean_slopes = self.slopes * self.mean_x[:, own]
        return self.chunk.x[..., own] * (self.V @ self.slopes.mT) - self.V @ mean_slopes.mT

    def delta_jacobian(self) -> Array:
        """Return the derivatives of the log shares in delta alone, (M, J + 1, J)."""
        jacobian = self.V @ self.P[:, :-1].mT
        np.negative(jacobian, out=jacobian)
        diagonal(jacobian, self.delta.shape[1])[...] += 1
        return jacobian

    def delta_product(self, moves: Array) -> Array:
        """Return the (M, C, J + 1) changes in the log shares, for (M, C, J) moves in delta."""
        changes = -(moves @ self.P[:, :-1]) @ self.V.mT
        changes[..., :-1] += moves
        return changes

    def delta_gradient(self, weights: Array) -> Array:
        """Return the (M, C, J) gradients in delta of the log shares' sums under (M, C, J + 1) weights."""
        return weights[..., :-1] - (weights @ self.V) @ self.P[:, :-1].mT

    def hessian(self, multipliers: Array) -> Array:
        """Return the sum over goods of multiplier times the Hessian of the log share."""
        curvature = self.curvature(multipliers[..., None] * self.V)
        curvature -= self.jacobian.mT @ (multipliers[..., None] * self.jacobian)
        return curvature

    def curvature(self, E: Array) -> Array:
        """Return the Hessian of the sum of c P over goods and draws, given E = c P, which is overwritten."""
        in_delta, mixed, in_theta = self._curvature_blocks(E, None)
        products = self.delta.shape[1]
        hessian = np.empty((len(E), *2 * [products + in_theta.shape[1]]))
        hessian[:, :products, :products], hessian[:, products:, products:] = in_delta, in_theta
        hessian[:, :products, products:], hessian[:, products:, :products] = mixed, mixed.mT
        return hessian

    def curvature_along(self, E: Array, slopes: Array) -> Array:
        """Return the same in theta alone, summed over markets, when delta moves with it at (M, J, parameters) rates."""
        in_delta, mixed, in_theta = self._curvature_blocks(E, slopes)
        cross = slopes.mT @ mixed
        return (in_delta + cross + cross.mT + in_theta).sum(axis=0)

    def responses(self, marginal_utility: Array) -> Array:
        """Differentiate log share j in an attribute of product k, given its (M, J, R) effect on k's utility."""
        responses = -self.V @ (self.P[:, :-1] * marginal_utility).mT
        diagonal(responses, self.delta.shape[1])[...] += (self.V[:, :-1] * marginal_utility).sum(axis=2)
        return responses

    def own_responses(self, marginal_utility: Array) -> Array:
        """Return the diagonal of `responses`, (M, J)."""
        staying = 1 - self.P[:, :-1]
        staying *= self.V[:, :-1]
        return np.vecdot(staying, np.broadcast_to(marginal_utility, staying.shape))

    def among(self, markets: Array, products: Array) -> Self:
        """Return B groups of products as if each were a market, for their `responses` to one another and no more.

        `markets` is (B, 1) and `products` is (B, n), as positions in the chunk.
        """
        goods, chunk, part = (
            (markets, np.pad(products, [(0, 0), (0, 1)], constant_values=-1)),
            self.chunk,
            copy.copy(self),
        )
        nests = None if chunk.nests is None else chunk.nests[goods]
        part.chunk = replace(
            chunk, markets=chunk.markets[markets[:, 0]], rows=chunk.rows[markets, products], nests=nests
        )
        part.delta, part.P, part.V = self.delta[markets, products], self.P[goods], self.V[goods]
        return part

    @cached_property
    def mean_x(self) -> Array:
        """The characteristics that each draw expects to buy, (M, K, R)."""
        return self.chunk.x.mT @ self.P

    def _probabilities(self) -> Array:
        P = self.utilities()
        if P.max() > SAFE_UTILITY:
            P -= P.max(axis=1, keepdims=True)
        np.exp(P, out=P)
        P *= 1 / P.sum(axis=1, keepdims=True)
        return P

    def _log_probabilities(self) -> Array:
        u = self.utilities()
        return u - log_sum_exp(u)

    def _shares_in_logs(self) -> tuple[Array, Array]:
        weights, missing = self.chunk.weights, self.chunk.missing_weight
        log_P = np.where(weights != 0, self._log_probabilities(), -np.inf)
        peak = log_P.max(axis=2)
        peak[:, -1] *= missing == 0
        V = np.exp(log_P - peak[..., None]) * weights
        totals = V.sum(axis=2)
        totals[:, -1] += missing
        return peak + np.log(totals), V / totals[..., None]

    def _curvature_blocks(self, E: Array, slopes: Array | None) -> tuple[Array, Array, Array]:
        """The Hessian's blocks in delta, in both, and in theta. With `slopes`, the first is taken along them.

        In utilities the Hessian is diag(Q) - Q P' - P Q' for each draw.
        """
        x, a, P, own = self.chunk.x, self.slopes, self.P, self.chunk.tastes.characteristic_of
        Q = E
        Q -= P * E.sum(axis=1, keepdims=True)
        in_delta = delta_block(Q[:, :-1].sum(axis=2), along(slopes, Q) @ along(slopes, P).mT, slopes)

        gradient = x.mT @ Q
        a_mean, a_gradient = a * self.mean_x[:, own], a * gradient[:, own]
        mixed = (x[..., own] * (Q @ a.mT) - Q @ a_mean.mT - P @ a_gradient.mT)[:, :-1]

        outer = a_mean @ a_gradient.mT
        tastes = self._lognormal_curvature(a_gradient) - outer - outer.mT
        for k in range(x.shape[2]):
            second_moments = (x * x[..., k, None]).mT @ Q
            tastes[:, own == k] += a[:, own == k] @ (a * second_moments[:, own]).mT
        return in_delta, mixed, tastes

    def _lognormal_curvature(self, a_gradient: Array) -> Array | float:
        """The part of the Hessian that comes from coefficients being nonlinear in their own parameters."""
        tastes = self.chunk.tastes
        if not tastes.signs.any():
            return 0.0
        own = tastes.characteristic_of
        return (a_gradient @ self.chunk.variables.mT) * ((own[:, None] == own) & (tastes.signs[own] != 0))


def along(slopes: Array | None, values: Array) -> Array:
    """Return the products' rows of a (goods x draws) array, or their sums along each column of `slopes`."""
    return values[:, :-1] if slopes is None else slopes.mT @ values[:, :-1]


def delta_block(own: Array, outer: Array, slopes: Array | None) -> Array:
    """Return diag(own) - outer - outer', where `outer` is already taken along any `slopes`."""
    block = -(outer + outer.mT)
    if slopes is not None:
        return block + slopes.mT @ (own[..., None] * slopes)
    diagonal(block, own.shape[1])[...] += own
    return block


def diagonal(matrices: Array, size: int) -> Array:
    """Return a writable view of the first `size` diagonal entries of each matrix."""
    return np.einsum("mjj->mj", matrices[:, :size, :size])


def log_sum_exp(values: Array) -> Array:
    """Return the log of the sum over goods of the exponentials, (M, 1, R), without overflow."""
    peak = values.max(axis=1, keepdims=True)
    return peak + np.log(np.exp(values - peak).sum(axis=1, keepdims=True))
