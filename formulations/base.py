"""What a formulation is, and the steps that all of them share."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from mpecdemand.algebra.program import Program
from mpecdemand.algebra.solution import Solution
from mpecdemand.arrays import Array
from mpecdemand.data.sales import Shares
from mpecdemand.errors import InputError, listing, require_type
from mpecdemand.formulations.accuracy import Check, check_by_regression
from mpecdemand.formulations.flags import estimate_notes, model_notes
from mpecdemand.formulations.starts import best_solution, zero_sigmas
from mpecdemand.model.identification import require_identified_theta
from mpecdemand.model.model import Model
from mpecdemand.results.result import Result
from mpecdemand.search import Search


class Formulation(ABC):
    """An estimator. A subclass declares its program in `build`, and overrides `estimate` to add steps or inference."""

    citation: ClassVar[str] = ""

    @property
    def _allows_any_rho(self) -> bool:
        return False

    @abstractmethod
    def build(self, model: Model) -> Program:
        """Return the program. It has `beta`, `theta` and `delta`, as variables or definitions."""

    def estimate(self, model: Model, search: Search) -> Any:
        """Solve the program, and return its solution as a result without standard errors."""
        best = best_solution(search, self.build, model)
        check = check_solution(model, best.solution)
        notes = (*best.notes, *check.notes)
        return self.result(model, best.solution, notes, details=check.details, _optima=best.optima)

    def result(
        self, model: Model, solution: Solution, notes: Any = (), *, kind: type[Result] = Result, **fields: Any
    ) -> Any:
        """Return a solution as a result, with the flags that any estimate needs. `fields` override the defaults."""
        beta, theta = _estimates(model, solution)
        values: dict[str, Any] = {
            "method": repr(self) if type(self).__repr__ is not object.__repr__ else type(self).__name__,
            "citation": self.citation,
            "objective": solution.objective,
            "solves": (solution.evidence,),
            "solution": solution,
            "_beta": beta,
            "_theta": normalise_signs(model, theta),
            "_delta": solution["delta"],
        } | fields
        beta, theta = values["_beta"], values["_theta"]
        notes = [*notes, *model_notes(model), *estimate_notes(model, beta, theta)]
        return kind(model=model, notes=tuple(notes), **values)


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


def normalise_signs(model: Model, theta: Array) -> Array:
    """Make each sigma positive where the integration rule is symmetric, so that its sign means nothing."""
    theta, tastes = np.array(theta), model.tastes
    if model.draws.symmetric:
        for p in np.flatnonzero(tastes.is_own_sigma & (theta[: len(tastes)] < 0)):
            column = np.flatnonzero(tastes.variable_of == tastes.variable_of[p])
            if np.all((model.theta.lower[column] <= -theta[column]) & (-theta[column] <= model.theta.upper[column])):
                theta[column] *= -1
    return theta


def regular_parameters(model: Model, beta: Array, theta: Array) -> Array:
    """Mark the parameters that can have a standard error: free, off their bounds, and not a zero sigma."""
    at_zero = np.append(np.zeros(len(beta), bool), zero_sigmas(model, theta))
    return model.parameters.free & ~model.parameters.at_bound(np.append(beta, theta)) & ~at_zero
