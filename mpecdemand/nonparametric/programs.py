"""Linear programs 22 and 23, over the probabilities phi of the partition's cells. HiGHS solves them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from mpecdemand.arrays import Array
from mpecdemand.errors import SolveError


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
        slack = np.ones((rows, 1))
        constraints = [
            LinearConstraint(sparse.hstack([self.buys, slack]), lb=self.lower),
            LinearConstraint(sparse.hstack([self.buys, -slack]), ub=self.upper),
            LinearConstraint(np.append(np.ones(cells), 0), 1, 1),
        ]
        return _least(np.append(np.zeros(cells), 1), constraints)

    def extremes(self, marked: Array, slack: float) -> tuple[float, float]:
        """Return the least and the greatest probability of the marked cells, with the bands widened by `slack`."""
        constraints = [
            LinearConstraint(self.buys, self.lower - slack, self.upper + slack),
            LinearConstraint(np.ones(len(marked)), 1, 1),
        ]
        cost = marked.astype(float)
        low, high = np.clip(np.sort([_least(cost, constraints), -_least(-cost, constraints)]), 0, 1) + 0.0
        return float(low), float(high)


def _least(cost: Array, constraints: list[LinearConstraint]) -> float:
    answer = milp(cost, constraints=constraints)
    if not answer.success:
        raise SolveError(f"A linear program failed, so the bounds are unknown: {answer.message}")
    return float(answer.fun)
