"""An atom is a function that brings its own sparse derivatives, and a symbolic definition to hold them to."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from mpecdemand.runtime.arrays import Array

Pattern = tuple[Array, Array]
EMPTY: Pattern = (np.empty(0, int), np.empty(0, int))


class Atom(ABC):
    """y = A(u), where u stacks the atom's inputs and y its outputs.

    A pattern gives the rows and columns of the values that the matching method returns, in any order. The Hessian's
    lists each pair of inputs once, on either side of the diagonal.
    """

    name: str
    input_sizes: tuple[int, ...]
    output_sizes: tuple[int, ...]
    is_affine = False
    is_implicit = False
    tolerable_violation: float | None = None

    @abstractmethod
    def value(self, u: Array) -> Array:
        """Return y. NaN tells the solver to try a shorter step."""

    @abstractmethod
    def jacobian_pattern(self) -> Pattern:
        """Return where the Jacobian can be non-zero."""

    @abstractmethod
    def jacobian(self, u: Array) -> Array:
        """Return the Jacobian's values."""

    def hessian_pattern(self) -> Pattern:
        """Return where the Hessian can be non-zero."""
        return EMPTY

    def hessian(self, u: Array, weights: Array) -> Array:
        """Return the values of the Hessian of weights'y."""
        return np.empty(0)

    @abstractmethod
    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return y in plain CasADi. An implicit atom returns equations in u and y that are zero at its value."""

    @abstractmethod
    def symbolic_size(self) -> int:
        """Return roughly how many terms `symbolic` would build."""


class Linear(Atom):
    """y = M u for a constant matrix, dense or sparse, which never enters automatic differentiation."""

    is_affine = True

    def __init__(self, name: str, matrix: Any) -> None:
        self.name = name
        self.matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix, float)
        self.output_sizes, self.input_sizes = self.matrix.shape[:1], self.matrix.shape[1:]

    @cached_property
    def _entries(self) -> sparse.coo_array:
        return sparse.coo_array(self.matrix)

    def value(self, u: Array) -> Array:
        """Return y."""
        return self.matrix @ u

    def jacobian_pattern(self) -> Pattern:
        """Return where the matrix is non-zero."""
        return self._entries.row, self._entries.col

    def jacobian(self, u: Array) -> Array:
        """Return the matrix's values."""
        return self._entries.data.astype(float, copy=False)

    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return M u."""
        columns = sparse.csc_array(self.matrix)
        columns.sum_duplicates()
        sparsity = ca.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
        return ca.mtimes(ca.DM(sparsity, columns.data.astype(float)), u)

    def symbolic_size(self) -> int:
        """Return the number of non-zeros."""
        return int(self._entries.nnz)
