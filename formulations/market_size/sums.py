"""Sums over each moment's cells of a weight times some columns, which take most of the time of a tangent."""

import numpy as np
from scipy import sparse

from mpecdemand.formulations.market_size.directions import Moments
from mpecdemand.runtime.arrays import Array

# SciPy multiplies a sparse matrix by this many vectors faster singly than together.
FEW_COLUMNS = 3
# With fewer multiplications than this, leaving out the zeros saves less than it costs.
WORTH_PACKING = 1_000_000


def weighted_sums(G: sparse.csr_array, weights: Array, columns: Array) -> Array:
    """Return G diag(weights) columns."""
    if 0 < columns.shape[1] <= FEW_COLUMNS:
        return np.array([G @ (weights * column) for column in columns.T]).T
    return G @ (weights[:, None] * columns)


class WeightedSums:
    """The same for fixed columns, which are mostly zero: a difference of two products has two of the fixed effects.

    The directions that have the same number of other columns are multiplied together, each with only those.
    """

    def __init__(self, moments: Moments, columns: Array) -> None:
        self.G, self.columns = moments.G, columns
        self.parts: list[tuple[Array, Array, sparse.csr_array, Array, Array]] = []
        if self.G.nnz * columns.shape[1] < WORTH_PACKING:
            return
        of_moment, of_cell = moments.labels.codes[0], np.empty(len(columns), int)
        of_cell[self.G.indices] = np.repeat(of_moment, np.diff(self.G.indptr))
        used = np.zeros((of_moment.max() + 1, columns.shape[1]), bool)
        np.logical_or.at(used, of_cell, columns != 0)
        widths, order = used.sum(axis=1), np.argsort(~used, axis=1, kind="stable")
        for width in np.unique(widths[widths > 0]):
            rows, cells = np.flatnonzero(widths[of_moment] == width), np.flatnonzero(widths[of_cell] == width)
            packed = np.take_along_axis(columns[cells], order[of_cell[cells], :width], axis=1)
            self.parts.append((rows[:, None], order[of_moment[rows], :width], self.G[rows][:, cells], cells, packed))

    def __call__(self, weights: Array) -> Array:
        """Return G diag(weights) columns."""
        if not self.parts:
            return weighted_sums(self.G, weights, self.columns)
        sums = np.zeros((self.G.shape[0], self.columns.shape[1]), order="F")
        for rows, places, G, cells, packed in self.parts:
            sums[rows, places] = weighted_sums(G, weights[cells], packed)
        return sums
