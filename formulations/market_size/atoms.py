"""The atoms of the inequalities: the inverse shares at several outside shares, and the supremum over those."""

import casadi as ca
import numpy as np
from scipy import sparse

from mpecdemand.algebra.atom import Atom, Linear, Pattern
from mpecdemand.demand.share_atoms import InverseShares
from mpecdemand.errors import SolveError
from mpecdemand.formulations.market_size.inequalities import Inequalities
from mpecdemand.runtime.arrays import Array


class SharedInverse(InverseShares):
    """The inverse shares along the curve. Every solve and every search shares the inversions."""

    def __init__(self, inequalities: Inequalities) -> None:
        super().__init__(inequalities.curve.system, len(inequalities.model.theta), inequalities.curve.shares)
        self.inequalities, self._inverses = inequalities, [None] * len(self.system.chunks)

    def _solve(self, theta: Array) -> tuple[Array, Array]:
        shape = self.output_sizes[0], len(theta)
        try:
            support = self.inequalities.support_at(theta)
        except SolveError:
            return np.full(shape[0], np.nan), np.full(shape, np.nan)
        return support.delta.ravel(), support.delta_slopes.reshape(shape)


class Supremum(Atom):
    """Mean utilities at the curve's nodes -> the largest v'delta along it. It is piecewise linear."""

    name = "supremum"

    def __init__(self, V: sparse.csr_array, nodes: int) -> None:
        self.nodes, self._entries = nodes, sparse.coo_array(V)
        self.output_sizes, self.input_sizes = self._entries.shape[:1], (self._entries.shape[1] * self.nodes,)

    def value(self, u: Array) -> Array:
        """Return the suprema."""
        return self._along(u).max(axis=1)

    def jacobian_pattern(self) -> Pattern:
        """Return every node of every row that a direction weighs."""
        columns = self._entries.col[:, None] * self.nodes + np.arange(self.nodes)
        return np.repeat(self._entries.row, self.nodes), columns.ravel()

    def jacobian(self, u: Array) -> Array:
        """Return the derivatives at the outside share that attains each supremum."""
        attains = self._along(u).argmax(axis=1)[self._entries.row, None] == np.arange(self.nodes)
        return (self._entries.data[:, None] * attains).ravel()

    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return the suprema."""
        V = Linear("V", self._entries)
        largest, *others = (V.symbolic(u[node :: self.nodes], y) for node in range(self.nodes))
        for other in others:
            largest = ca.fmax(largest, other)
        return largest

    def symbolic_size(self) -> int:
        """Return the number of products in the directions."""
        return self._entries.nnz * self.nodes

    def _along(self, u: Array) -> Array:
        return self._entries @ u.reshape(-1, self.nodes)
