"""CLEER: the likelihood of consumers and shares, and the product moments, in one objective (equation 5)."""

from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.demand.likelihood_atoms import ProfiledLikelihood
from mpecdemand.errors import InputError, require_choice, require_type
from mpecdemand.formulations.common import gmm
from mpecdemand.formulations.common.gauss_newton import product_moments
from mpecdemand.formulations.common.gmm import gmm_moments
from mpecdemand.formulations.common.sample import all_choices
from mpecdemand.formulations.common.search import Best, Search, rank
from mpecdemand.formulations.common.starts import away_from_zero_sigmas, start_past_zero_sigma
from mpecdemand.formulations.common.symbols import new_program
from mpecdemand.formulations.likelihood.base import Fitted, Likelihood
from mpecdemand.formulations.likelihood.inference import Reach
from mpecdemand.formulations.likelihood.observations import Observations, check_sampling, mixed_data
from mpecdemand.formulations.likelihood.optimal import optimal_basis
from mpecdemand.formulations.likelihood.terms import MEANINGS, PAPER, consumer_term, market_term, objective_scale
from mpecdemand.formulations.likelihood.variance import ShockVariance, fit_variance, variance_terms
from mpecdemand.formulations.likelihood.zeros import OTHERS, can_diverge, describe_zeros, without_zeros
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import ParameterSpace
from mpecdemand.results.likelihood import LikelihoodResult
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True, kw_only=True)
class CLEER(Likelihood):
    """Maximise the likelihood of the sampled choices and of the sales, less half the GMM objective in xi.

    Use it when you have a sample of consumers' choices beside the sales. It needs the market size. Any market, or all,
    may lack sampled consumers. `fit` returns a `Result` with standard errors for the parameters and for each delta.

    Args:
        steps: 1 for the weights inv(Z'Z), or 2 for a second, efficiently weighted step.
        zeros: "error" keeps zero sales if the moments hold their deltas finite, and refuses them otherwise. "drop"
            leaves them out.
        integration: The rule for a sampled consumer's unobserved tastes. By default the model's, or else 11 nodes a
            dimension in up to three dimensions and Sobol(1024) in more.
        check_integration: Measure how far finer rules would move the estimates, and warn if it matters.
        sampling: For a sample selected on demographics, the agents' column with the probability of being sampled.
            A random sample, or one selected on choice, needs none.
        optimal_instruments: Use the feasible optimal instruments (equation 23) in the second step.
        cheap: Let the likelihood alone choose delta, given theta (equation 63). It cannot keep zeros.
        variance: For the optimal instruments, a formula of exogenous columns for the log of xi's variance, such as
            "x + C(firm_ids)". If the model's clusters hold whole markets, a correlation within markets is estimated
            too. By default xi is taken to be homoskedastic and uncorrelated, which costs precision if it is not.
    """

    sampling: str | None = None
    optimal_instruments: bool = False
    cheap: bool = False
    variance: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sampling(self.sampling)
        require_choice("optimal_instruments", self.optimal_instruments, [False, True])
        require_choice("cheap", self.cheap, [False, True])
        if self.optimal_instruments and self.steps == 1:
            raise InputError("Optimal instruments are estimated from a first step. Pass steps=2.")
        require_type("variance", self.variance, str | None, "a formula such as 'x + C(firm_ids)'")
        if self.variance is not None and not self.optimal_instruments:
            raise InputError("`variance` enters only the optimal instruments. Pass optimal_instruments=True.")

    def declare(self, model: Model, observed: Observations, basis: Array, start: Array) -> Program:
        """Return the program for the weighted instruments `basis`, with delta starting at `start`."""
        equation = (
            "63, in which the likelihood alone chooses delta"
            if self.cheap
            else "5, with the likelihood as in equation 8"
        )
        program, rows = new_program("CLEER", f"{PAPER}, equation {equation}.", MEANINGS), model.data.row_labels
        theta = program.parameters("theta", model.theta)
        if self.cheap:
            assert observed.counts is not None
            system, first = observed.counted.demand, model.theta.start
            atom = ProfiledLikelihood(system, observed.counts, observed.sample, first, start)
            meanings = ["the mean utilities that maximise the likelihood, given theta", "the log-likelihood there"]
            likeliest, log_L = program.apply(atom, [theta], ["likeliest", "log_L"], meanings)
            delta = program.define("delta", likeliest, rows)
        else:
            delta = program.variables("delta", rows, start=start)
            log_L = consumer_term(program, observed, theta, delta) + market_term(program, observed, theta, delta)
        g, at_start = gmm_moments(program, model, delta, basis, start, concentrate=basis.shape[1] > len(model.beta) > 0)
        chi = ca.sumsqr(g if self.cheap else gmm.lifted(program, g, at_start)) / 2
        if len(at_start):
            chi = program.define("chi", chi)
        program.minimize(chi - log_L, scale=objective_scale(observed))
        return program

    def programs(self, model: Model) -> list[Program]:
        """Return the program of each step."""
        return gmm.with_second_step(self.build(model), self._has_second_step(model))

    def observe(self, model: Model) -> Observations:
        """Return the data of the likelihood, or refuse them."""
        choices, notes = all_choices(model.data, "CLEER"), tuple[str, ...]()
        if self.zeros == "drop" or self.cheap:
            model, notes = without_zeros(model, *choices, self.zeros, "The cheap CLEER")
        elif found := describe_zeros(model.data, *choices):
            _require_finite(model, model.instrument_basis, "instruments")
            notes = (f"Only the product moments keep some deltas finite, which can bias the estimates: {found}.",)
        if self.variance is not None:
            variance_terms(model, self.variance)
        return mixed_data(model, self.integration, self.sampling, "CLEER", notes)

    def finish(self, observed: Observations, first: Solution, search: Search) -> Fitted:
        """Solve again with efficient weights (section 4.6), if they can matter."""
        model, reach = observed.model, Reach.THETA if self.cheap else Reach.DELTA
        beta = first["beta"] if len(model.beta) else np.empty(0)
        fitted = Fitted((first,), beta, model.instrument_basis, reach)
        if not (first.converged and self._has_second_step(model)):
            return fitted
        theta, delta = first["theta"], first["delta"]
        if self.optimal_instruments:
            basis = optimal_basis(observed, beta, theta, delta, self._variance_at(model, first))
            _require_finite(model, basis, "optimal instruments")
        else:
            basis = gmm.efficient_basis(model, model.xi(delta, beta))

        def solve_from(theta: Array) -> Solution:
            # The moments are on a new scale, so they start afresh.
            arrays = {name: values for name, values in first.arrays.items() if name != "g"} | {"theta": theta}
            moved = model.starting_at_theta(theta)
            program = self.declare(moved, observed, basis, delta)
            return search.solve(program.start_from(replace(first, arrays=arrays), multipliers=True))

        second = solve_from(theta)
        if not observed.is_informative:
            # The moments alone then choose theta, as in GMM.
            starts = start_past_zero_sigma(
                search, model, partial(product_moments, model, observed.shares, basis), second
            )
        else:
            # A sigma of zero is stationary under any weights, so a step that starts there would never leave it.
            at_zero = second.evidence.is_stationary and ParameterSpace(model).zero_sigmas(second["theta"]).any()
            starts = [away_from_zero_sigmas(model.starting_at_theta(second["theta"])).theta.start] if at_zero else []
        second = min([second, *map(solve_from, starts)], key=rank)
        return Fitted((first, second), second["beta"] if len(beta) else beta, basis, reach, efficient=not self.cheap)

    def _variance_at(self, model: Model, first: Solution) -> ShockVariance | None:
        if self.variance is None:
            return None
        beta = first["beta"] if len(model.beta) else np.empty(0)
        return fit_variance(model, self.variance, model.xi(first["delta"], beta))

    def _report(self, observed: Observations, best: Best, fitted: Fitted) -> LikelihoodResult:
        result = super()._report(observed, best, fitted)
        if not (self.optimal_instruments and fitted.solutions[0].converged):
            return result
        variance = self._variance_at(observed.model, fitted.solutions[0])
        text = str(variance or "taken as constant in the optimal instruments; `variance` estimates it")
        notes = (*result.notes, *(variance.notes if variance else ()))
        return replace(result, details=(*result.details, ("Variance of xi", text)), notes=notes)

    def _has_second_step(self, model: Model) -> bool:
        return self.steps == 2 and (self.optimal_instruments or len(model.instruments) > model.beta.free.sum())


def _require_finite(model: Model, basis: Array, instruments: str) -> None:
    choices = all_choices(model.data, "CLEER")
    if (found := describe_zeros(model.data, *choices)) and can_diverge(model, basis, *choices):
        spare = basis.shape[1] - int(model.beta.free.sum())
        raise InputError(
            f"There are more zeros than CLEER can bear: {found}. With {max(spare, 0)} more {instruments} than linear "
            f"parameters, some delta can go to infinity at no cost. Pass zeros='drop', which selects on xi. {OTHERS}"
        )
