"""Sparse matrices whose pattern is fixed and whose values change.

Products and sums work out their indices once, when they are formed. Only the arithmetic is repeated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.errors import InputError
from mpecdemand.runtime.arrays import Array, ranks_within, stacked

MOST_NONZEROS = 200_000_000
# BLAS multiplies at least this many pairs in the time that a sparse product takes for one.
BLAS_SPEED, MOST_DENSE_ENTRIES = 30, 20_000_000


@dataclass(frozen=True)
class Matrix:
    """Entries in any order; repeated positions add up. `source` is the values, or a function that returns them."""

    shape: tuple[int, int]
    rows: Array
    columns: Array
    source: Array | Callable[[], Array]

    @classmethod
    def diagonal(cls, values: Array, width: int | None = None, offset: int = 0) -> "Matrix":
        """Return a constant diagonal matrix, placed from column `offset` of `width`."""
        index = np.arange(len(values))
        return cls((len(values), len(values) if width is None else width), index, offset + index, values)

    @property
    def is_constant(self) -> bool:
        """Whether the values never change."""
        return not callable(self.source)

    @property
    def T(self) -> "Matrix":
        """The transpose."""
        return Matrix(self.shape[::-1], self.columns, self.rows, self.source)

    def values(self) -> Array:
        """Return the current values."""
        return self.source() if callable(self.source) else self.source

    def to_scipy(self) -> sparse.csr_array:
        """Return the current matrix."""
        return sparse.csr_array((self.values(), (self.rows, self.columns)), shape=self.shape)

    def left_product(self, vector: Array) -> Array:
        """Return vector' M."""
        return np.bincount(self.columns, self.values() * vector[self.rows], self.shape[1])

    def scaled(self, factors: Array | float) -> "Matrix":
        """Multiply the entries by constants."""
        if np.all(factors == 1):
            return self
        return replace(self, source=_derive(lambda: self.values() * factors, self))

    def row_slice(self, start: int, stop: int) -> "Matrix":
        """Return some consecutive rows."""
        if (start, stop) == (0, self.shape[0]):
            return self
        kept = np.flatnonzero((start <= self.rows) & (self.rows < stop))
        source = _derive(lambda: self.values()[kept], self)
        return Matrix((stop - start, self.shape[1]), self.rows[kept] - start, self.columns[kept], source)

    def compressed(self) -> "Matrix":
        """Add up repeated positions, and put the entries in column order."""
        keys = self.columns.astype(np.int64) * self.shape[0] + self.rows
        order = np.argsort(keys, kind="stable")
        is_first = np.diff(keys[order], prepend=-1) != 0
        first = order[is_first]
        if len(first) == len(keys):
            source = _derive(lambda: self.values()[order], self)
        else:
            slot = np.empty(len(keys), int)
            slot[order] = np.cumsum(is_first) - 1
            source = _derive(lambda: np.bincount(slot, self.values(), len(first)), self)
        return Matrix(self.shape, self.rows[first], self.columns[first], source)

    def __matmul__(self, other: "Matrix") -> "Matrix":
        shape = (self.shape[0], other.shape[1])
        if self._is_selection():
            return _selected(self, other)
        if other.T._is_selection():
            return _selected(other.T, self.T).T
        terms = np.bincount(other.rows, minlength=other.shape[0])[self.columns]
        if (bound := min(int(terms.sum()), shape[0] * shape[1])) > MOST_NONZEROS:
            raise InputError(
                f"The program's derivatives have up to {bound:,} non-zeros, above the limit of {MOST_NONZEROS:,} that "
                "fits in memory. Give each dense linear combination a variable of its own, defined by a constraint."
            )
        if terms.sum() > 2 * (len(self.rows) + len(other.rows)):
            return _library_product(self, other, int(terms.sum()))
        left = np.repeat(np.arange(len(terms)), terms)
        order = np.argsort(other.rows, kind="stable")
        right = order[np.searchsorted(other.rows[order], self.columns)[left] + ranks_within(terms)]
        source = _derive(lambda: self.values()[left] * other.values()[right], self, other)
        return Matrix(shape, self.rows[left], other.columns[right], source)

    def _is_selection(self) -> bool:
        """Whether the matrix is constant, with exactly one entry in each column, in order."""
        return self.is_constant and np.array_equal(self.columns, np.arange(self.shape[1]))


def total(shape: tuple[int, int], terms: Sequence[Matrix], row_offsets: Sequence[int] | None = None) -> Matrix:
    """Add matrices up, after moving each down by its offset."""
    offsets = [0] * len(terms) if row_offsets is None else row_offsets
    placed = [(term, offset) for term, offset in zip(terms, offsets, strict=True) if len(term.rows)]
    terms = [term for term, _ in placed]
    rows = stacked([term.rows + offset for term, offset in placed], int)
    source = terms[0].source if len(terms) == 1 else _derive(lambda: stacked([t.values() for t in terms]), *terms)
    return Matrix(shape, rows, stacked([term.columns for term in terms], int), source)


def stack(width: int, blocks: Sequence[Matrix]) -> Matrix:
    """Put matrices one below another."""
    edges = np.cumsum([0, *(block.shape[0] for block in blocks)]).tolist()
    return total((edges[-1], width), blocks, edges[:-1])


def _derive(compute: Callable[[], Array], *operands: Matrix) -> Array | Callable[[], Array]:
    """Return the `source` of a result: its values if the operands are constant, and otherwise the function."""
    return compute() if all(operand.is_constant for operand in operands) else compute


def _selected(selection: Matrix, matrix: Matrix) -> Matrix:
    """Multiply by a selection from the left, which only renumbers and scales rows."""
    factors = selection.values()
    scaled = matrix if (factors == 1).all() else matrix.scaled(factors[matrix.rows])
    return Matrix((selection.shape[0], matrix.shape[1]), selection.rows[matrix.rows], matrix.columns, scaled.source)


def _library_product(left: Matrix, right: Matrix, terms: int) -> Matrix:
    """Leave a product with long inner sums, of `terms` in all, to BLAS or SciPy. Pick its entries from the answer."""
    (m, k), n = left.shape, right.shape[1]
    # A few full rows can make most of the terms, though each matrix is sparse.
    both_dense = BLAS_SPEED * terms > m * k * n and max(m * k, k * n, m * n) <= MOST_DENSE_ENTRIES
    a, b = _Operand(left, both_dense), _Operand(right, both_dense)
    pattern = sparse.coo_array(a.filled(np.ones(len(left.rows))) @ b.filled(np.ones(len(right.rows))))
    pattern.sum_duplicates()
    rows, columns = pattern.row.astype(int), pattern.col.astype(int)

    def compute() -> Array:
        product: Any = a.current() @ b.current()
        if sparse.issparse(product):
            product.sort_indices()
        return np.asarray(product[rows, columns]).ravel() if len(rows) else np.empty(0)

    return Matrix((left.shape[0], right.shape[1]), rows, columns, _derive(compute, left, right))


class _Operand:
    """A matrix in the form that multiplies fastest: dense if it is nearly so, and otherwise compressed by rows."""

    def __init__(self, matrix: Matrix, is_dense: bool) -> None:
        self.matrix, (height, width) = matrix, matrix.shape
        self.is_dense = is_dense or 4 * len(matrix.rows) > height * width
        if self.is_dense:
            self.slots = matrix.rows.astype(np.int64) * width + matrix.columns
        else:
            self.slots = np.argsort(matrix.rows, kind="stable")
            self.layout = matrix.columns[self.slots], np.searchsorted(matrix.rows[self.slots], np.arange(height + 1))
        self.constant = self.filled(matrix.values()) if matrix.is_constant else None

    def filled(self, values: Array) -> Array | sparse.csr_array:
        shape = self.matrix.shape
        if self.is_dense:
            return np.bincount(self.slots, values, shape[0] * shape[1]).reshape(shape)
        return sparse.csr_array((values[self.slots], *self.layout), shape=shape)

    def current(self) -> Array | sparse.csr_array:
        return self.filled(self.matrix.values()) if self.constant is None else self.constant
