"""Conformant GMM: the micro moments of equation 25, and those of equation 58 for the random coefficients."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import casadi as ca
import numpy as np
import pandas as pd
from scipy.special import chdtri

from mpecdemand.algebra.solution import Solution
from mpecdemand.data.sales import Shares
from mpecdemand.demand.integration import Integration, default_rule
from mpecdemand.errors import InputError, listing, require_choice, require_type
from mpecdemand.formulations.common import gmm
from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.formulations.common.accuracy import Check, Move, check_shares, judge
from mpecdemand.formulations.common.base import (
    Formulation,
    require_enough_moments,
    require_model,
    starting_delta,
    with_theta_fixed,
)
from mpecdemand.formulations.common.gauss_newton import GAUSS_NEWTON, Trial, descend, product_moments
from mpecdemand.formulations.common.sample import on_consumers, unlike_the_agents, unlike_the_sales
from mpecdemand.formulations.common.search import Best, Search
from mpecdemand.formulations.common.starts import best_solution, listed_step, second_step
from mpecdemand.formulations.common.symbols import new_program
from mpecdemand.formulations.common.zeros import check_treatment, treat_zeros
from mpecdemand.formulations.micro.estimator import require_choices_kept, require_part_of_sales
from mpecdemand.formulations.micro.inference import Reporting, Weights, first_basis, micro_root
from mpecdemand.formulations.micro.population import is_of_buyers
from mpecdemand.formulations.micro.records import RecordAverages, Records
from mpecdemand.formulations.micro.result import MicroResult
from mpecdemand.formulations.micro.start import LEAST_GAIN, MOST_STEPS
from mpecdemand.formulations.micro.variance import Prediction
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.refinement import finer_rule
from mpecdemand.model.space import THETA_LIMIT, Box, ParameterSpace
from mpecdemand.runtime.arrays import Array

PAPER = "Grieco, Murry, Pinkse and Sagl (2025)"
ABOUT = f"{PAPER}, equations 25 and 58: GMM on the demand shocks and on the sampled consumers' choices."
PILOT = f"{PAPER}, equation 25: a first estimate of pi, at which to evaluate the instruments of equation 58."
SECOND_STEP = "Second step: the same program, with instruments and efficient weights from the first step's estimate."
MEANINGS = {
    "expected": "the average, over the sampled consumers, of the instruments of the good that each is expected to "
    "choose: characteristic times demographic for a pi, and otherwise the slope of the choice probability in the "
    "parameter",
    "M": "the same average for the goods that they chose",
    "R": "the square root of the micro moments' weight matrix",
    "h": "the weighted micro moments",
}
RUNAWAY = (
    "The objective still falls at the limit of the search in {}: these moments say too little about the spread of "
    "tastes. Use CLEER, or hold a parameter `fixed`."
)
# The instruments vanish at a sigma of zero, so they are evaluated at least this far from it, in units of its scale.
LEAST_SIGMA = 0.25


@dataclass(frozen=True)
class Step:
    """The moments and weights of one step. `wanted` marks the entries of theta that have a micro moment."""

    shares: Shares
    wanted: Array
    atom: RecordAverages
    weights: Weights
    about: str

    @property
    def box(self) -> Box:
        """The limits of the search. A solver would follow an objective that falls for ever for hundreds of steps."""
        theta = self.atom.model.theta
        return Box.around(self.weights.at.theta, THETA_LIMIT * theta.scale, theta.lower, theta.upper)

    def runaways(self, theta: Array) -> list[str]:
        """Name the parameters that are at a limit of the search."""
        return list(np.array(self.atom.model.theta.names)[self.box.at_limit(theta).any(axis=0)])

    def evaluate(self, theta: Array, guess: Array) -> Trial:
        """Invert the shares from `guess`, and return both kinds of moment at the best beta."""
        trial, root = product_moments(self.atom.model, self.shares, self.weights.basis, theta, guess), self.weights.root
        if np.isinf(trial.objective):
            return trial
        delta = guess if np.abs(trial.delta - guess).max() < 1e-9 else trial.delta
        averages, by_inputs = self.atom.expand(np.append(theta, delta))
        residuals = np.append(trial.residuals, root @ (averages - self.atom.observed))
        jacobian = np.vstack([trial.jacobian, root @ by_inputs @ np.vstack([np.eye(len(theta)), trial.slopes])])
        return Trial(theta, delta, trial.slopes, residuals, jacobian)

    def program(self, accelerate: bool, model: Model) -> Program:
        """Return the program, started at the model's theta or, by the accelerator, near a minimum."""
        lower, upper = np.maximum(model.theta.lower, self.box.lower), np.minimum(model.theta.upper, self.box.upper)
        at, count, first = self.weights.at, self.atom.moments, np.clip(model.theta.start, lower, upper)
        model = model._replace(theta=replace(model.theta, start=first, lower=lower, upper=upper))
        guess = at.delta if np.array_equal(at.theta, first) else starting_delta(model, self.shares)
        start = self.evaluate(first, guess)
        if accelerate:
            with accelerator(GAUSS_NEWTON):
                start = descend(model, self.evaluate, start, LEAST_GAIN, MOST_STEPS)
        program = new_program("Pilot GMM" if self.about == PILOT else "Conformant GMM", self.about, MEANINGS)
        theta, rows = program.parameters("theta", model.theta, start=start.theta), model.data.row_labels
        delta = program.variables("delta", rows, start=start.delta)
        log_s, _ = program.log_shares(model, theta, delta)
        program.constrain("shares", log_s, equals=program.data("log_S", np.log(self.shares.inside)), labels=rows)
        g = gmm.lifted(program, *gmm.gmm_moments(program, model, delta, self.weights.basis, start.delta))
        h = program.variables("h", count, start=start.residuals[-count:] if start.objective < np.inf else 0)
        gaps = program.apply(self.atom, [theta, delta], ["expected"])[0] - program.data("M", self.atom.observed)
        program.constrain("micro", h - program.times("R", self.weights.root, gaps), equals=0)
        program.minimize(ca.sumsqr(g) + ca.sumsqr(h))
        return program


@dataclass(frozen=True, kw_only=True)
class ConformantGMM(Formulation):
    """`MicroGMM(conditional=True)`, with a further micro moment for each random coefficient (equation 58).

    The sample then informs the spread of tastes, so the estimates converge as fast as `CLEER`'s, though they are less
    precise. Unlike a likelihood, it has no bias from few draws for each consumer. It needs consumers with demographics,
    not selected on choice. `fit` returns a `Result` as for `MicroGMM`.

    Args:
        integration: The rule for a sampled consumer's unobserved tastes, by default the model's. Under `Sobol`,
            `Halton` or `MonteCarlo` each consumer has separate draws for each factor of equation 58, and the standard
            errors include their noise.
        exact_shares: Ignore sampling error in the shares, even though the market size is known.
        steps: 1 for the instruments and weights at a first estimate of pi, or 2 to renew both and solve again.
        zeros: "error" refuses zero shares. "drop", "laplace" or a small share are the usual ad hoc treatments.
    """

    integration: Integration | None = None
    exact_shares: bool = False
    steps: int = 2
    zeros: str | float = "error"

    citation: ClassVar[str] = (
        f"{PAPER}, Optimal estimation of discrete choice demand models with consumer and product data, appendix E.3."
    )

    def __post_init__(self) -> None:
        require_type("integration", self.integration, Integration | None, "Quadrature, Sobol, Halton or MonteCarlo")
        require_choice("exact_shares", self.exact_shares, [False, True])
        require_choice("steps", self.steps, [1, 2])
        check_treatment(self.zeros)

    def build(self, model: Model) -> Program:
        """Return the program of the first step, with its instruments and weights at the start."""
        require_model(model)
        records, shares, _ = self._prepare(model)
        return self._first_step(records, shares, ABOUT).program(False, records.model)

    def programs(self, model: Model) -> list[Program]:
        """Return the program of the first estimate of pi, if one is needed, and that of each step."""
        programs = [self.build(model)]
        records, shares, _ = self._prepare(model)
        if self.steps == 2:
            programs.append(copy.copy(programs[0]))
            programs[1].about = SECOND_STEP
        if (held := _pilot_model(records.model)) is not None:
            programs.insert(0, self._first_step(records, shares, PILOT).program(False, held))
        return programs

    def estimate(self, model: Model, search: Search) -> MicroResult:
        """Solve each step, and add standard errors."""
        records, shares, notes = self._prepare(model)
        model, pilots = records.model, []
        if (held := _pilot_model(model)) is None:
            step = self._first_step(records, shares, ABOUT)
        else:
            step = self._first_step(records, shares, PILOT)
            pilots.append(pilot := search.solve(step.program(search.accelerate, held)))
            if pilot.converged:
                model = model.starting_at_theta(np.where(held.theta.free, pilot["theta"], model.theta.start))
            delta = pilot["delta"] if pilot.converged else step.weights.at.delta
            step = self._step(records, shares, first_basis(model, delta), model.theta.start, delta, ABOUT)
        spare = len(model.instruments) + int(step.wanted.sum() - model.parameters.free.sum())
        # The weights are efficient at the start, so the objective is roughly a J statistic.
        most = chdtri(spare, gmm.FAR_OFF) if spare else 1e-6
        build = partial(step.program, search.accelerate)
        best = best_solution(search, build, model, fits_badly=lambda end: end.objective > most, signs_known=True)
        steps = [_with_signs_of_start(search, step, model, best)]
        first = steps[0].solution
        if efficient := self.steps == 2 and first.converged and not step.runaways(first["theta"]):
            basis = step.weights.basis
            if spare:
                basis = gmm.efficient_basis(model, model.xi(first["delta"], first["beta"]))
            step = self._step(records, shares, basis, first["theta"], first["delta"], SECOND_STEP)
            best = second_step(search, partial(step.program, search.accelerate), model, first, step.evaluate)
            steps.append(_with_signs_of_start(search, step, model, best))
        end, listed = steps[-1].solution, listed_step(steps)
        fields = self._inference(step, end, efficient)
        notes = (*notes, *listed.notes, *fields.pop("notes", ()))
        solves = tuple(solution.evidence for solution in (*pilots, *(best.solution for best in steps)))
        return self.result(records.model, end, notes, kind=MicroResult, solves=solves, _optima=listed.optima, **fields)

    def _prepare(self, model: Model) -> tuple[Records, Shares, tuple[str, ...]]:
        sample = treat_zeros(model, self.zeros, "ConformantGMM")
        if self.zeros == "drop":
            require_choices_kept(model)
        if self._sizes(model) is not None:
            require_part_of_sales(model)
        model, consumers = sample.model, sample.model.data.consumers
        if consumers is None or not len(consumers.table) or not len(model.tastes.demographics):
            raise InputError(
                "ConformantGMM needs sampled consumers whose tastes vary with demographics. Pass Data(..., "
                "consumers=...) and `interactions`, or use MicroGMM for published averages."
            )
        if is_of_buyers(consumers, sample.shares):
            raise InputError(
                "Every sampled consumer bought something, so the sample is selected on choice and ConformantGMM cannot "
                "use it. Use CLEER, ScoreGMM, or MicroGMM with moments of buyers."
            )
        require_enough_moments(with_theta_fixed(model))
        gmm.require_enough_clusters(model, self.steps)
        values = on_consumers(model, model.tastes.demographics)
        selected = "If the sample is selected on choice, these estimates are biased: use CLEER or ScoreGMM."
        notes = *unlike_the_agents(model, model.tastes.demographics, values), *unlike_the_sales(model.data, selected)
        rule = self.integration or model.integration or default_rule(model.tastes.dimensions)
        return Records(model, values, rule), sample.shares, (*sample.notes, *notes)

    def _sizes(self, model: Model) -> Array | None:
        return None if self.exact_shares else model.data.sales.sizes

    def _first_step(self, records: Records, shares: Shares, about: str) -> Step:
        model = records.model
        delta = starting_delta(model, shares)
        return self._step(records, shares, first_basis(model, delta), model.theta.start, delta, about)

    def _step(self, records: Records, shares: Shares, basis: Array, theta: Array, delta: Array, about: str) -> Step:
        """Evaluate the instruments and the micro moments' weights at (theta, delta)."""
        model, space = records.model, ParameterSpace(records.model)
        wanted = space.padded(model.tastes.is_pi, False) | (model.theta.free & (about != PILOT))
        atom = RecordAverages(records, records.instruments(wanted, _off_zero(model, theta), delta))
        prediction = atom.predict(theta, delta, self._sizes(model))
        remedy = "Hold one of their parameters `fixed`, or use CLEER."
        root = micro_root(_labels(model, wanted), prediction.covariance, remedy)
        return Step(shares, wanted, atom, Weights(basis, root, prediction), about)

    def _inference(self, step: Step, end: Solution, efficient: bool) -> dict[str, Any]:
        """Return the fields of the result that rest on variances."""
        atom, model, sizes = step.atom, step.atom.model, self._sizes(step.atom.model)
        theta = end["theta"]
        columns = {"observed": atom.observed, "fitted": atom.value(np.append(theta, end["delta"])), "std_error": np.nan}
        table = pd.DataFrame(columns, pd.Index(_labels(model, step.wanted), name="moment"))
        table["observations"] = float(atom.records.count)
        details, check = _details(step, sizes is not None), partial(_check_integration, step)
        reporting = Reporting(atom, step.shares, sizes, step.weights, table, details, atom.predict, check)
        if runaways := step.runaways(theta):
            return reporting.without_errors(RUNAWAY.format(listing(runaways)))
        return reporting.fields(end, theta, efficient)


def _pilot_model(model: Model) -> Model | None:
    """Hold everything in theta but pi at its start. None if no pi, or nothing else, is free."""
    theta, is_pi = model.theta, ParameterSpace(model).padded(model.tastes.is_pi, False)
    if not (theta.free[is_pi].any() and theta.free[~is_pi].any()):
        return None
    return model.holding({theta.names[p]: theta.start[p] for p in np.flatnonzero(~is_pi)})


def _with_signs_of_start(search: Search, step: Step, model: Model, best: Best) -> Best:
    """Solve again from the mirror image if a sigma has crossed zero. The signs differ by integration error alone."""
    theta = best.solution["theta"]
    signs = ParameterSpace(model).reversals(theta, theta * model.theta.start < 0)
    if model.draws.symmetric or not best.solution.converged or (signs > 0).all():
        return best
    mirrored = search.solve(step.program(search.accelerate, model.starting_at_theta(theta * signs)))
    return replace(best, solution=mirrored) if mirrored.converged else best


def _off_zero(model: Model, theta: Array) -> Array:
    least = LEAST_SIGMA * model.theta.scale * (ParameterSpace(model).own_sigmas & model.theta.free)
    return np.copysign(np.maximum(np.abs(theta), least), theta)


def _labels(model: Model, wanted: Array) -> list[str]:
    names = np.array(model.theta.names)[wanted]
    return [f"E[{name[3:-1]}]" if name.startswith("pi[") else f"E[dP / d {name}]" for name in names]


def _details(step: Step, sampled_shares: bool) -> tuple[tuple[str, str], ...]:
    records, model = step.atom.records, step.atom.model
    pis = int(model.tastes.is_pi.sum())
    moments = f"{pis} of equation 25 and {step.wanted.sum() - pis} of equation 58, from {records.count:,} consumers"
    if model.tastes.dimensions:
        moments += f", with {records.rule}" + (" drawn apart for each" if records.is_simulated else "")
    shares = "with sampling error in the shares" if sampled_shares else "with the shares taken as exact"
    draws = ", and the noise of the consumers' draws" if records.is_simulated else ""
    return ("Micro moments", moments), ("Std. errors", f"{model.clusters}, {shares}{draws}")


def _check_integration(step: Step, fitted: Prediction, inference: gmm.Inference) -> Check:
    """Take one Newton step under a finer rule for the shares, and one for the consumers unless theirs is unbiased."""
    records, weights, model, influence = step.atom.records, step.weights, step.atom.model, inference.influence
    assert influence is not None

    def respond(_: Model, change: Array) -> Array:
        moved = fitted.jacobian[:, len(fitted.theta) :] @ change
        return np.asarray(-influence @ np.append(weights.basis.T @ change, weights.root @ moved))

    of_shares = check_shares(model, fitted.theta, fitted.delta, respond, inference.errors)
    if records.is_simulated or not model.tastes.dimensions:
        return of_shares
    try:
        finer = records.with_rule(finer_rule(records.rule, model.tastes.dimensions))
    except InputError:
        of_sample = judge(model, [], inference.errors, ["sampled consumers: a finer rule would be too large"])
    else:
        moved = RecordAverages(finer, step.atom.instruments).averages(np.append(fitted.theta, fitted.delta))
        move = -influence[:, weights.basis.shape[1] :] @ weights.root @ (moved - fitted.averages)
        remedy = "Pass that rule, or one such as Sobol(32), as the formulation's `integration`."
        of_sample = judge(model, [Move("sampled consumers", str(finer.rule), remedy, move)], inference.errors)
    lines = [("Consumers' check", text) for _, text in of_sample.details]
    return Check((*of_shares.details, *lines), (*of_shares.notes, *of_sample.notes))
