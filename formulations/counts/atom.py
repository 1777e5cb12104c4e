"""The atom of CountGMM: sums over rows of what each row's sales say about its shock."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from mpecdemand.algebra.atom import Atom, Pattern
from mpecdemand.formulations.counts.columns import Columns, CrossProduct
from mpecdemand.formulations.counts.jets import Jet
from mpecdemand.formulations.counts.posterior import SYMBOLIC_NODES, Posterior, posterior, symbolic_posterior
from mpecdemand.runtime.arrays import Array, stacked
from mpecdemand.runtime.threads import map_threads

# Rows are taken in blocks: small enough for the cache, and large enough that threads seldom wait for each other.
BLOCK = 16_384
TINY_SPREAD = 1e-3
# The three things that are summed, in the order of `Rows.residuals`.
SHARE, MEAN, VARIANCE = range(3)


def blocks(count: int) -> list[slice]:
    """Divide so many rows into the blocks that are computed together."""
    return [slice(first, first + BLOCK) for first in range(0, count, BLOCK)]


@dataclass(frozen=True)
class Rows:
    """The data of each row, and the matrices that give its a = log size + rate b and its log s = spread gamma.

    Attributes:
        leverage: Roughly the part of the row's squared shock that the estimated coefficients absorb.
    """

    sales: Array
    log_size: Array
    leverage: Array
    rate: Columns
    spread: Columns

    def inputs(self, u: Array) -> tuple[Array, Array]:
        """Return each row's a and log s, given b and then gamma."""
        return self.log_size + self.rate.times(u[: self.rate.width]), self.spread.times(u[self.rate.width :])

    def residuals(self, given: Posterior, at: slice, exp: Any) -> list[Any]:
        """Return these rows' expected shares, and their residuals of the mean and of the variance."""
        learnt = given.mean * given.mean - given.square + 1.0
        of_variance = given.square - 1.0 + learnt * self.leverage[at] + self.floor(given.log_spread, exp)
        rescaling = self.rescaling(given.log_spread, exp)
        of_mean = given.mean * exp(given.log_spread)
        return [exp(given.log_rate - self.log_size[at]), of_mean * rescaling, of_variance * rescaling]

    def floor(self, log_spread: Any, exp: Any) -> Any:
        """Return what is added to each residual of the variance, so that its root is never at a spread of zero.

        The second term is like dividing a sum of squares by n - 1. The first keeps s clear of rounding error.
        """
        return exp((log_spread - np.log(TINY_SPREAD)) * -4.0) + self.spread.width / len(self.sales)

    def rescaling(self, log_spread: Any, exp: Any) -> Any:
        """Both residuals vanish with s, so that a spread of zero would fit anything. Times this factor, they do not.

        It is one unless s^2 is as small as the sampling variance of the log sales of a typical purchase's row.
        """
        return exp(log_spread * -2.0) * self._sampling_variance + 1.0

    def at(self, u: Array) -> list[Jet]:
        """Return the `residuals` of all rows, with their derivatives in a and log s."""
        (a, log_spread), parts = self.inputs(u), np.empty((3, 6, len(self.sales)))

        def fill(at: slice) -> None:
            given = posterior(self.sales[at], a[at], log_spread[at])
            parts[..., at] = [list(jet) for jet in self.residuals(given, at, Jet.exp)]

        map_threads(fill, [(at,) for at in blocks(len(a))])
        return [Jet(*part) for part in parts]

    @cached_property
    def _sampling_variance(self) -> float:
        return float(self.sales.sum() / (self.sales @ self.sales))


class ExpectedShocks(Atom):
    """(b, gamma) -> sums over the rows. Each output is one of the three kinds, summed under its own weights."""

    name = "expected_shocks"

    def __init__(self, rows: Rows, outputs: list[tuple[int, Columns]]) -> None:
        self.rows, self.outputs = rows, outputs
        self.input_sizes = (rows.rate.width, rows.spread.width)
        self.output_sizes = tuple(weights.width for _, weights in outputs)
        self._last: tuple[Array, list[Jet]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.rows, self.outputs)

    def by_row(self, u: Array) -> list[Jet]:
        """Return what is summed. It is computed once for each point."""
        if self._last is None or not np.array_equal(u, self._last[0]):
            self._last = u.copy(), self.rows.at(u)
        return self._last[1]

    def value(self, u: Array) -> Array:
        """Return the sums."""
        return stacked([weights.sums(self.by_row(u)[kind].value) for kind, weights in self.outputs])

    def jacobian_pattern(self) -> Pattern:
        """Return a block for each output and input."""
        firsts = np.cumsum([0, *self.output_sizes])
        corners = [(first, across) for first in firsts[:-1] for across in (0, self.input_sizes[0])]
        return _placed(self._first_products, corners)

    def jacobian(self, u: Array) -> Array:
        """Return the blocks' values."""
        return self.jacobian_of(self.by_row(u))

    def jacobian_of(self, by_row: list[Jet]) -> Array:
        """Return the blocks' values if these were summed."""
        slopes = [slope for kind, _ in self.outputs for slope in (by_row[kind].x, by_row[kind].y)]
        return stacked([product.values(slope) for product, slope in zip(self._first_products, slopes, strict=True)])

    def hessian_pattern(self) -> Pattern:
        """Return the blocks in b, in both, and in gamma."""
        edge = self.input_sizes[0]
        return _placed(self._second_products, [(0, 0), (0, edge), (edge, edge)])

    def hessian(self, u: Array, weights: Array) -> Array:
        """Return the blocks' values."""
        pairs = zip(self.on_rows(weights), self.by_row(u), strict=True)
        curvatures = np.sum([(on_rows * jet.xx, on_rows * jet.xy, on_rows * jet.yy) for on_rows, jet in pairs], axis=0)
        return stacked([product.values(by) for product, by in zip(self._second_products, curvatures, strict=True)])

    def on_rows(self, weights: Array) -> Array:
        """Turn a vector or a matrix of weights on the outputs into weights on each kind, row by row."""
        found = np.zeros((3, len(self.rows.sales), *weights.shape[1:]))
        parts = np.split(weights, np.cumsum(self.output_sizes)[:-1])
        for (kind, columns), part in zip(self.outputs, parts, strict=True):
            found[kind] += columns.times(part)
        return found

    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return the sums."""
        rows, edge = self.rows, self.input_sizes[0]
        a, log_spread = rows.rate.symbolic(u[:edge]) + rows.log_size, rows.spread.symbolic(u[edge:])
        by_row = rows.residuals(symbolic_posterior(rows.sales, a, log_spread), slice(None), ca.exp)
        return ca.vertcat(*(weights.symbolic(by_row[kind], transposed=True) for kind, weights in self.outputs))

    def symbolic_size(self) -> int:
        """Return the number of nodes in all rows."""
        return SYMBOLIC_NODES * len(self.rows.sales)

    @cached_property
    def _first_products(self) -> list[CrossProduct]:
        return [CrossProduct(left, right) for _, left in self.outputs for right in (self.rows.rate, self.rows.spread)]

    @cached_property
    def _second_products(self) -> list[CrossProduct]:
        rate, spread = self.rows.rate, self.rows.spread
        return [CrossProduct(rate, rate, True), CrossProduct(rate, spread), CrossProduct(spread, spread, True)]


def _placed(products: list[CrossProduct], corners: list[tuple[int, int]]) -> Pattern:
    placed = list(zip(products, corners, strict=True))
    return (
        stacked([product.rows + down for product, (down, _) in placed], int),
        stacked([product.columns + across for product, (_, across) in placed], int),
    )
