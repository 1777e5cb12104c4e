"""Linear programs 22 and 23, over the probabilities phi of the partition's cells. HiGHS solves them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpecdemand.algebra.linear import Range, solve_linear
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Distributions:
    """The phi >= 0 that sum to one and have lower <= buys @ phi <= upper. Program 22 has lower = upper.

    `buys` marks the cells that buy each row's product in that row's market.
    """

    buys: sparse.csr_array
    lower: Array
    upper: Array

    def violation(self) -> float:
        """Return the least amount by which every band must widen for some distribution to fit."""
        rows, cells = self.buys.shape
        slack, total = np.ones((rows, 1)), sparse.csr_array(np.ones((1, cells)))
        matrix = sparse.block_array([[self.buys, slack], [self.buys, -slack], [total, None]])
        lower = np.concatenate([self.lower, np.full(rows, -np.inf), [1]])
        upper = np.concatenate([np.full(rows, np.inf), self.upper, [1]])
        return _least(np.append(np.zeros(cells), 1), matrix, (lower, upper))

    def extremes(self, marked: Array, slack: float) -> tuple[float, float]:
        """Return the least and the greatest probability of the marked cells, with the bands widened by `slack`."""
        matrix = sparse.vstack([self.buys, sparse.csr_array(np.ones((1, len(marked))))])
        rows = np.append(self.lower - slack, 1), np.append(self.upper + slack, 1)
        cost = marked.astype(float)
        low, high = np.clip(np.sort([_least(cost, matrix, rows), -_least(-cost, matrix, rows)]), 0, 1) + 0.0
        return float(low), float(high)


def _least(cost: Array, matrix: sparse.sparray, rows: Range) -> float:
    answer = solve_linear(cost, matrix, rows, (0, np.inf))
    return float(cost @ answer.optimum("A linear program failed, so the bounds are unknown"))
