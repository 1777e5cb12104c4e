"""A sum over markets of functions of (delta, theta), with each market's first and second derivatives."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.demand.system import DemandSystem
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Taylor:
    """Market t's derivatives are in (delta[rows[t]], theta). `hessians` is empty where they were not asked for."""

    rows: list[Array]
    values: Array
    gradients: list[Array]
    hessians: list[Array]

    @classmethod
    def zeros(cls, rows: list[Array], parameters: int, curvature: bool = True) -> "Taylor":
        """Return a sum with no terms yet."""
        sizes = [len(own) + parameters for own in rows]
        hessians = [np.zeros((size, size)) for size in sizes] if curvature else []
        return cls(rows, np.zeros(len(rows)), [np.zeros(size) for size in sizes], hessians)

    def add(self, market: int, value: float, gradient: Array, hessian: Array | None) -> None:
        """Add a term to a market, in place."""
        self.values[market] += value
        self.gradients[market] += gradient
        if hessian is not None:
            self.hessians[market] += hessian

    def __add__(self, other: "Taylor") -> "Taylor":
        gradients = [a + b for a, b in zip(self.gradients, other.gradients, strict=True)]
        hessians = [a + b for a, b in zip(self.hessians, other.hessians, strict=False)]
        return Taylor(self.rows, self.values + other.values, gradients, hessians)

    def gradient(self) -> tuple[Array, Array]:
        """Return the gradient of the sum in theta, and in delta."""
        pairs = list(zip(self.rows, self.gradients, strict=True))
        return np.sum([g[len(rows) :] for rows, g in pairs], axis=0), self.by_row([g[: len(rows)] for rows, g in pairs])

    def by_row(self, per_market: list[Array]) -> Array:
        """Gather one (products, ...) array for each market into the order of the rows."""
        values = np.concatenate(per_market)
        gathered = np.empty_like(values)
        gathered[np.concatenate(self.rows)] = values
        return gathered

    def solve(self, right: Array) -> Array:
        """Solve (minus the Hessian in delta) x = right. A market whose block is singular gets NaN."""
        blocks = zip(self.rows, self.hessians, strict=True)
        return self.by_row([_solve(-hessian[: len(rows), : len(rows)], right[rows]) for rows, hessian in blocks])

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of the inverse of minus the Hessian in delta."""
        blocks = zip(map(len, self.rows), self.hessians, strict=True)
        return self.by_row([np.diag(_solve(-hessian[:size, :size], np.eye(size))) for size, hessian in blocks])

    def slopes(self) -> Array:
        """Return how delta must move with theta to keep the gradient in delta constant."""
        blocks = zip(map(len, self.rows), self.hessians, strict=True)
        return self.solve(self.by_row([hessian[:size, size:] for size, hessian in blocks]))

    def along(self, slopes: Array) -> tuple[Array, Array]:
        """With d delta / d theta = `slopes`, return the Hessian in theta, and the derivative of the score in delta."""
        identity, changes = np.eye(slopes.shape[1]), []
        curvature = np.zeros_like(identity)
        for rows, hessian in zip(self.rows, self.hessians, strict=True):
            tangent = np.vstack([slopes[rows], identity])
            change = hessian @ tangent
            curvature += tangent.T @ change
            changes.append(change[: len(rows)])
        return (curvature + curvature.T) / 2, self.by_row(changes)


def market_rows(system: DemandSystem) -> list[Array]:
    """Return each market's rows, in the order of its chunk."""
    rows = {market: own for chunk in system.chunks for market, own in zip(chunk.markets, chunk.rows, strict=True)}
    return [rows[market] for market in range(len(rows))]


def _solve(matrix: Array, right: Array) -> Array:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)
