"""An atom is a function that supplies its own sparse derivatives, and a symbolic definition to check them against."""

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
    """A function y = A(u) with hand-written sparse derivatives, for what is too large to write in CasADi's symbols.

    Subclass it, use it by `program.apply(atom, inputs, names)`, and test it by `program.check_derivatives()`.

    `u` is one flat array of all the inputs, and `y` one of all the outputs, both in the program's own units. A pattern
    is a pair of integer arrays, `(rows, columns)`, that never changes. The matching method returns one value for each
    of its entries, in the same order, which can be any order.

    Attributes:
        name: The function's name in the printed program.
        input_sizes: The length of each input vector.
        output_sizes: The length of each output vector.
        is_affine: Set it if the Jacobian is constant. It is then computed once, and the Hessian never.
        is_implicit: Set it if y has no formula, and `symbolic` returns the equations that define it.
        tolerable_violation: Set it if the solver cannot recover once the constraints that use this atom are violated
            by more than this in total. IPOPT's `theta_max_fact` is then the sum over the atoms, and at least 10.
    """

    name: str
    input_sizes: tuple[int, ...]
    output_sizes: tuple[int, ...]
    is_affine = False
    is_implicit = False
    tolerable_violation: float | None = None

    @abstractmethod
    def value(self, u: Array) -> Array:
        """Return y, of length `sum(output_sizes)`. NaN tells the solver to try a shorter step."""

    @abstractmethod
    def jacobian_pattern(self) -> Pattern:
        """Return where the Jacobian can be non-zero. Its rows are positions in y, and its columns in u."""

    @abstractmethod
    def jacobian(self, u: Array) -> Array:
        """Return dy[row] / du[column] for each entry of `jacobian_pattern`."""

    def hessian_pattern(self) -> Pattern:
        """Return where any output's Hessian can be non-zero. Every atom that is not affine needs this and `hessian`.

        Rows and columns are positions in u. List each pair once, on either side of the diagonal.
        """
        return EMPTY

    def hessian(self, u: Array, weights: Array) -> Array:
        """Return the second derivative of `weights @ y` for each entry of `hessian_pattern`, not halved or doubled."""
        return np.empty(0)

    @abstractmethod
    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return y as a column of CasADi expressions in u, for Pyomo and other solvers that need plain symbols.

        Only an implicit atom uses `y`. It returns one expression in u and y for each output, all zero at y = A(u).
        """

    @abstractmethod
    def symbolic_size(self) -> int:
        """Return roughly how many terms `symbolic` would build, so that too large an expansion can be refused."""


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
