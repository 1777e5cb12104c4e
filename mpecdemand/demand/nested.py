"""Log shares of the nested logit, with or without random coefficients. The last parameter is rho.

With tau = 1 - rho and v = u / tau, a nest's inclusive value is I = log sum exp v, the probability within the nest is
p = exp(v - I), and P is proportional to exp(v - rho I). The outside good is a nest of its own.
"""

from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.logit import Logit, along, delta_block, diagonal, log_sum_exp
from mpecdemand.runtime.arrays import Array


class NestedLogit(Logit):
    """The choices in a chunk of markets whose products are nested."""

    def __init__(self, chunk: Chunk, theta: Array, delta: Array) -> None:
        assert chunk.nests is not None
        (self.rho,) = theta[chunk.tastes.rho_slice]
        super().__init__(chunk, theta, delta)

    @property
    def same_nest(self) -> Array:
        """Mark the pairs of goods in one nest, (M, J + 1, J + 1)."""
        assert self.chunk.nests is not None
        return self.chunk.nests[:, :, None] == self.chunk.nests[:, None, :]

    def theta_jacobian(self) -> Array:
        """Return the derivatives of the log shares in theta alone, (M, J + 1, parameters)."""
        x, own = self.chunk.x, self.chunk.tastes.characteristic_of
        by_tastes = np.empty((*self.log_shares.shape, len(own)))
        for k in range(x.shape[2]):
            by_tastes[..., own == k] = (self.V * self._change(x[..., k, None] / self.tau)) @ self.slopes[:, own == k].mT
        by_rho = (self.V * (self._change(self.v / self.tau) + self._nest_gap)).sum(axis=2, keepdims=True)
        return np.concatenate([by_tastes, by_rho], axis=2)

    def delta_jacobian(self) -> Array:
        """Return the derivatives of the log shares in delta alone, (M, J + 1, J)."""
        return self.responses(np.ones(1))

    def delta_product(self, moves: Array) -> Array:
        """Return the (M, C, J + 1) changes in the log shares, for (M, C, J) moves in delta."""
        changes = super().delta_product(moves)
        changes[..., :-1] += self.rho / self.tau * (moves - self._within_nests(moves, self.p, self.V))
        return changes

    def delta_gradient(self, weights: Array) -> Array:
        """Return the (M, C, J) gradients in delta of the log shares' sums under (M, C, J + 1) weights."""
        own = weights[..., :-1]
        return super().delta_gradient(weights) + self.rho / self.tau * (own - self._within_nests(own, self.V, self.p))

    def own_responses(self, marginal_utility: Array) -> Array:
        """Return the diagonal of `responses`, (M, J)."""
        return np.vecdot(self.V[:, :-1] * marginal_utility, ((1 - self.rho * self.p) / self.tau - self.P)[:, :-1])

    def responses(self, marginal_utility: Array) -> Array:
        """Differentiate log share j in an attribute of product k, given its (M, J, R) effect on k's utility."""
        within = self.V @ (self.p[:, :-1] * marginal_utility).mT * self.same_nest[..., :-1]
        responses = -self.rho / self.tau * within - self.V @ (self.P[:, :-1] * marginal_utility).mT
        diagonal(responses, self.delta.shape[1])[...] += (self.V[:, :-1] * marginal_utility).sum(axis=2) / self.tau
        return responses

    def among(self, markets: Array, products: Array) -> Self:
        """Return groups of products as if each were a market."""
        part = super().among(markets, products)
        part.p = self.p[markets, np.pad(products, [(0, 0), (0, 1)], constant_values=-1)]
        return part

    def _probabilities(self) -> Array:
        self.v = self.utilities() / self.tau
        peak = self.chunk.over_nest(np.maximum, self.v)
        self.inclusive = peak + np.log(self._nest_sum(np.exp(self.v - peak)))
        self.p = np.exp(self.v - self.inclusive)
        return np.exp(self._log_probabilities())

    def _log_probabilities(self) -> Array:
        index = self.v - self.rho * self.inclusive
        return index - log_sum_exp(index)

    def _within_nests(self, vectors: Array, left: Array, right: Array) -> Array:
        """Multiply (M, C, J) vectors by the part of left right' that lies within nests."""
        products = np.empty(vectors.shape)
        for market, edges in enumerate(self.chunk.nest_edges):
            for first, last in pairwise(edges):
                sums = vectors[market, :, first:last] @ left[market, first:last]
                products[market, :, first:last] = sums @ right[market, first:last].T
        return products

    def _nest_sum(self, values: Array) -> Array:
        return self.chunk.over_nest(np.add, values)

    def _change(self, dv: Array) -> Array:
        """The change in log P when v moves by dv."""
        return dv - self.rho * self._nest_sum(self.p * dv) - self.tau * _total(self.P * dv)

    @cached_property
    def _nest_gap(self) -> Array:
        """The derivative of log P in rho, holding v."""
        return _total(self.P * self.inclusive) - self.inclusive

    def _curvature_blocks(self, E: Array, slopes: Array | None) -> tuple[Array, Array, Array]:
        """The Hessian's blocks in delta, in both, and in theta. With `slopes`, the first is taken along them.

        For each draw, F is the sum's gradient in v, and its Hessian in v is
        diag(F) - tau (F P' + P F') - rho (G p' + p G'), the last term within nests only.
        """
        rho, tau, P, p, gap = self.rho, self.tau, self.P, self.p, self._nest_gap
        x, a, own = self.chunk.x, self.slopes, self.chunk.tastes.characteristic_of
        in_nest, in_all = self._nest_sum(E), _total(E)
        F = E - rho * p * in_nest - tau * P * in_all
        G = E - ((1 + rho) * p * in_nest + tau * P * in_all) / 2

        def times_hessian(dv: Array) -> Array:
            within = G * self._nest_sum(p * dv) + p * self._nest_sum(G * dv)
            return F * dv - tau * (F * _total(P * dv) + P * _total(F * dv)) - rho * within

        if slopes is None:
            within = ((G @ p.mT) * self.same_nest)[:, :-1, :-1]
        else:
            within = self._within_nests(slopes.mT, G, p) @ slopes
        outer = tau * along(slopes, F) @ along(slopes, P).mT + rho * within
        in_delta = delta_block(F[:, :-1].sum(axis=2), outer, slopes) / tau**2

        count = len(self.theta)
        mixed, in_theta = np.empty((*self.delta.shape, count)), np.zeros((len(E), count, count))
        in_theta[:, :-1, :-1] = self._lognormal_curvature(a * (x.mT @ F)[:, own] / tau)
        for k in range(x.shape[2]):
            moved, columns = times_hessian(x[..., k, None]) / tau**2, np.flatnonzero(own == k)
            mixed[..., columns] = moved[:, :-1] @ a[:, own == k].mT
            in_theta[:, :-1, columns] += (a * (x.mT @ moved)[:, own]) @ a[:, own == k].mT

        # Rho acts directly, and through v, which it moves by dv.
        dv = self.v / tau
        direct = F * gap - p * in_nest + P * (in_all - tau * _total(E * gap))
        moved = times_hessian(dv)
        by_utility = (direct + moved + F / tau) / tau
        mixed[..., -1] = by_utility[:, :-1].sum(axis=2)
        in_theta[:, :-1, -1] = (a * (x.mT @ by_utility)[:, own]).sum(axis=2)
        in_theta[:, -1, -1] = ((E - P * in_all) * gap**2 + (2 * direct + moved + 2 * F / tau) * dv).sum(axis=(1, 2))
        return in_delta, mixed, np.triu(in_theta) + np.triu(in_theta, 1).mT


def _total(values: Array) -> Array:
    return values.sum(axis=1, keepdims=True)


def choices(chunk: Chunk, theta: Array, delta: Array) -> Logit:
    """Evaluate a chunk at its (M, J) mean utilities, by the model that its nests call for."""
    return Logit(chunk, theta, delta) if chunk.nests is None else NestedLogit(chunk, theta, delta)
