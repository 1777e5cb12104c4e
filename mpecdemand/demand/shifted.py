"""The logit's shares at another delta and the same theta, from the probabilities that are already computed.

With a = exp(change in delta), a draw's new probabilities are a P / (a'P). So the shares and their derivative in delta
are products of P with vectors, and an inversion takes the exponential of each utility once rather than at every step.
"""

import numpy as np

from mpecdemand.demand.logit import TINY_SHARE, Logit, diagonal
from mpecdemand.demand.nested import choices
from mpecdemand.runtime.arrays import Array

# After a longer move, a probability that had underflowed could matter.
LONGEST_SHIFT = 50.0


class Shifted:
    """The part of `Logit`'s interface that Newton's method needs, at `delta`."""

    def __init__(self, base: Logit, delta: Array) -> None:
        self.base, self.chunk, self.delta = base, base.chunk, delta
        self._a = np.ones((len(delta), 1, delta.shape[1] + 1))
        self._a[:, 0, :-1] = np.exp(delta - base.delta)
        inverse = 1 / (self._a @ base.P)
        weights = self.chunk.weights * inverse
        shares = self._a * (weights @ base.P.mT)
        shares[:, 0, -1] += self.chunk.missing_weight
        self.is_accurate = bool(shares.min() > TINY_SHARE)
        self.log_shares, self._of_goods, self._of_draws = np.log(shares[:, 0]), self._a / shares, weights * inverse

    def delta_jacobian(self) -> Array:
        """Return the derivatives of the log shares in delta, (M, J + 1, J)."""
        jacobian = (self.base.P * self._of_draws) @ self.base.P[:, :-1].mT
        jacobian *= -self._of_goods.mT
        jacobian *= self._a[..., :-1]
        diagonal(jacobian, self.delta.shape[1])[...] += 1
        return jacobian

    def delta_product(self, moves: Array) -> Array:
        """Return the (M, C, J + 1) changes in the log shares, for (M, C, J) moves in delta."""
        P = self.base.P
        changes = -self._of_goods * ((((moves * self._a[..., :-1]) @ P[:, :-1]) * self._of_draws) @ P.mT)
        changes[..., :-1] += moves
        return changes


def at_delta(point: Logit | Shifted, delta: Array) -> Logit | Shifted:
    """Return the choices at another delta, without computing the probabilities again where that is accurate."""
    base = point.base if isinstance(point, Shifted) else point
    if base.chunk.nests is None and np.abs(delta - base.delta).max() < LONGEST_SHIFT:
        with np.errstate(all="ignore"):
            shifted = Shifted(base, delta)
        if shifted.is_accurate:
            return shifted
    return choices(base.chunk, base.theta, delta)


def in_full(point: Logit | Shifted) -> Logit:
    """Return the same choices with all their derivatives."""
    return choices(point.chunk, point.base.theta, point.delta) if isinstance(point, Shifted) else point
