"""What a formulation is, and the steps that all of them share."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mpecdemand.algebra.evidence import Evidence
from mpecdemand.algebra.solution import Solution
from mpecdemand.data.sales import Shares
from mpecdemand.errors import InputError, listing, require_count, require_flag, require_seed_and_jobs, require_type
from mpecdemand.formulations.common.accelerators import timed
from mpecdemand.formulations.common.accuracy import Check, check_by_regression
from mpecdemand.formulations.common.flags import estimate_notes, model_notes
from mpecdemand.formulations.common.search import Best, Search
from mpecdemand.formulations.common.starts import away_from_zero_sigmas, best_solution
from mpecdemand.model.identification import require_identified_theta
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import ParameterSpace
from mpecdemand.results.outcome import Outcome
from mpecdemand.results.result import Result
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.interrupts import interruptible
from mpecdemand.runtime.threads import single_threaded_blas
from mpecdemand.solvers.base import Solver
from mpecdemand.solvers.ipopt import Ipopt


class Formulation(ABC):
    """The base class of estimators. Subclass it to write your own.

    `build` is enough for a point estimate. Override `estimate` too for further steps or standard errors, and `programs`
    if it then solves more than one program.

    Attributes:
        citation: The paper that a result's summary names.
    """

    citation: ClassVar[str] = ""

    @property
    def _allows_any_rho(self) -> bool:
        return False

    @abstractmethod
    def build(self, model: Model) -> Program:
        """Declare the estimator's program, without solving anything.

        It has `beta`, `theta` and `delta`, as variables or definitions.
        """

    def programs(self, model: Model) -> list[Program]:
        """Return each program that `fit` solves, in order, to print or inspect.

        Nothing is solved, so numbers that depend on an earlier solve, such as a second step's weights, are provisional.
        """
        return [self.build(model)]

    def estimate(self, model: Model, search: Search) -> Any:
        """Solve the program with the solver and the starts in `search`, and return a result. `fit` calls this."""
        best = best_solution(search, self.build, model)
        check = check_solution(model, best.solution)
        return self.result(model, best, check.notes, details=check.details)

    def result(
        self,
        model: Model,
        solution: Solution | Best,
        notes: Any = (),
        *,
        covariance: ArrayLike | None = None,
        kind: type[Result] = Result,
        **fields: Any,
    ) -> Any:
        """Turn a solution into a result, with its tables, elasticities and counterfactuals.

        Args:
            model: The model that was estimated.
            solution: What `search.solve` or `search.best` returned.
            notes: Sentences for the summary to show.
            covariance: That of beta and then theta, at the solution's own signs. It gives standard errors, confidence
                intervals and `bootstrap`. NaN marks a parameter that has none.
            kind: A subclass of `Result`.
            fields: Values for that class's fields, such as `objective` or `solves`, in place of the defaults.
        """
        require_type("solution", solution, Solution | Best, "what search.solve or search.best returns")
        notes = [notes] if isinstance(notes, str) else list(notes)
        if isinstance(solution, Best):
            notes, fields = [*solution.notes, *notes], {"_optima": solution.optima} | fields
            solution = solution.solution
        beta, theta = _estimates(model, solution)
        space = ParameterSpace(model)
        if covariance is not None:
            fields["_covariance"] = space.positive_covariance(_covariance_matrix(model, covariance), theta)
        values: dict[str, Any] = {
            "method": repr(self) if type(self).__repr__ is not object.__repr__ else type(self).__name__,
            "citation": self.citation,
            "objective": solution.objective,
            "solves": (solution.evidence,),
            "solution": solution,
            "_beta": beta,
            "_theta": space.positive(theta),
            "_delta": solution["delta"],
        } | fields
        notes += [*model_notes(model), *estimate_notes(model, values["_beta"], values["_theta"])]
        return kind(model=model, notes=tuple(notes), **values)


def new_search(solver: Any = None, starts: Any = 1, seed: Any = 0, jobs: Any = -1, accelerate: Any = True) -> Search:
    """Check the settings of `fit`, and return them."""
    solver = Ipopt() if solver is None else solver
    if not isinstance(solver, Solver):
        raise InputError(f"fit needs a solver such as Ipopt(), not {solver!r}.")
    require_count("starts", starts)
    require_seed_and_jobs(seed, jobs)
    require_flag("accelerate", accelerate)
    return Search(solver, starts, seed, jobs, bool(accelerate))


def run(formulation: Formulation, model: Model, search: Search) -> Any:
    """Estimate, and add the accelerators that were used to the result's `solves`."""
    with interruptible(), single_threaded_blas():
        result, seconds = timed(lambda start: formulation.estimate(start, search), away_from_zero_sigmas(model))
    if not seconds or not isinstance(result, Outcome):
        return result
    return replace(result, solves=(*result.solves, *map(Evidence.of_accelerator, seconds, seconds.values())))


def _covariance_matrix(model: Model, covariance: Any) -> Array:
    names = list(model.parameters.names)
    if isinstance(covariance, pd.DataFrame) and set(covariance.index) == set(covariance.columns) == set(names):
        covariance = covariance.loc[names, names]
    if np.shape(covariance) != (len(names), len(names)):
        raise InputError(
            f"`covariance` must be {len(names)} x {len(names)}, for {listing(names, 12)} in that order, not of the "
            f"shape {np.shape(covariance)}."
        )
    matrix = np.asarray(covariance, float)
    if (negative := np.diag(matrix) < 0).any():
        raise InputError(f"`covariance` gives {listing(np.array(names)[negative])} a negative variance.")
    return matrix


def require_model(model: Any) -> None:
    """Refuse anything but a model."""
    require_type("model", model, Model, "a model such as Model(data, ...)")


def _estimates(model: Model, solution: Solution) -> list[Array]:
    return [solution[name] if len(getattr(model, name)) else np.empty(0) for name in ("beta", "theta")]


def check_solution(model: Model, solution: Solution, errors: Array | None = None) -> Check:
    """Check the integration rule at a solution, for an estimator that has no check of its own."""
    if not solution.converged:
        return Check()
    beta, theta = _estimates(model, solution)
    return check_by_regression(model, beta, theta, solution["delta"], errors)


def starting_delta(model: Model, shares: Shares) -> Array:
    """Return the mean utilities that give these shares at the starting theta, or the logit's where none is found."""
    delta = model.demand.invert(model.theta.start, shares)[0]
    return np.where(np.isfinite(delta), delta, model.demand.log_odds(shares))


def require_enough_moments(model: Model) -> None:
    """Refuse a model that its instruments cannot identify."""
    moments, parameters = len(model.instruments), int(model.parameters.free.sum())
    if moments < parameters:
        exogenous = int((~model.endogenous).sum())
        remedy = "Add `instruments`, or hold parameters `fixed`."
        if model.nest_of is not None and model.demand.is_closed_form and moments == exogenous:
            remedy += " For a nested logit by least squares, fit MPEC with Model(endogenous='')."
        raise InputError(
            f"The model has {parameters} free parameters but only {moments} moments ({exogenous} exogenous regressors "
            f"and {moments - exogenous} excluded instruments). {remedy}"
        )
    require_identified_theta(model)
    if not (free := model.beta.free).any():
        return
    first_stage = model.instrument_basis.T @ model.absorbed_linear[:, free] * model.beta.scale[free]
    _, strengths, directions = np.linalg.svd(first_stage / np.sqrt(len(model.data)), full_matrices=False)
    if strengths[-1] < 1e-9:
        names = np.array(model.beta.names)[free][np.abs(directions[-1]) > 1e-6]
        raise InputError(f"The instruments cannot identify {listing(names)}. Add one that is related to them.")


def with_theta_fixed(model: Model) -> Model:
    """Return the model with theta held at its start, to ask what the instruments identify by themselves."""
    return model.holding(dict(zip(model.theta.names, model.theta.start, strict=True)))
