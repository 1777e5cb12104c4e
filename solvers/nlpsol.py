"""Run one of CasADi's NLP plugins, on a program's own derivatives or on plain symbols."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import casadi as ca
import numpy as np

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.expansion import expand
from mpecdemand.algebra.program import Program
from mpecdemand.algebra.solution import Iterate
from mpecdemand.errors import InputError, SolveError
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.progress import Progress
from mpecdemand.solvers.builds import casadi_library
from mpecdemand.solvers.callbacks import Callback, HeldError, sparsity

QUIET = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False, "calc_lam_p": False}
HISTORY = {
    "obj": "objective",
    "inf_pr": "infeasibility",
    "inf_du": "stationarity",
    "mu": "barrier",
    "d_norm": "step",
    "regularization_size": "regularisation",
    "alpha_pr": "primal_step_length",
    "alpha_du": "dual_step_length",
}


@dataclass(frozen=True)
class Problem:
    """What `casadi.nlpsol` is built from, and what it is called with. `derivatives` are options that supply them."""

    name: str
    oracle: Any
    arguments: Mapping[str, Any]
    derivatives: Mapping[str, Any] = field(default_factory=dict)
    held: HeldError = field(default_factory=HeldError)
    objective_scale: float = 1.0

    @classmethod
    def expanded(cls, program: Program) -> "Problem":
        """Return a program in plain symbols, which CasADi differentiates itself."""
        expansion = expand(program, for_solver=True)
        return cls(program.name, expansion.problem, expansion.arguments, objective_scale=program.objective_scale)


def by_callbacks(nlp: NLP, hessian: bool, warm: tuple[Array, Array] | None) -> Problem:
    """Return a problem in which CasADi calls the compiled program for values and derivatives."""
    n, m, dense, held = nlp.n, nlp.m, ca.Sparsity.dense, HeldError()
    f, g = (dense(1), lambda x, _: nlp.objective(x)), (dense(m), lambda x, _: nlp.constraints(x))
    gradient = (dense(n), lambda x, _: nlp.gradient(x))
    jacobian = (sparsity((m, n), *nlp.jacobian_pattern), lambda x, _: nlp.jacobian(x))
    point = {"x": n, "p": 0}
    derivatives: dict[str, Any] = {
        "cache": {"nlp_f": Callback("nlp_f", point, {"f": f}, held), "nlp_g": Callback("nlp_g", point, {"g": g}, held)},
        "grad_f": Callback("grad_f", point, {"f": f, "grad": gradient}, held),
        "jac_g": Callback("jac_g", point, {"g": g, "jac": jacobian}, held),
    }
    if hessian:
        second = (sparsity((n, n), *nlp.hessian_pattern), lambda x, _, sigma, lam: nlp.hessian(x, sigma[0], lam))
        derivatives["hess_lag"] = Callback("hess_lag", point | {"lam_f": 1, "lam_g": m}, {"hess": second}, held)
    arguments = {"x0": nlp.start, "lbx": nlp.lower, "ubx": nlp.upper}
    arguments |= {"lbg": nlp.constraint_lower, "ubg": nlp.constraint_upper}
    if warm is not None:
        arguments |= {"lam_x0": warm[0], "lam_g0": warm[1]}
    oracle = Callback("nlp", point, {"f": f, "g": g}, held)
    return Problem(nlp.program.name, oracle, arguments, derivatives, held, nlp.program.objective_scale)


def with_split_jacobian(problem: Problem) -> Problem:
    """Give IPOPT the Jacobian of a problem in scalar symbols, with the linear constraints differentiated apart.

    Moments are dense rows and parameters are dense columns. Together they would cost one pass for each variable.
    """
    x, g = problem.oracle["x"], problem.oracle["g"]
    curved = np.array(ca.which_depends(g, x, 2, True), bool)
    if curved.all() or not curved.any():
        return problem
    groups = [np.flatnonzero(curved), np.flatnonzero(~curved)]
    parts = ca.vertcat(*(ca.jacobian(g[rows.tolist()], x) for rows in groups))
    jacobian = parts[np.argsort(np.concatenate(groups)).tolist(), :]
    return replace(problem, derivatives={"jac_g": ca.Function("jac_g", [x, ca.SX.sym("p", 0)], [g, jacobian])})


def run(plugin: str, problem: Problem, settings: Mapping[str, Any], given: Mapping[str, Any]) -> Iterate:
    """Solve a problem. `settings` go to CasADi, and `given` are the options among them that the user wrote."""
    library = casadi_library() if plugin == "ipopt" else ""
    with Progress(f"Solving {problem.name}:") as progress, problem.held.holding():
        monitor = _monitor(problem, progress)
        try:
            options = {**QUIET, **problem.derivatives, **settings, "iteration_callback": monitor}
            solver = ca.nlpsol("solver", plugin, problem.oracle, options)
            answer = solver(**problem.arguments)
        except RuntimeError as error:
            if given and not _works(plugin, settings):
                raise options_error(library or plugin, given, _last_line(error)) from error
            raise SolveError(f"{plugin} failed on {problem.name}: {_last_line(error)}") from error
    statistics = solver.stats()
    status, reported = str(statistics.get("return_status", "")), statistics.get("iterations", {})
    if status == "Invalid_Option":
        raise options_error(library or plugin, given)
    history = {name: reported[key] for key, name in HISTORY.items() if key in reported}
    iterations = len(history["objective"]) - 1 if "objective" in history else statistics.get("iter_count", 0)
    x, multipliers = np.array(answer["x"].nonzeros()), np.array(answer["lam_g"].nonzeros())
    status = status or statistics["unified_return_status"]
    return Iterate(x, multipliers, status, max(iterations, 0), history, library)


def options_error(solver: str, given: Mapping[str, Any], reason: str = "") -> InputError:
    """Return the error for options that a solver will not take."""
    reason = f" ({reason.rstrip('.')})" if reason else ""
    remedy = "Check them against its manual."
    if given.get("linear_solver", "mumps") != "mumps":
        remedy += (
            f" This build of IPOPT may lack the linear solver {given['linear_solver']!r}: leave that option out, or"
            " give the path of its library as the option 'hsllib' or 'pardisolib'."
        )
    return InputError(f"{solver} refused the options {dict(given)}{reason}. {remedy}")


def _monitor(problem: Problem, progress: Progress) -> Callback:
    """Return the iteration callback, which shows progress and stops the solve once a callback has failed."""
    iterations, n, m = count(), len(problem.arguments["x0"]), len(problem.arguments["lbg"])

    def report(x: Array, f: Array, *_: Array) -> float:
        progress.show(f"iteration {next(iterations)}, objective {f[0] * problem.objective_scale:.8g}")
        return 0

    inputs = {"x": n, "f": 1, "g": m, "lam_x": n, "lam_g": m, "lam_p": 0}
    return Callback("monitor", inputs, {"stop": (ca.Sparsity.dense(1), report)}, problem.held, on_error=1)


def _works(plugin: str, settings: Mapping[str, Any]) -> bool:
    """Whether a trivial problem runs with these settings. CasADi's errors do not say if an option was at fault."""
    x = ca.SX.sym("x")
    try:
        ca.nlpsol("trial", plugin, {"x": x, "f": x**2, "g": x}, {**QUIET, **settings})(lbg=-1, ubg=1)
    except RuntimeError:
        return False
    return True


def _last_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[-1].split(": ", 1)[-1]
