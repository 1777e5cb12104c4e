"""The linear algebra of a hinge's Newton steps, for problems with hundreds of fixed effects.

Most cubes lie within one effect and a few span hundreds, so their products are taken sparsely and densely in turn.
From one step to the next few inequalities start or stop binding, and only those are multiplied again.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotrf

from mpecdemand.runtime.arrays import Array

# With no more unknowns than this, the plainest algebra is the fastest.
FEW_UNKNOWNS = 40
# A row with more than this share of non-zeros is multiplied faster as a dense one.
DENSE_ROW = 0.08
# Dense rows are taken in blocks of about this many entries.
BLOCK = 2_000_000
RIDGE = 1e-11


class Gram:
    """A' diag(weights) A, for a sequence of weights that mostly repeat. `columns` is A', dense or sparse."""

    def __init__(self, columns: Any) -> None:
        self._columns = columns
        self._weights, self._product = np.zeros(columns.shape[1]), np.zeros((columns.shape[0],) * 2)

    def __call__(self, weights: Array) -> Array:
        """Return the product. The caller must not change it."""
        if len(self._product) <= FEW_UNKNOWNS and not sparse.issparse(self._columns):
            return np.asarray((self._columns * weights) @ self._columns.T)
        change = weights - self._weights
        if np.count_nonzero(change) >= np.count_nonzero(weights):
            change = weights
            self._product[:] = 0
        self._weights = weights.copy()
        self._add(change)
        return self._product

    @cached_property
    def ridge(self) -> Array:
        """What to add to the diagonal, so that a step is defined in directions that change no violated inequality.

        Among hundreds of fixed effects, a rare one's column can be so short that a common ridge would hold it still.
        """
        if len(self._product) <= FEW_UNKNOWNS:
            return np.full(len(self._product), RIDGE)
        squares = np.asarray((self._columns**2).sum(axis=1))
        return RIDGE * np.where(squares > 0, np.clip(squares, 1e-14, 1), 1)

    def _add(self, weights: Array) -> None:
        rows, size = self._rows, len(self._product)
        is_dense = np.full(len(weights), True)
        if sparse.issparse(rows):
            # A sparse product's overhead is that of so many dense multiplications.
            is_dense = (np.diff(rows.indptr) > DENSE_ROW * size) | (np.count_nonzero(weights) * size**2 < 3e7)
            if len(light := np.flatnonzero(~is_dense & (weights != 0))):
                part = rows[light]
                self._product += (sparse.csr_array(part.T) * weights[light] @ part).toarray()
        chosen, step = np.flatnonzero(is_dense & (weights != 0)), max(BLOCK // size, 1)
        for some in (chosen[first : first + step] for first in range(0, len(chosen), step)):
            block = rows[some].toarray() if sparse.issparse(rows) else rows[some]
            if len(some) > size and (weights[some] > 0).all():
                # NumPy takes half the time over a matrix's product with itself.
                block *= np.sqrt(weights[some])[:, None]
                self._product += block.T @ block
            else:
                scaled = block * weights[some, None]
                self._product = dgemm(1, scaled.T, block.T, 1, self._product.T, trans_b=True, overwrite_c=True).T

    @cached_property
    def _rows(self) -> Any:
        return sparse.csr_array(self._columns.T) if sparse.issparse(self._columns) else self._columns.T


def solve_definite(matrix: Array, right: Array) -> Array | None:
    """Solve a positive definite system for each column of `right`, or return None if rounding has made it indefinite.

    Unknowns that share no equation with one another, as effects do whose cubes lie within them, are eliminated first.
    """
    is_linked = matrix != 0
    links = is_linked.sum(axis=1)
    alone = links <= len(matrix) // 3
    if alone.any():
        alone &= (is_linked & alone).sum(axis=1) == 1
    if alone.sum() < len(matrix) // 3:
        return _by_cholesky(matrix, right)
    pivots, rest = matrix.diagonal()[alone, None], matrix[~alone]
    across = rest[:, alone]
    if not (pivots > 0).all():
        return None
    others = _by_cholesky(
        rest[:, ~alone] - across @ (across.T / pivots), right[~alone] - across @ (right[alone] / pivots)
    )
    if others is None:
        return None
    answer = np.empty_like(right)
    answer[~alone], answer[alone] = others, (right[alone] - across.T @ others) / pivots
    return answer


def _by_cholesky(matrix: Array, right: Array) -> Array | None:
    if not len(matrix):
        return right
    factor, failure = dpotrf(matrix.T, lower=True, clean=False)
    return None if failure else np.asarray(cho_solve((factor, True), right, check_finite=False))
