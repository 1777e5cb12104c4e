"""IPOPT through Pyomo: by an `ipopt` executable, or else by CasADi's IPOPT on the `.nl` file that Pyomo writes."""

import re
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from io import StringIO
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import casadi as ca
import numpy as np

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.expansion import expand, require_expandable
from mpecdemand.algebra.program import Program
from mpecdemand.algebra.solution import Iterate, Solution
from mpecdemand.algebra.translation import require_pyomo, translate
from mpecdemand.errors import InputError, SolveError, require_type
from mpecdemand.runtime.interrupts import interruptible
from mpecdemand.solvers.nlpsol import Problem, options_error, run, with_split_jacobian
from mpecdemand.solvers.options import SUCCESSES, IpoptBase

# A line of IPOPT's log: the iteration, the objective, and the primal and dual infeasibility.
LOGGED = re.compile(r"^ *\d+r? *(-?\d\.\d+e[+-]\d+) +(\d\.\d+e[+-]\d+) +(\d\.\d+e[+-]\d+) ", re.MULTILINE)
COUNTED = re.compile(r"^Number of Iterations\.*: *(\d+)", re.MULTILINE)
EXIT = re.compile(r"^EXIT: (.*)", re.MULTILINE)
COMPLAINT = re.compile(r"(?:Exception message: |(?=Unknown keyword))(.*)")
# The `print_level` from which the log counts the iterations, and that from which it lists them.
LEVEL_THAT_COUNTS, LEVEL_THAT_LISTS = 3, 5


@dataclass(frozen=True)
class _Report:
    """How a solve of a Pyomo model went. Its variables hold the point, and `multipliers` are keyed by constraint."""

    status: str
    iterations: int
    history: Mapping[str, list[float]]
    multipliers: Mapping[Any, float]
    library: str


@dataclass(frozen=True, kw_only=True, repr=False)
class Pyomo(IpoptBase):
    """Translate the program into Pyomo, and solve that with IPOPT. It suits small problems only.

    Args:
        executable: The path of an `ipopt` executable. By default it is the one on the PATH, and if there is none, the
            IPOPT inside CasADi solves the `.nl` file that Pyomo writes. False always does the latter.
        hessian: "exact", or "quasi-newton" for IPOPT's limited-memory approximation.
        options: IPOPT's own options, such as `{"max_iter": 100}`.
    """

    executable: str | Path | bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_type("executable", self.executable, str | bytes | PathLike | bool, "a file's path, True or False")
        require_pyomo()
        if not isinstance(self.executable, bool) and self._executable() is None:
            raise InputError(f"There is no executable at '{self.executable}'. Leave it out to use CasADi's IPOPT.")

    def admit(self, program: Program) -> None:
        """Refuse a program that is too large to expand."""
        require_expandable(program)

    def solve(self, program: Program) -> Solution:
        """Solve a program, and check the answer's residuals.

        An executable can get the derivatives of nested named expressions slightly wrong, and report success at the
        wrong point. If the check says so, CasADi's IPOPT solves the model instead.
        """
        solution = super().solve(program)
        if not solution.converged and solution.evidence.status in SUCCESSES and self._executable() is not None:
            return replace(self, executable=False).solve(program)
        return solution

    def iterate(self, nlp: NLP) -> Iterate:
        """Run IPOPT from `nlp.start`, and return where it stopped."""
        translation = translate(expand(nlp.program, for_solver=True))
        report = self._run(translation.model, nlp.program)
        x = np.array([variable.value for variable in translation.variables], float)
        multipliers = np.array([report.multipliers.get(constraint, 0.0) for constraint in translation.constraints])
        end = Iterate(x, multipliers, report.status, report.iterations, report.history, report.library)
        return end.first(nlp.n, nlp.m)

    def solve_model(self, model: Any) -> None:
        """Solve a Pyomo model, such as an edited `program.to_pyomo()`, and leave the answer in its variables.

        Such a model has no program to be checked against, so anything but IPOPT's full success is a `SolveError`.
        For the same reason an executable is used only if its path was given.
        """
        pyomo = require_pyomo()
        if not isinstance(model, pyomo.Block):
            raise InputError(f"solve_model takes a Pyomo model, such as program.to_pyomo(), not {type(model)}.")
        if any(not v.fixed and not v.is_continuous() for v in model.component_data_objects(pyomo.Var)):
            raise InputError("IPOPT takes continuous variables only. Fix the others, or use another Pyomo solver.")
        solver = replace(self, executable=False) if self.executable is True else self
        if (status := solver._run(model, None).status) not in SUCCESSES:
            raise SolveError(f"IPOPT did not solve {model.name}: {status}. The variables hold its last point.")

    def _executable(self) -> str | None:
        return shutil.which("ipopt" if self.executable is True else self.executable) if self.executable else None

    def _run(self, model: Any, program: Program | None) -> _Report:
        with interruptible(), TemporaryDirectory() as folder:
            if (executable := self._executable()) is not None:
                return self._by_executable(model, executable, Path(folder), program)
            return self._by_casadi(model, Path(folder) / "program.nl", program)

    def _by_casadi(self, model: Any, file: Path, program: Program | None) -> _Report:
        from pyomo.repn.plugins.nl_writer import NLWriter

        with file.open("w", newline="") as stream:
            written = NLWriter().write(model, stream, linear_presolve=False, scale_model=False)
        read = ca.NlpBuilder()
        try:
            read.import_nl(str(file))
        except RuntimeError as error:
            raise InputError(
                f"CasADi cannot read {model.name} as Pyomo wrote it, which happens with suffixes and unusual "
                "functions. Give Pyomo(executable=...) the path of an `ipopt` executable."
            ) from error
        x = ca.SX.sym("x", len(read.x))
        f, g = ca.Function("read", [ca.vertcat(*read.x)], [read.f, ca.vertcat(ca.MX(0, 1), *read.g)])(x)
        arguments = {"x0": read.x_init, "lbx": read.x_lb, "ubx": read.x_ub, "lbg": read.g_lb, "ubg": read.g_ub}
        objective_scale = 1.0 if program is None else program.objective_scale
        problem = Problem(model.name, {"x": x, "f": f, "g": g}, arguments, objective_scale=objective_scale)
        end = run(
            "ipopt", with_split_jacobian(problem), {"ipopt": self.settings(program), "no_nlp_grad": True}, self.options
        )
        for variable, value in zip(written.variables, end.x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        multipliers = dict(zip(written.constraints, end.multipliers, strict=True))
        return _Report(end.status, end.iterations, end.history, multipliers, end.library)

    def _by_executable(self, model: Any, executable: str, folder: Path, program: Program | None) -> _Report:
        pyomo = require_pyomo()
        lacks_dual = model.component("dual") is None
        if lacks_dual:
            model.dual = pyomo.Suffix(direction=pyomo.Suffix.IMPORT)
        try:
            results, log = self._call(model, executable, folder, program)
            answered = _has_answered(results)
            if answered and len(results.solution):
                # Pyomo loads no point from a failed solve, and warns of an unfinished one. Our own check decides.
                results.solver.status = pyomo.SolverStatus.ok
                model.solutions.load_from(results)
            multipliers = {constraint: -value for constraint, value in model.dual.items()}
        finally:
            if lacks_dual:
                model.del_component("dual")
        if answered:
            message = str(results.solver.message).replace(r"\x3a", ":").partition(": ")[2]
        else:
            message = self._why_no_answer(model.name, executable, folder, log)
        rows = np.array(LOGGED.findall(log), float).reshape(-1, 3)
        history = dict(zip(["objective", "infeasibility", "stationarity"], rows.T.tolist(), strict=True))
        status = message.strip(". ").title().replace(" ", "_") or str(results.solver.termination_condition)
        iterations = int(counted[1]) if (counted := COUNTED.search(log)) else max(len(rows) - 1, 0)
        return _Report(status, iterations, history, multipliers, executable)

    def _why_no_answer(self, name: str, executable: str, folder: Path, log: str) -> str:
        """Return IPOPT's reason for not starting. Raise an error if the options or the executable are at fault."""
        reason = complaint[1].strip() if (complaint := COMPLAINT.search(log)) else ""
        if self._works(executable, folder):
            if verdict := EXIT.search(log):
                return verdict[1]
        elif replace(self, options={})._works(executable, folder):
            raise options_error(executable, self.options, reason)
        reason = f" ({reason})" if reason else ""
        raise SolveError(f"{executable} failed on {name}{reason}. Try Pyomo(executable=False).")

    def _call(self, model: Any, executable: str, folder: Path, program: Program | None) -> tuple[Any, str]:
        """Return Pyomo's results, or None if the executable crashed, and its log."""
        from pyomo.common.errors import ApplicationError
        from pyomo.common.log import LoggingIntercept

        # Another build may lack MUMPS.
        settings = {name: value for name, value in self.settings(program).items() if not name.startswith("mumps")}
        settings |= self.options
        # The log is the only record of the iterations, so it is written in full and not shown.
        quiet = settings["print_level"] in range(LEVEL_THAT_COUNTS)
        if quiet:
            settings["print_level"] = LEVEL_THAT_LISTS
        options = {name: _quoted(value) for name, value in settings.items()}
        solver, log = require_pyomo().SolverFactory("ipopt", executable=executable), folder / "ipopt.log"
        try:
            with LoggingIntercept(complaints := StringIO(), "pyomo.opt"):
                results = solver.solve(model, options=options, logfile=str(log), tee=not quiet, load_solutions=False)
        except ApplicationError:
            return None, complaints.getvalue()
        return results, log.read_text(errors="replace")

    def _works(self, executable: str, folder: Path) -> bool:
        """Whether the executable gets through a trivial problem with these options."""
        trial = Program("trial")
        trial.minimize(trial.variables("x", 1) ** 2)
        return _has_answered(self._call(trial.to_pyomo(), executable, folder, None)[0])


def _has_answered(results: Any) -> bool:
    """An executable that cannot load its linear solver exits as if all were well, and writes no answer."""
    return results is not None and (len(results.solution) > 0 or results.solver.status == "error")


def _quoted(value: Any) -> Any:
    """The executable splits its options at spaces. Pyomo adds double quotes, but not on the command line."""
    if isinstance(value, str) and (not value or " " in value):
        return "'" + value.replace("'", "''") + "'"
    return value
