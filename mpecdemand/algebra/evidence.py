"""The record of one solve: its size, its cost, and the checks that decide whether it converged."""

from dataclasses import dataclass

TOLERANCE = 1e-6
CURVATURE_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Evidence:
    """The record of one solve. The checks are computed from the program, after the solver has stopped.

    Attributes:
        program: The program's name, or the accelerator's.
        status: The solver's own word on how it ended.
        infeasibility: The largest violation of a constraint or bound.
        stationarity: The largest violation of the first-order conditions.
        library: The file of the IPOPT that ran, a library or an executable. Empty where that is not known.
        curvature: The least second derivative along the active constraints, which is negative at a saddle or a
            maximum. None where it was not computed.
        is_accelerator: Marks the time spent in a specialised method that supplied starts or ran repeated solves. No
            convergence rests on such a record, and its counts and residuals are zero.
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
    curvature: float | None = None
    is_accelerator: bool = False

    @classmethod
    def of_accelerator(cls, name: str, seconds: float) -> "Evidence":
        """Return the record of a specialised method that ran for this long."""
        return cls(name, "accelerator", 0, 0.0, 0.0, 0.0, 0, 0, 0, 0, 0.0, 0.0, seconds, is_accelerator=True)

    @property
    def is_stationary(self) -> bool:
        """Whether the point is feasible and meets the first-order conditions."""
        return bool(self.infeasibility <= TOLERANCE and self.stationarity <= TOLERANCE)

    @property
    def converged(self) -> bool:
        """Whether the point is stationary, and is not known to be a saddle or a maximum."""
        return self.is_stationary and (self.curvature is None or self.curvature >= -CURVATURE_TOLERANCE)

    @property
    def reason(self) -> str:
        """Why the solve stopped, in the solver's words unless it stopped at a saddle or a maximum."""
        return "a saddle or a maximum, not a minimum" if self.is_stationary and not self.converged else self.status
