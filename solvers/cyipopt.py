"""IPOPT through cyipopt, which can be linked against other builds and linear solvers."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.solution import Iterate
from mpecdemand.errors import require_extra
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.progress import Progress
from mpecdemand.solvers.builds import cyipopt_library
from mpecdemand.solvers.callbacks import HeldError
from mpecdemand.solvers.nlpsol import HISTORY, options_error
from mpecdemand.solvers.options import IpoptBase, warm_multipliers

# IPOPT's return codes, under the names that the other solvers report.
STATUSES = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small",
    4: "Diverging_Iterates",
    5: "User_Requested_Stop",
    6: "Feasible_Point_Found",
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -4: "Maximum_CpuTime_Exceeded",
    -5: "Maximum_WallTime_Exceeded",
    -10: "Not_Enough_Degrees_Of_Freedom",
    -11: "Invalid_Problem_Definition",
    -12: "Invalid_Option",
    -13: "Invalid_Number_Detected",
    -102: "Insufficient_Memory",
}
REPORTED = ("obj", "inf_pr", "inf_du", "mu", "d_norm", "regularization_size", "alpha_du", "alpha_pr")


@dataclass(frozen=True, kw_only=True, repr=False)
class CyIpopt(IpoptBase):
    """IPOPT through cyipopt, with the same closed-form derivatives as `Ipopt()`.

    A process runs one build of IPOPT, the first that it loads. To use cyipopt's, make this solver before any other fit.

    Args:
        hessian: "exact", or "quasi-newton" for IPOPT's limited-memory approximation.
        options: IPOPT's own options, such as `{"linear_solver": "ma57"}` where cyipopt's build has it.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        _cyipopt()

    def iterate(self, nlp: NLP) -> Iterate:
        """Run IPOPT from `nlp.start`, and return where it stopped."""
        library = _library()
        held, warm = HeldError(), warm_multipliers(nlp)
        starts: dict[str, Any] = {}
        if warm is not None:
            starts = {"lagrange": warm[1], "zl": np.maximum(-warm[0], 0), "zu": np.maximum(warm[0], 0)}
            # cyipopt 1.5 compares these with [], which an array does not allow.
            starts = {name: values.tolist() for name, values in starts.items()}
        with Progress(f"Solving {nlp.program.name}:") as progress, held.holding():
            callbacks = (_WithHessian if self.uses_hessian else _Callbacks)(nlp, held, progress)
            bounds = (nlp.lower, nlp.upper, nlp.constraint_lower, nlp.constraint_upper)
            problem = _cyipopt().Problem(nlp.n, nlp.m, callbacks, *bounds)
            self._configure(problem, self.settings(nlp.program, warm is not None))
            x, answer = problem.solve(nlp.start, **starts)
        status = STATUSES.get(answer["status"], "Internal_Error")
        if status == "Invalid_Option":
            raise options_error(library or "ipopt", self.options)
        history = {name: callbacks.history[key] for key, name in HISTORY.items()}
        return Iterate(x, answer["mult_g"], status, max(len(history["objective"]) - 1, 0), history, library)

    def _configure(self, problem: Any, settings: dict[str, Any]) -> None:
        """Set the options. cyipopt refuses an int for a real-valued option, so a refused int is tried as a float."""
        for name, value in settings.items():
            accepted = _add(problem, name, value) or (isinstance(value, int) and _add(problem, name, float(value)))
            # A default may name a linear solver that this build lacks.
            if not accepted and name in self.options:
                raise options_error(_library() or "ipopt", {name: value})


def _cyipopt() -> Any:
    return require_extra("cyipopt", "CyIpopt", "conda install -c conda-forge cyipopt")


def _library() -> str:
    return cyipopt_library(inspect.getfile(_cyipopt().Problem))


def _add(problem: Any, name: str, value: Any) -> bool:
    try:
        problem.add_option(name, value)
    except (TypeError, OverflowError):
        return False
    return True


class _Callbacks:
    """The methods that cyipopt looks for."""

    def __init__(self, nlp: NLP, held: HeldError, progress: Progress) -> None:
        self.nlp, self.held, self.progress = nlp, held, progress
        self.history: dict[str, list[float]] = {key: [] for key in REPORTED}

    def objective(self, x: Array) -> float:
        return self._guarded((), self.nlp.objective, x)

    def gradient(self, x: Array) -> Array:
        return self._guarded(self.nlp.n, self.nlp.gradient, x)

    def constraints(self, x: Array) -> Array:
        return self._guarded(self.nlp.m, self.nlp.constraints, x)

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self.nlp.jacobian_pattern

    def jacobian(self, x: Array) -> Array:
        return self._guarded(len(self.nlp.jacobian_pattern[0]), self.nlp.jacobian, x)

    def intermediate(self, _mode: int, iteration: int, *values: float) -> bool:
        for key, value in zip(REPORTED, values, strict=False):
            self.history[key].append(value)
        objective = values[0] * self.nlp.program.objective_scale
        self.held.guard(self.progress.show, f"iteration {iteration}, objective {objective:.8g}")
        return self.held.error is None

    def _guarded(self, shape: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        values = self.held.guard(function, *arguments)
        return np.full(shape, np.nan) if values is None else values


class _WithHessian(_Callbacks):
    def hessianstructure(self) -> tuple[Array, Array]:
        """cyipopt takes the lower triangle."""
        rows, columns = self.nlp.hessian_pattern
        return columns, rows

    def hessian(self, x: Array, multipliers: Array, sigma: float) -> Array:
        return self._guarded(len(self.nlp.hessian_pattern[0]), self.nlp.hessian, x, sigma, multipliers)
