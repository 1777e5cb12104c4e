"""CLEER's two-stage relatives: a likelihood gives theta and delta, and then the product moments give beta."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.demand.counts import CountLikelihood, Counts
from mpecdemand.errors import InputError
from mpecdemand.formulations.common import gmm
from mpecdemand.formulations.common.sample import all_choices, sampled_choices, unlike_the_sales
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.common.symbols import new_program
from mpecdemand.formulations.likelihood.base import Fitted, Likelihood
from mpecdemand.formulations.likelihood.inference import Estimate, Reach
from mpecdemand.formulations.likelihood.observations import (
    Observations,
    check_sampling,
    consumer_sample,
    mixed_data,
    positive_shares,
)
from mpecdemand.formulations.likelihood.terms import (
    MEANINGS,
    PAPER,
    consumer_term,
    define_beta,
    market_term,
    objective_scale,
    second_stage,
)
from mpecdemand.formulations.likelihood.zeros import without_zeros
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True, kw_only=True)
class TwoStage(Likelihood):
    """The second stage, and the need for a sample, that the relatives share."""

    def finish(self, observed: Observations, first: Solution, search: Search) -> Fitted:
        """Regress delta on X, by 2SLS and then by efficient GMM."""
        model, delta, basis = observed.model, first["delta"], observed.model.instrument_basis
        if not (first.converged and len(model.beta)):
            return Fitted((first,), model.fit_beta(np.nan_to_num(delta, posinf=0, neginf=0)), basis, Reach.BETA)
        stages = [search.solve(second_stage(model, basis, delta))]
        if self.steps == 2 and stages[0].converged and len(model.instruments) > model.beta.free.sum():
            basis = gmm.efficient_basis(model, model.xi(delta, stages[0]["beta"]))
            stages.append(search.solve(second_stage(model, basis, delta)))
        return Fitted((first,), stages[-1]["beta"], basis, Reach.BETA, for_beta=tuple(stages))

    def programs(self, model: Model) -> list[Program]:
        """Return the likelihood's program, and the second stage's."""
        first = self.build(model)
        kept, delta = self.observe(model).model, first.variable_blocks["delta"].start
        return [first, second_stage(kept, kept.instrument_basis, delta)] if len(model.beta) else [first]

    def require_sample(self, model: Model) -> None:
        """Refuse a theta that only the product moments could identify."""
        consumers, name = model.data.consumers, type(self).__name__
        if not model.theta.free.any():
            return
        if consumers is None or not len(consumers.table):
            raise InputError(f"{name} needs sampled consumers. Pass Data(..., consumers=...), or use CLEER or MPEC.")
        if not len(model.tastes.demographics):
            raise InputError(
                f"{name} learns theta from how choices vary with demographics, and the model has none. Add "
                "`interactions`, or use CLEER or MPEC."
            )


@dataclass(frozen=True, kw_only=True)
class MDLE(TwoStage):
    """The mixed data likelihood estimator: maximise the likelihood of the sampled choices and of the sales.

    Use it when the sample identifies theta, and the instruments should affect beta alone. `fit` returns a `Result` as
    for `CLEER`.

    Args:
        steps: 1 for beta by 2SLS, or 2 for efficient GMM.
        zeros: "error" refuses zero sales. "drop" leaves them out, which biases beta but not theta.
        integration: The rule for a sampled consumer's unobserved tastes, as in `CLEER`.
        check_integration: Measure how far finer rules would move the estimates, and warn if it matters.
        sampling: For a sample selected on demographics, the agents' column with the probability of being sampled.
    """

    sampling: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sampling(self.sampling)

    def declare(self, model: Model, observed: Observations, basis: Array, start: Array) -> Program:
        """Return the program of the first stage, with delta starting at `start`."""
        program = new_program("MDLE", f"{PAPER}, equation 8: the mixed data likelihood.", MEANINGS)
        theta = program.parameters("theta", model.theta)
        delta = program.variables("delta", model.data.row_labels, start=start)
        log_L = consumer_term(program, observed, theta, delta) + market_term(program, observed, theta, delta)
        program.minimize(-log_L, scale=objective_scale(observed))
        define_beta(program, model, delta)
        return program

    def observe(self, model: Model) -> Observations:
        """Return the data of the likelihood, or refuse them."""
        model, notes = without_zeros(model, *all_choices(model.data, "MDLE"), self.zeros, "MDLE")
        self.require_sample(model)
        return mixed_data(model, self.integration, self.sampling, "MDLE", notes)


@dataclass(frozen=True, kw_only=True)
class ShareConstrained(TwoStage):
    """Maximise the likelihood of the sampled choices, subject to matching the market shares exactly.

    The standard errors allow for the sampling error in those shares (appendix F), so it needs the market size.
    Use it to compare `CLEER` with the usual practice of inverting the shares. `fit` returns a `Result` as for `CLEER`.

    Args:
        steps: 1 for beta by 2SLS, or 2 for efficient GMM.
        zeros: "error" refuses zero sales, and "drop" leaves them out.
        integration: The rule for a sampled consumer's unobserved tastes, as in `CLEER`.
        check_integration: Measure how far finer rules would move the estimates, and warn if it matters.
    """

    def declare(self, model: Model, observed: Observations, basis: Array, start: Array) -> Program:
        """Return the program of the first stage, with delta starting at `start`."""
        about = f"{PAPER}, footnote 32: the sample's likelihood, with the shares matched exactly."
        program, rows = new_program("Share-constrained likelihood", about, MEANINGS), model.data.row_labels
        theta = program.parameters("theta", model.theta)
        delta = program.variables("delta", rows, start=start)
        log_s, _ = program.log_shares(observed.counted, theta, delta)
        program.constrain("shares", log_s, equals=program.data("log_S", np.log(observed.shares.inside)), labels=rows)
        program.minimize(-consumer_term(program, observed, theta, delta), scale=objective_scale(observed))
        define_beta(program, model, delta)
        return program

    def observe(self, model: Model) -> Observations:
        """Return the data of the likelihood, or refuse them."""
        name = "ShareConstrained"
        model, notes = without_zeros(model, *all_choices(model.data, name), self.zeros, name)
        self.require_sample(model)
        counts = Counts(*all_choices(model.data, name), model.data.sizes(name), model.data.shares(name))
        sample, doubts = consumer_sample(model, self.integration)
        return Observations(model, model, sample, counts, counts.shares, (*notes, *doubts))

    def expand(self, observed: Observations, fitted: Fitted) -> tuple[Estimate, CountLikelihood | None]:
        """Return the Lagrangian around the estimate, and the information in the shares."""
        solution, counts = fitted.solutions[-1], observed.counts
        assert counts is not None
        theta, delta = solution["theta"], solution["delta"]
        weights = -solution.multiplier_arrays["shares"], np.zeros(len(counts.outside))
        market = CountLikelihood(observed.counted.demand, counts, theta, delta, weights)
        lagrangian = market.misfit if observed.sample is None else market.misfit + observed.sample.expand(theta, delta)
        return Estimate(fitted.beta, theta, delta, lagrangian, market.information), market

    def offset(self, observed: Observations) -> float:
        """Return zero: the objective is the sample's alone."""
        return 0.0


@dataclass(frozen=True, kw_only=True)
class MixedLogit(TwoStage):
    """Maximise the likelihood of the sampled choices alone, with one delta for each product and market.

    Use it when the sample is large and the sales are unreliable. It ignores them, so the sample must not be selected on
    choice. `fit` returns a `Result` as for `CLEER`.

    Args:
        steps: 1 for beta by 2SLS, or 2 for efficient GMM.
        zeros: "error" refuses goods that no sampled consumer chose, and "drop" leaves them out.
        integration: The rule for a sampled consumer's unobserved tastes, as in `CLEER`.
        check_integration: Measure how far a finer rule would move the estimates, and warn if it matters.
    """

    def declare(self, model: Model, observed: Observations, basis: Array, start: Array) -> Program:
        """Return the program of the first stage, with delta starting at `start`."""
        program = new_program(
            "Mixed logit", f"{PAPER}: the first term of equation 8, with no use of the sales.", MEANINGS
        )
        theta = program.parameters("theta", model.theta)
        delta = program.variables("delta", model.data.row_labels, start=start)
        program.minimize(-consumer_term(program, observed, theta, delta), scale=objective_scale(observed))
        define_beta(program, model, delta)
        return program

    def observe(self, model: Model) -> Observations:
        """Return the data of the likelihood, or refuse them."""
        if model.data.consumers is None:
            raise InputError("MixedLogit needs sampled consumers. Pass Data(..., consumers=...), or use CLEER or MPEC.")
        inside, outside = sampled_choices(model.data)
        if not outside.any():
            raise InputError(
                f"No sampled consumer chose the outside good ({model.data.outside!r}), so the sample is selected on "
                "choice and MixedLogit cannot use it. Use CLEER, MDLE or ShareConstrained."
            )
        selected = unlike_the_sales(
            model.data,
            "If the sample is selected on choice, these estimates are biased: use CLEER, MDLE or ShareConstrained.",
        )
        model, notes = without_zeros(model, inside, outside, self.zeros, "MixedLogit", "no sampled consumer")
        self.require_sample(model)
        shares = positive_shares(model.data, *sampled_choices(model.data))
        sample, doubts = consumer_sample(model, self.integration)
        return Observations(model, model, sample, None, shares, (*notes, *doubts, *selected))

    def expand(self, observed: Observations, fitted: Fitted) -> tuple[Estimate, CountLikelihood | None]:
        """Return the sample's log-likelihood around the estimate."""
        theta, delta = fitted.solutions[-1]["theta"], fitted.solutions[-1]["delta"]
        assert observed.sample is not None
        return Estimate(fitted.beta, theta, delta, observed.sample.expand(theta, delta)), None
