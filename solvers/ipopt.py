"""The IPOPT that ships inside CasADi."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from itertools import count
from typing import Any

import casadi as ca
import numpy as np

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.expansion import Expansion, expand
from mpecdemand.algebra.solution import Iterate
from mpecdemand.arrays import Array
from mpecdemand.errors import InputError, require_choice
from mpecdemand.progress import Progress
from mpecdemand.solvers.base import Solver
from mpecdemand.solvers.callbacks import Callback, Watch, sparsity
from mpecdemand.solvers.options import ipopt_options, warm_multipliers

QUIET = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False, "calc_lam_p": False}


@dataclass(frozen=True)
class Ipopt(Solver):
    """IPOPT with MUMPS, and exact sparse first and second derivatives.

    Args:
        derivatives: "atoms" uses the closed forms. "symbolic" expands the atoms and leaves everything to CasADi's
            automatic differentiation, which suits small problems only.
        options: IPOPT's own options, such as `{"max_iter": 100, "print_level": 5}`.
    """

    _: KW_ONLY
    derivatives: str = "atoms"
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("derivatives", self.derivatives, ["atoms", "symbolic"])

    def iterate(self, nlp: NLP) -> Iterate:
        """Run IPOPT from `nlp.start`, and return where it stopped."""
        watch = Watch()
        problem: NLP | Expansion = nlp
        derivatives: dict[str, Any]
        if self.derivatives == "symbolic":
            problem = expansion = expand(nlp)
            oracle, derivatives = {"x": expansion.x, "f": expansion.f, "g": expansion.g}, {}
        else:
            oracle, derivatives = _callbacks(nlp, watch)
        warm = warm_multipliers(nlp) if problem is nlp else None
        with Progress(f"Solving {nlp.program.name}:") as progress:
            monitor = _monitor(len(problem.start), len(problem.constraint_lower), progress, watch)
            settings = {"ipopt": ipopt_options(self.options, warm is not None), "iteration_callback": monitor}
            try:
                solver = ca.nlpsol("solver", "ipopt", oracle, QUIET | {"no_nlp_grad": True} | derivatives | settings)
            except RuntimeError as error:
                if not self.options:
                    raise
                raise InputError(f"IPOPT refused the options {dict(self.options)}: {_last_line(error)}") from error
            with watch.holding():
                x, multipliers = _run(solver, problem, warm)
        statistics = solver.stats()
        status, history = statistics["return_status"], statistics.get("iterations", {})
        if status == "Invalid_Option":
            raise InputError(f"IPOPT refused the options {dict(self.options)}. Check them against its manual.")
        return Iterate(x[: nlp.n], multipliers[: nlp.m], status, max(len(history.get("obj", [])) - 1, 0), history)


def _callbacks(nlp: NLP, watch: Watch) -> tuple[Callback, dict[str, Any]]:
    """Return the problem, and the options that hand IPOPT its derivatives."""
    n, m, dense = nlp.n, nlp.m, ca.Sparsity.dense
    f, g = (dense(1), lambda x, _: nlp.objective(x)), (dense(m), lambda x, _: nlp.constraints(x))
    gradient = (dense(n), lambda x, _: nlp.gradient(x))
    jacobian = (sparsity((m, n), *nlp.jacobian_pattern), lambda x, _: nlp.jacobian(x))
    hessian = (sparsity((n, n), *nlp.hessian_pattern), lambda x, _, sigma, lam: nlp.hessian(x, sigma[0], lam))
    point = {"x": n, "p": 0}
    return Callback("nlp", point, {"f": f, "g": g}, watch), {
        "cache": {name: Callback(name, point, {name[-1]: part}, watch) for name, part in (("nlp_f", f), ("nlp_g", g))},
        "grad_f": Callback("grad_f", point, {"f": f, "grad": gradient}, watch),
        "jac_g": Callback("jac_g", point, {"g": g, "jac": jacobian}, watch),
        "hess_lag": Callback("hess_lag", point | {"lam_f": 1, "lam_g": m}, {"hess": hessian}, watch),
    }


def _monitor(n: int, m: int, progress: Progress, watch: Watch) -> Callback:
    """Return the iteration callback, which shows progress and stops the solve once the watch holds an error."""
    iterations = count()

    def report(x: Array, f: Array, *_: Array) -> float:
        progress.show(f"iteration {next(iterations)}, objective {f[0]:.8g}")
        return 0

    inputs = {"x": n, "f": 1, "g": m, "lam_x": n, "lam_g": m, "lam_p": 0}
    return Callback("monitor", inputs, {"stop": (ca.Sparsity.dense(1), report)}, watch, on_error=1)


def _run(solver: ca.Function, problem: NLP | Expansion, warm: tuple[Array, Array] | None) -> tuple[Array, Array]:
    inputs = {"x0": problem.start, "lbx": problem.lower, "ubx": problem.upper}
    inputs |= {"lbg": problem.constraint_lower, "ubg": problem.constraint_upper}
    if warm is not None:
        inputs |= {"lam_x0": warm[0], "lam_g0": warm[1]}
    try:
        answer = solver(**inputs)
    except RuntimeError as error:
        raise InputError(f"IPOPT refused the problem or its options: {_last_line(error)}") from error
    return np.array(answer["x"].nonzeros()), np.array(answer["lam_g"].nonzeros())


def _last_line(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].split(": ", 1)[-1]
