"""The logit's shares at another delta or price, and the same theta, from the probabilities that are already computed.

With a = exp(change in delta), a draw's new probabilities are a P / (a'P). So the shares and their derivative in delta
are products of P with vectors, and an inversion takes the exponential of each utility once rather than at every step.
"""

from functools import cached_property
from math import factorial

import numpy as np

from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.logit import TINY_SHARE, Logit, diagonal
from mpecdemand.demand.nested import choices
from mpecdemand.runtime.arrays import Array

# After a longer move, a probability that had underflowed could matter.
LONGEST_SHIFT = 50.0
# A share above this is not tiny after such a move either.
LEAST_LOG_SHARE = np.log(TINY_SHARE) + 3 * LONGEST_SHIFT
# The largest x for which 1, 2, ... terms of the series of exp(x) are exact to rounding. The last is about two.
SERIES_REACH = np.array([(1e-16 * factorial(n)) ** (1 / n) for n in range(1, 25)])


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


class FromOdds(Logit):
    """The choices at the base's theta whose probabilities are `odds` times each draw's `scale`. No share is tiny.

    Pricing needs no more than those two, so the rest is computed only on request.
    """

    def __init__(self, base: Logit, chunk: Chunk, delta: Array, odds: Array) -> None:
        self.chunk, self.theta, self.delta = chunk, base.theta, delta
        self.coefficients, self.slopes = base.coefficients, base.slopes
        self.odds, self.scale = odds, 1 / (np.ones((1, odds.shape[1])) @ odds)

    @cached_property
    def P(self) -> Array:  # type: ignore[override]
        """Each draw's choice probabilities."""
        return self.odds * self.scale

    @cached_property
    def log_shares(self) -> Array:
        """The log of each good's share."""
        return np.log(self._shares)

    @cached_property
    def _shares(self) -> Array:  # type: ignore[override]
        shares = (self.odds @ (self.chunk.weights * self.scale).mT)[..., 0]
        shares[:, -1] += self.chunk.missing_weight
        return shares


def as_odds(point: Logit) -> tuple[Array, Array] | None:
    """Return the odds and the scale of a point's probabilities, if it has no nests and no tiny share."""
    if isinstance(point, FromOdds):
        return point.odds, point.scale
    is_plain = type(point) is Logit and point.log_shares.min() > LEAST_LOG_SHARE
    return (point.P, np.ones((1, 1, 1))) if is_plain else None


def near(base: Logit, chunk: Chunk, delta: Array) -> Logit:
    """Return the choices at another delta, in a chunk that differs from the base's in its characteristics alone.

    Where one characteristic has changed, as a price does, each utility changes by some a_j + b_j c_r. The series of
    exp(b c) is then a product of two thin matrices.
    """
    moves = chunk.x - base.chunk.x
    moved = [k for k in range(moves.shape[2]) if moves[..., k].any()]
    if as_odds(base) is None or len(moved) != 1:
        return choices(chunk, base.theta, delta)
    x, coefficients = moves[..., moved[0]], base.coefficients[:, moved[0]]
    middle, reach = (coefficients.max() + coefficients.min()) / 2, np.ptp(coefficients) / 2 or 1.0
    a, b, c = x * middle, x * reach, (coefficients - middle) / reach
    a[:, :-1] += delta - base.delta
    terms = 1 + np.searchsorted(SERIES_REACH, np.abs(b).max())
    if not (np.abs(a).max() < LONGEST_SHIFT and terms <= len(SERIES_REACH)):
        return choices(chunk, base.theta, delta)
    left, right = np.empty((terms, *a.shape)), np.ones((terms, *c.shape))
    left[0] = np.exp(a)
    for n in range(1, terms):
        np.multiply(left[n - 1], b, out=left[n])
        np.multiply(right[n - 1], c / n, out=right[n])
    odds = left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)
    odds *= base.P
    return FromOdds(base, chunk, delta, odds)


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
