"""GMM on the demand shocks and on micro moments, with the share equations as constraints or solved inside."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import casadi as ca
import numpy as np
import pandas as pd
from scipy.special import chdtri

from mpecdemand.algebra.solution import Solution
from mpecdemand.data.columns import rows
from mpecdemand.demand.share_atoms import InverseShares
from mpecdemand.demand.system import GuessedShares
from mpecdemand.errors import InputError, listing, require_choice
from mpecdemand.formulations.common import gmm
from mpecdemand.formulations.common.base import (
    Formulation,
    require_enough_moments,
    require_model,
    starting_delta,
    with_theta_fixed,
)
from mpecdemand.formulations.common.gmm import gmm_moments
from mpecdemand.formulations.common.sample import all_choices
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.common.starts import best_solution, listed_step, second_step
from mpecdemand.formulations.common.symbols import new_program
from mpecdemand.formulations.common.zeros import check_treatment, treat_zeros
from mpecdemand.formulations.micro.atom import MicroSums, MicroSumsAlongInverse, SharedLogShares
from mpecdemand.formulations.micro.inference import (
    Reporting,
    Weights,
    check_integration,
    first_basis,
    micro_root,
)
from mpecdemand.formulations.micro.moments import MicroMoment, read_moments
from mpecdemand.formulations.micro.population import Population
from mpecdemand.formulations.micro.result import MicroResult
from mpecdemand.formulations.micro.start import Start, approach, evaluate, first_trial
from mpecdemand.formulations.micro.variance import predict
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array

SOURCE = "GMM on the demand shocks and on micro moments (Grieco, Murry, Pinkse and Sagl 2025, equations 25 and 27)."
MEANINGS = {
    "log_s": "the log of the model's share of each row",
    "inverse_s": "the mean utility of each row at which the model gives the shares that are fitted",
    "m": "the model's prediction of each micro moment, an average over consumers",
    "M": "the observed micro moments",
    "total": "the numerator of each average: the sum of characteristic times demographic",
    "mass": "its denominator: the mass of the consumers in that sum",
    "sd": "the standard error of each micro moment, which scales its equation",
    "R": "the square root of the micro moments' weight matrix",
}


@dataclass(frozen=True, kw_only=True)
class MicroGMM(Formulation):
    """MPEC with micro moments: averages over consumers that the model must match, as well as the market shares.

    Use it for published averages. With the consumers' own records, `CLEER` is more precise. `fit` returns a
    `Result` with standard errors, and with the fit of each moment in `micro_moments`.

    Args:
        moments: By default, the consumers table's average of each of the model's `interactions`.
        conditional: Predict the table's averages at the sampled consumers' own demographics (equation 25), which is
            more precise and slower than integrating over the agents (equation 27).
        exact_shares: Ignore sampling error in the shares, even though the market size is known.
        steps: 1 for the weights that are efficient at the starting values, or 2 for a second step with new weights.
        zeros: "error" refuses zero shares. "drop", "laplace" or a small share are the usual ad hoc treatments.
        form: "constrained" keeps the share equations as constraints. "nested" inverts the shares at every trial value,
            and gives the same estimates. By default, the faster: nested where markets have many products.
    """

    moments: Sequence[MicroMoment] | None = None
    conditional: bool = False
    exact_shares: bool = False
    steps: int = 2
    zeros: str | float = "error"
    form: str | None = None

    citation: ClassVar[str] = (
        "Berry, Levinsohn and Pakes (2004), Differentiated products demand systems from a combination of micro and "
        "macro data, Journal of Political Economy 112(1); Grieco, Murry, Pinkse and Sagl (2025), Optimal estimation of "
        "discrete choice demand models with consumer and product data, section 6."
    )

    def __post_init__(self) -> None:
        require_choice("steps", self.steps, [1, 2])
        require_choice("conditional", self.conditional, [False, True])
        require_choice("exact_shares", self.exact_shares, [False, True])
        require_choice("form", self.form, [None, "constrained", "nested"])
        check_treatment(self.zeros)
        if self.moments is not None:
            moments = tuple(self.moments) if isinstance(self.moments, Iterable) else (self.moments,)
            if not moments or not all(isinstance(moment, MicroMoment) for moment in moments):
                raise InputError(f"`moments` must list such as MicroMoment('prices:income'), not {self.moments!r}.")
            object.__setattr__(self, "moments", moments)
        if self.conditional and self.moments and all(moment.value is not None for moment in self.moments):
            raise InputError("conditional=True needs moments from the consumers table, and all of these are published.")

    def declare(self, model: Model, population: Population, weights: Weights, start: Start | None = None) -> Program:
        """Return the program of one step. It starts at the model's theta, unless a better `start` is given."""
        program = new_program("GMM with micro moments", SOURCE, MEANINGS)
        start = first_trial(model, population, weights) if start is None else start
        theta = program.parameters("theta", model.theta, start=start.theta)
        is_nested = self.form == "nested" or (self.form is None and model.demand.is_faster_inverted)
        delta, sums = (_inverted if is_nested else _constrained)(program, population, weights, start)
        g = gmm.lifted(program, *gmm_moments(program, model, delta, weights.basis, start.delta))

        names, errors = population.columns.labels, np.sqrt(np.diag(weights.at.covariance))
        m = program.variables("m", names, start=start.averages, scale=errors)
        total, mass = program.apply(sums, [theta, delta], ["total", "mass"])
        program.constrain("micro", (m * mass - total) / program.data("sd", errors), equals=0, labels=names)
        h = program.times("R", weights.root, m - program.data("M", population.observed))
        program.minimize(ca.sumsqr(g) + ca.sumsqr(h))
        return program

    def build(self, model: Model) -> Program:
        """Return the program of the first step."""
        require_model(model)
        population, _ = self._prepare(model)
        return self.declare(population.model, population, self._first_weights(population))

    def programs(self, model: Model) -> list[Program]:
        """Return the program of each step."""
        first = self.build(model)
        spare = len(model.instruments) + first["m"].numel() - int(model.parameters.free.sum())
        return gmm.with_second_step(first, self.steps == 2 and spare > 0)

    def estimate(self, model: Model, search: Search) -> MicroResult:
        """Solve each step, and add standard errors."""
        population, notes = self._prepare(model)
        model, weights = population.model, self._first_weights(population)
        spare = len(model.instruments) + len(population.columns) - int(model.parameters.free.sum())
        # The first weights are efficient at the start, so the objective is roughly a J statistic.
        most = chdtri(spare, gmm.FAR_OFF) if spare else 1e-6
        build = partial(self._started, population, weights, search.accelerate)
        steps = [best_solution(search, build, model, fits_badly=lambda end: end.objective > most, signs_known=True)]
        first = steps[0].solution
        # Weights cannot matter when the moments are already zero.
        if efficient := self.steps == 2 and spare > 0 and first.converged:
            basis = gmm.efficient_basis(model, model.xi(first["delta"], first["beta"]))
            weights = self._weights(population, basis, first["theta"], first["delta"])
            build = partial(self._started, population, weights, search.accelerate)
            steps.append(second_step(search, build, model, first, partial(evaluate, population, weights)))
        end, listed = steps[-1].solution, listed_step(steps)
        fields = self._inference(population, weights, end, efficient)
        notes = (*notes, *listed.notes, *fields.pop("notes", ()))
        solves = tuple(step.solution.evidence for step in steps)
        return self.result(model, end, notes, kind=MicroResult, solves=solves, _optima=listed.optima, **fields)

    def _started(self, population: Population, weights: Weights, accelerate: bool, model: Model) -> Program:
        start = first_trial(model, population, weights)
        return self.declare(
            model, population, weights, approach(model, population, weights, start) if accelerate else start
        )

    def _prepare(self, model: Model) -> tuple[Population, tuple[str, ...]]:
        sample = treat_zeros(model, self.zeros, "MicroGMM")
        if any(moment.value is None for moment in self.moments or [MicroMoment("1")]):
            if self.zeros == "drop":
                require_choices_kept(model)
            if self._sizes(model) is not None:
                require_part_of_sales(model)
        columns = read_moments(sample.model, self.moments)
        _require_identification(sample.model, len(columns))
        gmm.require_enough_clusters(sample.model, self.steps)
        population = Population(sample.model, sample.shares, columns, self.conditional)
        return population, (*sample.notes, *population.notes)

    def _sizes(self, model: Model) -> Array | None:
        return None if self.exact_shares else model.data.sales.sizes

    def _first_weights(self, population: Population) -> Weights:
        model = population.model
        delta = starting_delta(model, population.shares)
        return self._weights(population, first_basis(model, delta), model.theta.start, delta)

    def _weights(self, population: Population, basis: Array, theta: Array, delta: Array) -> Weights:
        prediction = predict(population, theta, delta, self._sizes(population.model))
        return Weights(basis, micro_root(population.columns.labels, prediction.covariance), prediction)

    def _inference(self, population: Population, weights: Weights, end: Solution, efficient: bool) -> dict[str, Any]:
        """Return the fields of the result that rest on variances."""
        model, sizes = population.model, self._sizes(population.model)
        table = pd.DataFrame({"observed": population.observed, "fitted": end["m"]}, population.columns.labels)
        table = table.assign(std_error=np.nan, observations=population.observations).rename_axis("moment")
        details = _details(population, self.conditional, sizes is not None)
        check = partial(check_integration, population, self.conditional, weights)
        reporting = Reporting(
            population, population.shares, sizes, weights, table, details, partial(predict, population), check
        )
        return reporting.fields(end, ParameterSpace(model).positive(end["theta"]), efficient)


def _constrained(program: Program, population: Population, weights: Weights, start: Start) -> tuple[ca.MX, MicroSums]:
    """Make delta a variable that the share equations hold. Return it, and the atom of the micro moments."""
    labels = population.model.data.row_labels
    delta = program.variables("delta", labels, start=start.delta)
    log_s, _ = program.apply(SharedLogShares(population), [program["theta"], delta], ["log_s", "log_s0"])
    program.constrain("shares", log_s, equals=program.data("log_S", np.log(population.shares.inside)), labels=labels)
    return delta, MicroSums(population, weights.at.units)


def _inverted(program: Program, population: Population, weights: Weights, start: Start) -> tuple[ca.MX, MicroSums]:
    """Make delta the inverse of the shares. Return it, and the atom of the micro moments."""
    model, shares = population.model, population.shares
    inverse = InverseShares(model.demand, len(model.theta), GuessedShares(shares.inside, shares.outside, start.delta))
    delta = program.define("delta", program.apply(inverse, [program["theta"]], ["inverse_s"])[0], model.data.row_labels)
    return delta, MicroSumsAlongInverse(population, weights.at.units, inverse)


def _details(population: Population, conditional: bool, sampled_shares: bool) -> tuple[tuple[str, str], ...]:
    published = population.columns.published
    prediction = f"at their own demographics, with {population.rule}" if conditional else "over the agents"
    sources = []
    if not published.all():
        sources.append(f"{np.sum(~published)} from the consumers, predicted {prediction}")
    if published.any():
        sources.append(f"{published.sum()} published")
    shares = "with sampling error in the shares" if sampled_shares else "with the shares taken as exact"
    return ("Micro moments", "; ".join(sources)), ("Std. errors", f"{population.model.clusters}, {shares}")


def _require_identification(model: Model, micro_moments: int) -> None:
    """Micro moments say nothing about beta, so the instruments must identify it alone."""
    require_enough_moments(with_theta_fixed(model))
    if len(model.instruments) + micro_moments < (free := model.parameters.free).sum():
        raise InputError(
            f"The model has {free.sum()} free parameters ({listing(np.array(model.parameters.names)[free], 12)}) but "
            f"only {len(model.instruments)} instruments and {micro_moments} micro moments. Add either, hold parameters "
            "`fixed`, or use CLEER."
        )


def require_choices_kept(model: Model) -> None:
    """Refuse to drop a product that a sampled consumer chose."""
    if (consumers := model.data.consumers) is None:
        return
    if (lost := np.append(model.data.sales.amounts == 0, False)[consumers.chosen_row]).any():
        raise InputError(
            f"The consumers in {rows(consumers.table, lost)} chose products that have no sales, which zeros='drop' "
            "removes. Correct the sales or the choices."
        )


def require_part_of_sales(model: Model) -> None:
    """Refuse a sample that cannot be among the people who make up the market size."""
    try:
        all_choices(model.data, "MicroGMM")
    except InputError as error:
        raise InputError(f"{error} If `size` is not a number of people, pass exact_shares=True.") from None
