"""The steps that the likelihood estimators share: checking the data, finding a start, and reporting."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.demand.counts import CountLikelihood
from mpecdemand.demand.integration import Integration
from mpecdemand.errors import InputError, require_choice
from mpecdemand.formulations.common import gmm
from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.formulations.common.base import Formulation, require_enough_moments, require_model, with_theta_fixed
from mpecdemand.formulations.common.flags import cluster_notes
from mpecdemand.formulations.common.search import Best, Search
from mpecdemand.formulations.common.starts import best_solution
from mpecdemand.formulations.likelihood.accuracy import check_integration
from mpecdemand.formulations.likelihood.inference import Estimate, Linearised, Reach
from mpecdemand.formulations.likelihood.observations import Observations
from mpecdemand.formulations.likelihood.starts import coarser, signs_of_start, starting_point
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import ParameterSpace
from mpecdemand.results.likelihood import LikelihoodResult
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Fitted:
    """The end of the last step.

    Attributes:
        efficient: Whether the objective's Hessian is the inverse of the covariance.
        for_beta: The solves of a second stage, in which theta and delta are given.
    """

    solutions: tuple[Solution, ...]
    beta: Array
    basis: Array
    reach: Reach
    efficient: bool = False
    for_beta: tuple[Solution, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Likelihood(Formulation):
    """A likelihood in (theta, delta), with product moments for beta."""

    citation: ClassVar[str] = (
        "Grieco, Murry, Pinkse and Sagl (2025), Optimal estimation of discrete choice demand models with consumer and "
        "product data."
    )

    steps: int = 2
    zeros: str = "error"
    integration: Integration | None = None
    check_integration: bool = True

    def __post_init__(self) -> None:
        require_choice("steps", self.steps, [1, 2])
        require_choice("zeros", self.zeros, ["error", "drop"])
        require_choice("check_integration", self.check_integration, [True, False])
        if not isinstance(self.integration, Integration | None):
            raise InputError(
                f"`integration` must be Quadrature, Sobol, Halton or MonteCarlo, not {self.integration!r}."
            )

    @abstractmethod
    def observe(self, model: Model) -> Observations:
        """Return the data of the likelihood, or refuse them."""

    @abstractmethod
    def declare(self, model: Model, observed: Observations, basis: Array, start: Array) -> Program:
        """Return the program for the weighted instruments `basis`, with delta starting at `start`."""

    @abstractmethod
    def finish(self, observed: Observations, first: Solution, search: Search) -> Fitted:
        """Go from the solution of the first program to the estimate."""

    def expand(self, observed: Observations, fitted: Fitted) -> tuple[Estimate, CountLikelihood | None]:
        """Return the log-likelihood around the estimate, and its market term.

        The multipliers of the share constraints are the residual counts, free of the rounding in a large market.
        """
        solution, sample = fitted.solutions[-1], observed.sample
        theta, delta, multipliers = solution["theta"], solution["delta"], solution.multiplier_arrays
        assert observed.counts is not None
        residuals = (-multipliers["shares"], -multipliers["shares0"]) if "shares" in multipliers else None
        # With no sample the likelihood is flat along the share constraints, and the residuals only add noise to that.
        market = CountLikelihood(observed.counted.demand, observed.counts, theta, delta, residuals, sample is not None)
        likelihood = market.misfit + market.information
        if sample is not None:
            likelihood += sample.expand(theta, delta)
        return Estimate(fitted.beta, theta, delta, likelihood), market

    def offset(self, observed: Observations) -> float:
        """Return the constant that the program's objective leaves out of the paper's."""
        return 0.0 if observed.counts is None else -observed.counts.baseline

    def build(self, model: Model) -> Program:
        """Return the program of the first step."""
        require_model(model)
        observed = self._prepare(model)
        return self._from_shares(observed, observed.model, accelerate=False)

    def estimate(self, model: Model, search: Search) -> LikelihoodResult:
        """Solve each step, add standard errors, and check the integration."""
        observed = self._prepare(model)
        build = partial(self._started, observed, coarser(observed) if search.accelerate else None, search.single())
        if observed.is_informative:
            best = best_solution(search, build, observed.model, signs_known=True)
        else:
            fits_badly = partial(gmm.fits_badly, observed.model)
            best = best_solution(search, build, observed.model, fits_badly=fits_badly, shares=observed.shares)
        first = best.solution
        if first.converged and not observed.model.draws.symmetric and (signs_of_start(observed.model, first) < 0).any():
            mirrored = search.solve(self._from_solution(observed, first))
            first = mirrored if mirrored.converged else first
        return self._report(observed, best, self.finish(observed, first, search))

    def _prepare(self, model: Model) -> Observations:
        observed = self.observe(model)
        model = observed.model
        if observed.is_informative:
            # The sample identifies theta, so the moments need only identify beta.
            model = with_theta_fixed(model)
        if len(model.instruments):
            gmm.require_enough_clusters(model, self.steps)
        require_enough_moments(model)
        return observed

    def _from_shares(self, observed: Observations, model: Model, accelerate: bool) -> Program:
        model, delta = starting_point(observed, model, accelerate)
        return self.declare(model, observed, model.instrument_basis, delta)

    def _started(self, observed: Observations, coarse: Observations | None, search: Search, model: Model) -> Program:
        """Most iterations go to getting near the optimum, which few draws and nodes do as well as many."""
        if coarse is not None:
            program = self._from_shares(coarse, model, search.accelerate)
            with accelerator("A first solve with fewer draws"):
                rough = search.solve(program)
            if rough.converged:
                return self._from_solution(observed, rough)
        return self._from_shares(observed, model, search.accelerate)

    def _from_solution(self, observed: Observations, solution: Solution) -> Program:
        model = observed.model
        theta = solution["theta"] * signs_of_start(model, solution)
        start = replace(solution, arrays={**solution.arrays, "theta": theta})
        model = model.starting_at_theta(theta)
        return self.declare(model, observed, model.instrument_basis, start["delta"]).start_from(start, multipliers=True)

    def _report(self, observed: Observations, best: Best, fitted: Fitted) -> LikelihoodResult:
        model, solution, offset = observed.model, fitted.solutions[-1], self.offset(observed)
        fields: dict[str, Any] = {
            "_covariance": np.full((len(model.parameters), len(model.parameters)), np.nan),
            "_delta_errors": np.full(len(model.data), np.nan),
            "details": _details(observed, fitted),
            "notes": (*observed.notes, *best.notes),
        }
        if solution.converged:
            try:
                fields |= self._infer(observed, fitted, fields["details"], fields["notes"])
            except np.linalg.LinAlgError:
                fields["failures"] = ("The likelihood is flat in some delta here. Try another start.",)
        result: LikelihoodResult = self.result(
            model,
            solution,
            kind=LikelihoodResult,
            objective=solution.objective + offset,
            solves=tuple(step.evidence for step in (*fitted.solutions, *fitted.for_beta)),
            _beta=fitted.beta,
            _optima=best.optima.assign(objective=best.optima.objective + offset),
            **fields,
        )
        return result

    def _infer(self, observed: Observations, fitted: Fitted, details: Any, notes: Any) -> dict[str, Any]:
        model = observed.model
        at, market = self.expand(observed, fitted)
        linear = Linearised(model, fitted.basis, at, fitted.reach, fitted.efficient)
        covariance, delta_variances = linear.variances()
        notes = (*notes, *cluster_notes(model, covariance))
        if failures := linear.failures(covariance, delta_variances):
            covariance[np.diag(covariance) < 0] = np.nan
        elif self.check_integration and model.tastes.dimensions and linear.regular.any():
            check = check_integration(observed, linear, market, np.sqrt(np.diag(covariance)))
            details, notes = (*details, *check.details), (*notes, *check.notes)
        return {
            "_covariance": ParameterSpace(model).positive_covariance(covariance, at.theta),
            "_delta_errors": np.sqrt(np.where(delta_variances > 0, delta_variances, np.nan)),
            "_delta_covariance": None if failures else linear.delta_covariance(),
            "failures": tuple(failures),
            "details": details,
            "notes": notes,
        }


def _details(observed: Observations, fitted: Fitted) -> tuple[tuple[str, str], ...]:
    model, sample = observed.model, observed.sample
    consumers = "none sampled" if model.data.consumers is None else "no sample is used apart from the sales"
    if sample is not None:
        consumers = f"{observed.sampled:,} sampled, in {len(sample.groups):,} of {len(model.data.markets):,} markets"
        if model.tastes.dimensions:
            consumers += f", integrated by {sample.rule}"
    form = "inverse Hessian" if fitted.efficient else "sandwich"
    return ("Consumers", consumers), ("Std. errors", f"{form}, with moments {model.clusters}")
