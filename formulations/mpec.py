"""GMM on the demand shocks, with the share equations as constraints (MPEC) or solved inside (nested fixed point)."""

from abc import abstractmethod
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import ClassVar

import casadi as ca
import numpy as np
import pandas as pd

from mpecdemand.data.sales import Shares
from mpecdemand.errors import InputError, require_choice
from mpecdemand.formulations.common import gmm, inclusive
from mpecdemand.formulations.common.accuracy import Check, check_shares, step_of_moments
from mpecdemand.formulations.common.base import (
    Formulation,
    require_enough_moments,
    require_model,
    starting_delta,
)
from mpecdemand.formulations.common.gauss_newton import product_moments
from mpecdemand.formulations.common.gmm import gmm_moments
from mpecdemand.formulations.common.search import Best, Search
from mpecdemand.formulations.common.starts import approached, best_solution, listed_step, second_step
from mpecdemand.formulations.common.symbols import new_program
from mpecdemand.formulations.common.zeros import PositiveShares, check_treatment, treat_zeros
from mpecdemand.model.identification import require_identified_theta
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import ParameterSpace
from mpecdemand.results.result import Result
from mpecdemand.runtime.arrays import Array

VARIATIONS = ("shares", "variable", "moments", "concentrate", "inclusive_values")
MOST_INLINE_ROWS = 5_000
MUCH_FASTER = 3
MPEC_SOURCE = (
    "GMM with the share equations as constraints (Dubé, Fox and Su 2012), or with their solution in the logit."
)
NESTED_SOURCE = "GMM with the shares inverted at every trial value (Berry, Levinsohn and Pakes 1995)."


@dataclass(frozen=True, kw_only=True)
class GMM(Formulation):
    """The steps and the inference that MPEC and the nested fixed point share."""

    steps: int = 2
    zeros: str | float = "error"

    def __post_init__(self) -> None:
        require_choice("steps", self.steps, [1, 2])
        check_treatment(self.zeros)

    @abstractmethod
    def declare(self, model: Model, shares: Shares, basis: Array) -> Program:
        """Return the program of one step, for positive shares and the weighted instruments `basis`."""

    def build(self, model: Model) -> Program:
        """Return the program of the first step."""
        require_model(model)
        sample = self._prepare(model)
        return self.declare(sample.model, sample.shares, sample.model.instrument_basis)

    def programs(self, model: Model) -> list[Program]:
        """Return the program of each step."""
        require_model(model)
        is_overidentified = len(model.instruments) > model.parameters.free.sum()
        return gmm.with_second_step(self.build(model), self.steps == 2 and is_overidentified)

    def estimate(self, model: Model, search: Search) -> Result:
        """Solve each step, add robust standard errors, and check the integration."""
        sample = self._prepare(model)
        model, shares, basis = sample.model, sample.shares, sample.model.instrument_basis
        build = partial(self._started, shares, basis, search.accelerate)
        best = best_solution(search, build, model, fits_badly=partial(gmm.fits_badly, model), shares=shares)
        steps = [best]
        # Weights cannot matter when the moments are already zero.
        overidentified = len(model.instruments) > model.parameters.free.sum() and best.solution.objective > 1e-14
        if efficient := self.steps == 2 and overidentified and best.solution.converged:
            first = best.solution
            basis = gmm.efficient_basis(model, model.xi(first["delta"], first["beta"]))
            build = partial(self._started, shares, basis, search.accelerate)
            steps.append(second_step(search, build, model, first, partial(product_moments, model, shares, basis)))
        return self._report(sample, steps, basis, efficient)

    def _started(self, shares: Shares, basis: Array, accelerate: bool, model: Model) -> Program:
        if accelerate:
            model, shares = approached(model, shares, basis)
        return self.declare(model, shares, basis)

    def _report(self, sample: PositiveShares, steps: list[Best], basis: Array, efficient: bool) -> Result:
        model, solution, listed = sample.model, steps[-1].solution, listed_step(steps)
        beta, theta = solution["beta"], ParameterSpace(model).positive(solution["theta"])
        delta, slopes = model.demand.invert(theta, sample.shares, start=solution["delta"])
        inference, check = gmm.infer(model, basis, beta, theta, model.xi(delta, beta), slopes, efficient), Check()
        if not solution.converged:
            inference = replace(inference, failures=(), notes=())
        elif inference.influence is not None and not inference.failures:
            respond = partial(step_of_moments, inference.influence, basis)
            check = check_shares(model, theta, delta, respond, inference.errors)
        return self.result(
            model,
            solution,
            notes=(*sample.notes, *listed.notes, *inference.notes, *check.notes, *self._speed_notes(model)),
            solves=tuple(step.solution.evidence for step in steps),
            failures=inference.failures,
            details=(("Std. errors", str(model.clusters)), *check.details),
            j_test=inference.j_test,
            _covariance=inference.covariance,
            _optima=listed.optima,
        )

    def _speed_notes(self, model: Model) -> list[str]:
        return []

    def _prepare(self, model: Model) -> PositiveShares:
        sample = _for_least_squares(treat_zeros(model, self.zeros, type(self).__name__))
        require_enough_moments(sample.model)
        gmm.require_enough_clusters(sample.model, self.steps)
        return sample

    @property
    def _allows_any_rho(self) -> bool:
        return True


@dataclass(frozen=True, kw_only=True, repr=False)
class MPEC(GMM):
    """Minimise the GMM objective over the parameters and the mean utilities, subject to the share equations.

    This is BLP's estimator, and the default of `fit` unless markets have many products. Use it when every share is
    positive and the market size is known. `fit` returns a `Result` with robust standard errors and the J test.

    The last five arguments choose among ways to write one estimator, and the defaults are the fastest. With those,
    and no random coefficients, the closed-form solution of the share equations is used in their place.

    Args:
        steps: 1 for the 2SLS weights, or 2 for a second, efficiently weighted step.
        zeros: "error" refuses zero shares. "drop", "laplace" or a small share are the usual ad hoc treatments.
        shares: Whether the share equations are in "logs" or in "levels".
        variable: Whether each row's variable is "delta" or "xi".
        moments: "lifted" makes them variables, which keeps the Hessian sparse. "inline" puts them in the objective.
        concentrate: Whether to concentrate beta out, where that is possible: with delta, and no restriction on beta.
        inclusive_values: Whether each draw's log inclusive value is a variable, so that a share depends on no other
            product's delta. By default it is where draws are few beside the products.
    """

    shares: str = "logs"
    variable: str = "delta"
    moments: str = "lifted"
    concentrate: bool = True
    inclusive_values: bool | None = None

    citation: ClassVar[str] = (
        "Dubé, Fox and Su (2012), Improving the numerical performance of static and dynamic aggregate discrete choice "
        "random coefficients demand estimation, Econometrica 80(5)."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("shares", self.shares, ["logs", "levels"])
        require_choice("variable", self.variable, ["delta", "xi"])
        require_choice("moments", self.moments, ["lifted", "inline"])
        require_choice("concentrate", self.concentrate, [True, False])
        require_choice("inclusive_values", self.inclusive_values, [None, True, False])

    def __repr__(self) -> str:
        shown = [f.name for f in fields(self) if f.name not in VARIATIONS or getattr(self, f.name) != f.default]
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    def declare(self, model: Model, shares: Shares, basis: Array) -> Program:
        """Return the program of one step, for positive shares and the weighted instruments `basis`."""
        program, rows, start = new_program("MPEC", MPEC_SOURCE), model.data.row_labels, starting_delta(model, shares)
        theta = program.parameters("theta", model.theta)
        if model.demand.is_closed_form and self._uses_closed_form:
            delta = program.define("delta", program.inverse_shares(model, theta, shares), rows)
        else:
            by_xi = self.variable == "xi"
            delta = (
                _delta_by_xi(program, model, basis, start) if by_xi else program.variables("delta", rows, start=start)
            )
            log_s, _ = inclusive.log_shares(program, model, theta, delta, start, self.inclusive_values)
            self._match_shares(program, log_s, shares, rows)
        if self.variable == "xi":
            moments = program.times("Z'", basis.T, program["xi"])
            at_start = basis.T @ program.variable_blocks["xi"].start
        else:
            moments, at_start = gmm_moments(program, model, delta, basis, start, concentrate=self.concentrate)
        if self.moments == "inline":
            if "shares" in program.constraint_blocks and len(rows) > MOST_INLINE_ROWS:
                raise InputError(
                    f"moments='inline' makes the Hessian dense in all {len(rows):,} rows, and the limit is "
                    f"{MOST_INLINE_ROWS:,}. moments='lifted' gives the same estimates."
                )
            program.minimize(ca.sumsqr(moments))
        else:
            program.minimize(ca.sumsqr(gmm.lifted(program, moments, at_start)))
        return program

    @property
    def _uses_closed_form(self) -> bool:
        return (self.shares, self.variable) == ("logs", "delta") and not self.inclusive_values

    @property
    def _allows_any_rho(self) -> bool:
        return self._uses_closed_form

    def _speed_notes(self, model: Model) -> list[str]:
        if self.inclusive_values or (self.inclusive_values is None and inclusive.prefers_inclusive_values(model)):
            return []
        if model.demand.inversion_advantage < MUCH_FASTER:
            return []
        return [
            f"With up to {model.data.product_counts.max():,} products in a market, NestedFixedPoint() gives the same "
            "estimates much faster, in less memory. It is what `fit` chooses when it is given no formulation."
        ]

    def _match_shares(self, program: Program, log_s: ca.MX, shares: Shares, rows: pd.Index) -> None:
        if self.shares == "logs":
            program.constrain("shares", log_s, equals=program.data("log_S", np.log(shares.inside)), labels=rows)
        else:
            # An absolute tolerance on s - S would pass any delta for a tiny share.
            program.constrain("shares", ca.exp(log_s) / program.data("S", shares.inside), equals=1, labels=rows)


@dataclass(frozen=True, kw_only=True)
class NestedFixedPoint(GMM):
    """Minimise the GMM objective over the parameters alone, inverting the shares at every trial value.

    It gives MPEC's estimates, in time and memory that are linear in the number of products. So it is the default of
    `fit` where markets have many. `fit` returns the same `Result` as for `MPEC`.

    Args:
        steps: 1 for the 2SLS weights, or 2 for a second, efficiently weighted step.
        zeros: "error" refuses zero shares. "drop", "laplace" or a small share are the usual ad hoc treatments.
    """

    citation: ClassVar[str] = (
        "Berry, Levinsohn and Pakes (1995), Automobile prices in market equilibrium, Econometrica 63(4)."
    )

    def declare(self, model: Model, shares: Shares, basis: Array) -> Program:
        """Return the program of one step, for positive shares and the weighted instruments `basis`."""
        program = new_program("Nested fixed point", NESTED_SOURCE)
        theta = program.parameters("theta", model.theta)
        delta = program.define("delta", program.inverse_shares(model, theta, shares), model.data.row_labels)
        moments, _ = gmm_moments(program, model, delta, basis, model.demand.log_odds(shares))
        program.minimize(ca.sumsqr(moments))
        return program


def fastest_form(model: Model) -> MPEC | NestedFixedPoint:
    """Return the faster of the two forms of BLP's estimator for a model of this size."""
    return NestedFixedPoint() if model.demand.is_faster_inverted else MPEC()


def _for_least_squares(sample: PositiveShares) -> PositiveShares:
    """In a nested logit with nothing endogenous and no instrument, the share within the nest instruments itself."""
    model = sample.model
    is_nested_logit = model.nest_of is not None and model.demand.is_closed_form and model.theta.free.all()
    if not is_nested_logit or model.arguments["endogenous"] != "" or len(model.instruments) > len(model.beta):
        return sample
    require_identified_theta(model)
    within = -model.demand.closed_form_slopes(sample.shares)[:, 0]
    note = (
        "This is least squares. It treats the share within the nest as exogenous, though that depends on xi, so rho "
        "is usually biased upwards. For a consistent estimate, add `instruments`."
    )
    return replace(sample, model=model.with_instrument("log(share within nest)", within), notes=(*sample.notes, note))


def _delta_by_xi(program: Program, model: Model, basis: Array, start: Array) -> ca.MX:
    """Add `beta` and `xi`, and return delta. Absorbed effects stay in xi, since Z is orthogonal to them."""
    rows, X, beta_start = model.data.row_labels, model.linear.values, model.fit_beta(start, basis)
    beta = program.parameters("beta", model.beta, start=beta_start)
    xi = program.variables("xi", rows, start=start - X @ beta_start)
    return program.define("delta", program.times("X", X, beta) + xi, rows)
