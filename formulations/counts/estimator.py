"""The estimator: its steps, and what its result says."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.data.terms import parse
from mpecdemand.errors import require_choice
from mpecdemand.formulations.common import gmm
from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.formulations.common.base import Formulation, require_model
from mpecdemand.formulations.common.gauss_newton import GAUSS_NEWTON
from mpecdemand.formulations.common.search import Best, Search
from mpecdemand.formulations.common.starts import Start, best_solution, listed_step
from mpecdemand.formulations.counts.inference import Estimate, shock_table
from mpecdemand.formulations.counts.newton import newton_start
from mpecdemand.formulations.counts.notes import assumption_notes, market_notes, spread_notes
from mpecdemand.formulations.counts.problem import Problem
from mpecdemand.formulations.counts.program import declare
from mpecdemand.formulations.counts.result import CountResult
from mpecdemand.formulations.counts.specification import SmallCounts, sales_table, specification_test
from mpecdemand.formulations.counts.starts import pilot_start, plain_start
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True, kw_only=True)
class CountGMM(Formulation):
    """GMM on each row's expected demand shock, given its sales.

    Use it when sales are counts from a known number of consumers, and many are zero or small. It adds one assumption to
    BLP's: net of the first stage's residuals, xi is normal. That matters only for rows with few sales, and as sales
    grow the estimate becomes that of `MPEC(steps=1)`. `fit` returns a `Result` with robust standard errors, the J test,
    and a `specification_test` of the assumption.

    Args:
        variance: A formula for the log of the shock's standard deviation, such as "C(brand)" or "log(volume)". It
            always has an intercept. By default the spread is the same in all rows.
        steps: 1 for the 2SLS weights, or 2 for a second step that gives less weight to the moments that tell little.
    """

    variance: str | None = None
    steps: int = 2

    citation: ClassVar[str] = "This package. CountGMM is its own estimator, and has not been peer reviewed."

    def __post_init__(self) -> None:
        parse(self.variance, "variance")
        require_choice("steps", self.steps, [1, 2])

    def build(self, model: Model) -> Program:
        """Return the program of the first step."""
        require_model(model)
        return _started(Problem.of(model, self.variance), False, None, model)

    def programs(self, model: Model) -> list[Program]:
        """Return the program of each step."""
        return gmm.with_second_step(self.build(model), self._has_second_step(model))

    def estimate(self, model: Model, search: Search) -> CountResult:
        """Solve each step, add standard errors that include the first stage, and test the assumption."""
        problem, notes = Problem.of(model, self.variance), []
        gmm.require_enough_clusters(model, steps=1)
        build = partial(_started, problem, search.accelerate, None)
        steps = [best_solution(search, build, model, fits_badly=partial(_fits_badly, problem), mirrors=False)]
        if self._has_second_step(model) and (first := steps[0].solution).converged:
            estimate = Estimate(problem, first)
            if (root := gmm.inverse_root(estimate.point.expected_covariance(estimate.moments))) is None:
                notes.append("The moments' covariance is singular, so there was no second step.")
            else:
                problem = replace(problem, basis=problem.basis @ root)
                build = partial(_started, problem, search.accelerate, {**first.arrays, "g": root.T @ first["g"]})
                steps.append(search.single().best(build, model.starting_at_theta(first["theta"])))
        return self._report(problem, steps, notes)

    def _has_second_step(self, model: Model) -> bool:
        return self.steps == 2 and len(model.instruments) > model.parameters.free.sum()

    def _report(self, problem: Problem, steps: list[Best], notes: list[str]) -> CountResult:
        model, solution, listed = problem.model, steps[-1].solution, listed_step(steps)
        spread = "one variance" if len(problem.variance) == 1 else f"a log variance that is linear in {self.variance}"
        details = [("Assumes", f"xi is normal net of the first stage, with {spread}")]
        details.append(("Std. errors", f"{model.clusters}, with the first stage"))
        fields: dict[str, Any] = {
            "covariance": np.full((len(model.parameters),) * 2, np.nan),
            "_shock_params": shock_table(problem, solution, np.nan),
        }
        if solution.converged:
            estimate = Estimate(problem, solution)
            inference, check = estimate.inference, estimate.integration_check()
            point = estimate.point.without_corrections()
            small = SmallCounts.at(point)
            test = specification_test(point, small, estimate.parameter_errors)
            table = sales_table(point, small)
            notes = [
                *assumption_notes(problem, test, table),
                *notes,
                *inference.notes,
                *spread_notes(estimate),
                *check.notes,
            ]
            verdict = f"not made: {test}" if isinstance(test, str) else str(test)
            details += [*check.details, ("Specification test", verdict)]
            fields = {
                "covariance": inference.covariance,
                "failures": inference.failures,
                "j_test": inference.j_test,
                "specification_test": None if isinstance(test, str) else test,
                "_shock_params": shock_table(problem, solution, estimate.shock_errors),
                "_sales_table": table,
            }
        return self.result(
            model,
            solution,
            [*listed.notes, *notes, *market_notes(model)],
            kind=CountResult,
            solves=tuple(step.solution.evidence for step in steps),
            details=tuple(details),
            _optima=listed.optima,
            _effects=solution["effects"],
            **fields,
        )


def _started(problem: Problem, accelerate: bool, known: dict[str, Array] | None, model: Model) -> Program:
    """Return the program, started from a `known` solution if there is one."""
    start = None
    if accelerate and (known is None or not model.theta.free.any()):
        with accelerator(GAUSS_NEWTON):
            start = newton_start(problem, model, known or pilot_start(problem, model))
    start = start or Start(known or plain_start(problem, model), None)
    return declare(problem, model, start.values).start_at(start.values, multipliers=start.multipliers)


def _fits_badly(problem: Problem, solution: Solution) -> bool:
    return Estimate(problem, solution).fits_badly
