"""The record of one solve: its size, its cost, and the residuals that decide whether it converged."""

from dataclasses import dataclass

TOLERANCE = 1e-6


@dataclass(frozen=True)
class Evidence:
    """`status` is the solver's own word. The residuals are computed from the program, after the solver has stopped.

    `library` is the file of the IPOPT that ran, a library or an executable. It is empty where that is not known.
    """

    program: str
    status: str
    iterations: int
    objective: float
    infeasibility: float
    stationarity: float
    variables: int
    constraints: int
    jacobian_nonzeros: int
    hessian_nonzeros: int
    building_seconds: float
    derivative_seconds: float
    solver_seconds: float
    library: str = ""

    @property
    def converged(self) -> bool:
        """Whether both residuals are within the tolerance."""
        return bool(self.infeasibility <= TOLERANCE and self.stationarity <= TOLERANCE)
