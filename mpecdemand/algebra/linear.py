"""Solve a linear program with HiGHS, through SciPy."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mpecdemand.errors import SolveError
from mpecdemand.runtime.arrays import Array

Range = tuple[ArrayLike, ArrayLike]


@dataclass(frozen=True)
class LinearSolution:
    """How a linear program ended. "failed" says nothing about the program, which may well have an optimum."""

    status: Literal["optimal", "infeasible", "unbounded", "failed"]
    message: str
    x: Array | None = None

    def optimum(self, failure: str) -> Array:
        """Return the optimal point, or raise a `SolveError` that begins with `failure`."""
        if self.x is None:
            raise SolveError(f"{failure}: {self.message}")
        return self.x


def solve_linear(cost: Array, matrix: Any, rows: Range, bounds: Range, *, presolve: bool = True) -> LinearSolution:
    """Minimise cost'x, with `matrix @ x` between `rows` and x between `bounds`. Each is a (lower, upper) pair."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    # HiGHS takes a NaN in the matrix for a zero.
    if not (np.isfinite(cost).all() and np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all()):
        return LinearSolution("failed", "Some of its coefficients are not finite. Look for extreme values in the data.")
    constraints = LinearConstraint(matrix, *rows)
    answer = milp(cost, constraints=constraints, bounds=Bounds(*bounds), options={"presolve": presolve})
    if answer.status == 0:
        return LinearSolution("optimal", answer.message, answer.x)
    if answer.status == 3:
        return LinearSolution("unbounded", answer.message)
    if answer.status == 2:
        # SciPy gives this status also to a program that HiGHS refuses to read. Only the message tells them apart.
        if "infeasible" in answer.message.lower():
            return LinearSolution("infeasible", answer.message)
        remedy = "Look for extreme values in the data, or change their units."
        return LinearSolution("failed", f"Some of its numbers are missing or too large {answer.message}. {remedy}")
    # The presolve cannot always tell an unbounded program from an infeasible one.
    if presolve:
        return solve_linear(cost, matrix, rows, bounds, presolve=False)
    return LinearSolution("failed", answer.message)
