"""Derivatives of sums over draws and goods of c P, where c may differ by draw as well as by good."""

import numpy as np

from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.logit import Logit
from mpecdemand.demand.nested import NestedLogit
from mpecdemand.runtime.arrays import Array


class LogitSums(Logit):
    """The logit's choices, with the derivatives that micro moments need."""

    def gradient(self, E: Array) -> Array:
        """Return the gradient of the sum of c P, (M, J + parameters), given E = c P."""
        return self._through_utility(E - self.P * E.sum(axis=1, keepdims=True))

    def gradients(self, x: Array, z: Array) -> Array:
        """Return the gradients for K values of c = x z, given x as (M, K, J + 1) and z as (M, K, R).

        In utilities each is z P (x - the draw's expected x), so every sum is a matrix product.
        """
        own, (markets, count, goods) = self.chunk.tastes.characteristic_of, x.shape
        z_expected = z * (x @ self.P)
        by_delta = x * (z @ self.P.mT) - z_expected @ self.P.mT
        crossed = (x[:, :, None] * self.chunk.x.mT[:, None]).reshape(markets, -1, goods) @ self.P
        crossed = crossed.reshape(markets, count, -1, z.shape[2])
        by_coefficient = z[:, :, None] * crossed - z_expected[:, :, None] * self.mean_x[:, None]
        by_tastes = np.vecdot(by_coefficient[:, :, own], self.slopes[:, None])
        return np.concatenate([by_delta[..., :-1], by_tastes], axis=2)

    def _through_utility(self, Q: Array) -> Array:
        by_tastes = np.vecdot((self.chunk.x.mT @ Q)[:, self.chunk.tastes.characteristic_of], self.slopes)
        return np.hstack([Q[:, :-1].sum(axis=2), by_tastes])


class NestedSums(NestedLogit, LogitSums):
    """The nested logit's choices, with the derivatives that micro moments need."""

    def gradient(self, E: Array) -> Array:
        """Return the gradient of the sum of c P, (M, J + parameters), given E = c P."""
        Q = (E - self.rho * self.p * self._nest_sum(E)) / self.tau - self.P * E.sum(axis=1, keepdims=True)
        return np.column_stack([self._through_utility(Q), (Q * self.v + E * self._nest_gap).sum(axis=(1, 2))])

    def gradients(self, x: Array, z: Array) -> Array:
        """Return the gradients for K values of c = x z, given x as (M, K, J + 1) and z as (M, K, R)."""
        return np.stack([self.gradient(x[:, k, :, None] * z[:, k, None] * self.P) for k in range(x.shape[1])], axis=1)


def sums(chunk: Chunk, theta: Array, delta: Array) -> LogitSums:
    """Evaluate a chunk at the mean utilities of all rows."""
    return (LogitSums if chunk.nests is None else NestedSums)(chunk, theta, delta[chunk.rows])
