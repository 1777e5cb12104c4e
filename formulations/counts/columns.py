"""Matrices of a few dense columns and many dummies, and their cross products under changing weights."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from mpecdemand.algebra.atom import Linear
from mpecdemand.algebra.sparse import Matrix
from mpecdemand.runtime.arrays import Array, stacked


@dataclass(frozen=True)
class Columns:
    """The matrix [dense, dummies], with one row for each row of the data."""

    dense: Array
    dummies: sparse.csr_array

    @classmethod
    def of(cls, dense: Array, *dummies: sparse.csr_array) -> "Columns":
        """Put any number of sparse matrices after the dense one."""
        return cls(dense, sparse.hstack([sparse.csr_array((len(dense), 0)), *dummies], format="csr"))

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.dense.shape[1] + self.dummies.shape[1]

    def times(self, coefficients: Array) -> Array:
        """Multiply a vector or a matrix."""
        first, rest = np.split(coefficients, [self.dense.shape[1]])
        return np.asarray(self.dense @ first + self.dummies @ rest)

    def sums(self, by_row: Array) -> Array:
        """Multiply a vector or a matrix by the transpose."""
        return np.concatenate([self.dense.T @ by_row, self.dummies.T @ by_row])

    def symbolic(self, vector: ca.SX, transposed: bool = False) -> ca.SX:
        """Return `times`, or `sums`, of CasADi's symbols."""
        matrix = sparse.hstack([sparse.csr_array(self.dense), self.dummies])
        return Linear("", matrix.T if transposed else matrix).symbolic(vector, ca.SX())


class CrossProduct:
    """The entries of left' diag(weights) right that can be non-zero. Of a symmetric one, the upper triangle's."""

    def __init__(self, left: Columns, right: Columns, symmetric: bool = False) -> None:
        self._left, self._right, self._weights = left, right, np.zeros(len(left.dense))
        first, second = sparse.coo_array(left.dummies), sparse.coo_array(right.dummies)
        weighted = Matrix(second.shape, second.row, second.col, lambda: second.data * self._weights[second.row])
        self._of_dummies = (Matrix(first.shape, first.row, first.col, first.data).T @ weighted).compressed()
        down, across = left.dense.shape[1], right.dense.shape[1]
        blocks: list[Any] = [
            np.indices((left.width, across)),
            np.meshgrid(np.arange(down), np.arange(across, right.width)),
            (self._of_dummies.rows + down, self._of_dummies.columns + across),
        ]
        rows, columns = (stacked([block[axis] for block in blocks], int) for axis in (0, 1))
        self._kept = rows <= columns if symmetric else slice(None)
        self.rows, self.columns = rows[self._kept], columns[self._kept]

    def values(self, weights: Array) -> Array:
        """Return the value at each of `rows` and `columns`."""
        left, right, self._weights = self._left, self._right, weights
        blocks = [
            left.sums(weights[:, None] * right.dense),
            right.dummies.T @ (weights[:, None] * left.dense),
            self._of_dummies.values(),
        ]
        return stacked(blocks)[self._kept]
