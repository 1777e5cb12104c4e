"""The sparse Hessian of a sum over markets, in u = (theta, delta).

It is an arrow matrix: each market's delta has second derivatives only with itself and with theta.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mpecdemand.algebra.atom import Pattern
from mpecdemand.runtime.arrays import Array, stacked


def market_inputs(rows: Array, parameters: int) -> Array:
    """Return the positions in u of each market's (delta, theta), given the (M, J) rows of M markets."""
    return np.hstack([parameters + rows, np.tile(np.arange(parameters), (len(rows), 1))])


class ArrowHessian:
    """The entries in order: those that involve delta, market by market, and then theta's own triangle.

    Each of `batches` holds the (M, J) rows of markets with equally many products.
    """

    def __init__(self, batches: Sequence[Array], parameters: int) -> None:
        self.batches, self.parameters = batches, parameters

    def pattern(self) -> Pattern:
        """Return the row and the column of each entry."""
        rows, columns = [], []
        for batch in self.batches:
            inputs = market_inputs(batch, self.parameters)
            down, across = self._delta_entries[batch.shape[1]]
            rows.append(inputs[:, down])
            columns.append(inputs[:, across])
        down, across = np.triu_indices(self.parameters)
        return stacked([*rows, down]), stacked([*columns, across])

    def split(self, hessians: Array) -> tuple[Array, Array]:
        """From markets' dense Hessians in (delta, theta), take each one's entries in delta, and their sum in theta."""
        products = hessians.shape[1] - self.parameters
        down, across = self._delta_entries[products]
        return hessians[:, down, across], hessians[:, products:, products:].sum(axis=0)

    def zeros(self) -> list[Array]:
        """Return zeros for each batch's entries in delta."""
        return [np.zeros((len(batch), len(self._delta_entries[batch.shape[1]][0]))) for batch in self.batches]

    def values(self, in_delta: Sequence[Array], in_theta: Sequence[Array]) -> Array:
        """Join the two parts that `split` returns, in the order of `pattern`."""
        return stacked([*in_delta, np.sum(in_theta, axis=0)[np.triu_indices(self.parameters)]])

    @cached_property
    def _delta_entries(self) -> dict[int, tuple[Array, ...]]:
        """By number of products, the upper triangle's entries in the rows of delta."""
        sizes = {batch.shape[1] for batch in self.batches}
        return {size: np.triu_indices(size, m=size + self.parameters) for size in sizes}
