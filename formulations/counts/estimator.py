"""The estimator: its steps, its standard errors and its notes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mpecdemand.algebra.solution import Solution
from mpecdemand.data.terms import parse
from mpecdemand.errors import require_choice
from mpecdemand.formulations.common import gmm
from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.formulations.common.accuracy import check_shares
from mpecdemand.formulations.common.base import Formulation, require_model
from mpecdemand.formulations.common.gauss_newton import GAUSS_NEWTON
from mpecdemand.formulations.common.search import Best, Search
from mpecdemand.formulations.common.starts import best_solution, listed_step
from mpecdemand.formulations.counts.linearised import Linearised, Response
from mpecdemand.formulations.counts.newton import newton_start
from mpecdemand.formulations.counts.problem import Problem
from mpecdemand.formulations.counts.program import declare
from mpecdemand.formulations.counts.result import CountResult
from mpecdemand.formulations.counts.specification import SmallCounts, sales_table, specification_test
from mpecdemand.formulations.counts.starts import plain_start
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array, stacked


@dataclass(frozen=True, kw_only=True)
class CountGMM(Formulation):
    """GMM on each row's expected demand shock, given its sales.

    Use it when sales are counts from a known number of consumers, and many are zero or small. It adds one assumption to
    BLP's: net of the first stage's residuals, xi is normal. That matters only for rows with few sales, and as sales grow
    the estimator becomes `MPEC(steps=1)`. `fit` returns a `Result` with robust standard errors, the J test, and a
    `specification_test` of the assumption.

    Args:
        variance: A formula for the log of the shock's standard deviation, such as "C(brand)" or "log(volume)". It always
            has an intercept. By default the spread is the same in all rows.
        steps: 1 for the 2SLS weights, or 2 for a second step that gives less weight to the moments that tell little.
    """

    variance: str | None = None
    steps: int = 2

    citation: ClassVar[str] = "This package, whose own estimator CountGMM is. It has not been peer reviewed."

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
        problem = Problem.of(model, self.variance)
        gmm.require_enough_clusters(model, steps=1)
        build = partial(_started, problem, search.accelerate, None)
        steps = [best_solution(search, build, model, fits_badly=partial(_fits_badly, problem))]
        if self._has_second_step(model) and (first := steps[0].solution).converged:
            point = Linearised(problem, first)
            if (root := gmm.inverse_root(point.expected_covariance(point.moments()))) is not None:
                problem = replace(problem, basis=problem.basis @ root)
                build = partial(_started, problem, search.accelerate, {**first.arrays, "g": root.T @ first["g"]})
                steps.append(search.single().best(build, model.starting_at_theta(first["theta"])))
        return self._report(problem, steps)

    def _has_second_step(self, model: Model) -> bool:
        return self.steps == 2 and len(model.instruments) > model.parameters.free.sum()

    def _report(self, problem: Problem, steps: list[Best]) -> CountResult:
        model, solution, listed = problem.model, steps[-1].solution, listed_step(steps)
        names = [f"control[{name}]" for name in problem.control_names]
        names += [f"log_sd[{name}]" for name in problem.variance.names]
        shocks = pd.DataFrame(
            {"estimate": stacked([solution["lambda"], solution["gamma"]]), "std_error": np.nan}, names
        )
        fields: dict[str, Any] = {"covariance": np.full((len(model.parameters),) * 2, np.nan)}
        notes, details = list(listed.notes), [("Std. errors", str(model.clusters))]
        if solution.converged:
            point = Linearised(problem, solution)
            moments = point.moments()
            inference = _infer(model, solution, moments)
            assert inference.influence is not None
            errors = -moments.by_row @ inference.influence.T
            of_shocks = point.variables("lambda", "gamma").at_estimate(errors)
            shocks["std_error"] = np.sqrt(np.diag(model.clusters.covariance(of_shocks)))
            small = SmallCounts.at(point)
            test = specification_test(point, small, errors)
            respond = partial(_step, inference.influence, moments)
            check = check_shares(model, solution["theta"], solution["delta"], respond, inference.errors)
            notes += [*inference.notes, *check.notes]
            details += [*check.details, ("Specification test", str(test))]
            fields = {
                "covariance": inference.covariance,
                "failures": inference.failures,
                "j_test": inference.j_test,
                "specification_test": test,
                "_sales_table": sales_table(point, small),
            }
        return self.result(
            model,
            solution,
            notes,
            kind=CountResult,
            solves=tuple(step.solution.evidence for step in steps),
            details=tuple(details),
            _optima=listed.optima,
            _effects=solution["effects"],
            _shock_params=shocks.rename_axis("parameter"),
            **fields,
        )


def _started(problem: Problem, accelerate: bool, known: Mapping[str, Array] | None, model: Model) -> Program:
    start, multipliers = known or plain_start(problem, model), None
    if accelerate and (known is None or not model.theta.free.any()):
        with accelerator(GAUSS_NEWTON):
            start, multipliers = newton_start(problem, model, start)
    return declare(problem, model, start).start_at(start, multipliers=multipliers)


def _infer(model: Model, solution: Solution, moments: Response) -> gmm.Inference:
    regular, g = ParameterSpace(model).regular(solution["beta"], solution["theta"]), solution["g"]
    G = moments.by_parameter.T[:, regular] * model.parameters.scale[regular]
    inference = gmm.sandwich(model, regular, G, g, model.clusters.covariance(moments.by_row))
    root = gmm.whitening(model, moments.by_row, np.ones(len(moments.by_row)))
    return replace(inference, j_test=gmm.j_test(model, G, g, root, efficient=False))


def _fits_badly(problem: Problem, solution: Solution) -> bool:
    inference = _infer(problem.model, solution, Linearised(problem, solution).moments())
    return bool(inference.failures) or (inference.j_test is not None and inference.j_test.p_value < gmm.FAR_OFF)


def _step(influence: Array, moments: Response, _: Model, change: Array) -> Array:
    """A rise in the delta that gives the same shares acts like a fall in X beta."""
    return np.asarray(influence @ (moments.by_utility.T @ change))
