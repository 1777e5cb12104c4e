"""The program: GMM on the expected shocks, subject to the share equations at the expected sales.

With tau = 1 - rho, or 1 without nests, a row's log share is c + delta / tau. Given c, sales are Poisson.
"""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from mpecdemand.formulations.common import gmm, inclusive
from mpecdemand.formulations.common.symbols import new_program
from mpecdemand.formulations.counts.atom import SHARE, ExpectedShocks
from mpecdemand.formulations.counts.columns import Columns
from mpecdemand.formulations.counts.problem import Problem
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.runtime.arrays import Array, dummies_of

ABOUT = (
    "This package's own estimator. It is the MPEC of Dubé, Fox and Su (2012), with each shock and share replaced by "
    "its expectation given the row's sales. Those are Poisson with the mean n exp(c + delta / (1 - rho)), where "
    "delta = X beta + effects + v lambda + e, v is the first stage's residual, and e is normal."
)
MEANINGS = {
    "lambda": "the coefficient on the first-stage residual of each endogenous variable",
    "gamma": "the coefficients of the log of the standard deviation of e",
    "c": "a row's log share less its own utility. It is the same throughout a nest or market if tastes are",
    "log_s0": "the log of the outside share in each market",
    "delta": "the mean utility at which the model gives each row's expected share",
    "b": "all that sets the rows' mean sales, other than e",
    "log_sd": "the coefficients of the log of the standard deviation of e / (1 - rho)",
    "expected_shocks": "sums over the rows of what each row's sales say about e",
    "expected_share": "the expected share given the sales, of the rows that have each c",
    "row_share": "the expected share of each row, given its sales",
    "by_instrument": "the expected e / (1 - rho), times the weighted instruments",
    "by_control": "the same, times the first-stage residuals and the dummies of the fixed effects",
    "excess_variance": "the expected square of e over its variance, less one, times the terms of `variance`",
    "g": "the weighted moments of the expected shocks",
    "S0": "roughly the outside share in each market",
    "first": "marks the constant",
    "Cell": "gives each row the value of its nest or market",
    "Market": "gives each nest the value of its market",
    "Market'": "sums over the nests of each market",
}


def declare(problem: Problem, model: Model, start: Mapping[str, Array]) -> Program:
    """Return the program of one step. `start` has a value for each block of variables."""
    program, inputs = unknowns(problem, model, start)
    sums = program.apply(problem.atom, inputs, list(problem.sums))
    constrain(program, problem, model, dict(zip(problem.sums, sums, strict=True)), start)
    if model.demand.is_closed_form:
        rows = problem.rows
        each_row = Columns.of(np.empty((len(rows.sales), 0)), dummies_of(np.arange(len(rows.sales))))
        (share,) = program.apply(ExpectedShocks(rows, [(SHARE, each_row)]), inputs, ["row_share"])
        c = program.times("Cell", dummies_of(problem.cell_of), program["c"])
        program.define("delta", tau(model, program["theta"]) * (ca.log(share) - c), model.data.row_labels)
    return program


def unknowns(problem: Problem, model: Model, start: Mapping[str, Array]) -> tuple[Program, list[ca.MX]]:
    """Return a program with the coefficients as variables, and the atom's inputs."""
    program = new_program("CountGMM", ABOUT, MEANINGS)
    theta = program.parameters("theta", model.theta)
    beta = program.parameters("beta", model.beta, start=start["beta"])
    control = program.variables("lambda", problem.control_names, start=start["lambda"], scale=_scale(problem.controls))
    effects = program.variables("effects", model.effects.labels, start=start["effects"])
    names, values = problem.variance.names, problem.variance.values
    gamma = program.variables("gamma", names, start=start["gamma"], scale=_scale(values))
    c = program.variables("c", len(start["c"]), start=start["c"])
    if model.nest_of is not None:
        first = program.data("first", np.eye(len(names))[0])
        gamma = program.define("log_sd", gamma - first * ca.log(tau(model, theta)))
    return program, [program.define("b", ca.vertcat(ca.vertcat(beta, control, effects) / tau(model, theta), c)), gamma]


def constrain(
    program: Program, problem: Problem, model: Model, sums: Mapping[str, ca.MX], start: Mapping[str, Array]
) -> None:
    """Add the objective and the constraints, given the atom's outputs."""
    if not model.demand.is_closed_form:
        _match_shares(program, model, sums["expected_share"], start["delta"])
    elif model.nest_of is None:
        _add_up(program, model, program["c"], sums["expected_share"])
    else:
        _match_nests(program, problem, model, sums["expected_share"], start["log_s0"])
    if "by_control" in sums:
        program.constrain("controls", sums["by_control"], equals=0)
    program.constrain("variance", sums["excess_variance"], equals=0, labels=problem.variance.names)
    moments = tau(model, program["theta"]) * sums["by_instrument"]
    program.minimize(ca.sumsqr(gmm.lifted(program, moments, start["g"])))


def tau(model: Model, theta: ca.MX | Array) -> ca.MX | Array | float:
    """Return 1 - rho, or 1 without nests."""
    return 1.0 if model.nest_of is None else 1 - theta[model.tastes.rho_slice]


def _match_shares(program: Program, model: Model, share: ca.MX, delta_start: Array) -> None:
    theta, rows = program["theta"], model.data.row_labels
    delta = program.variables("delta", rows, start=delta_start)
    log_s, _ = inclusive.log_shares(program, model, theta, delta, delta_start, None)
    program.constrain("shares", log_s - ca.log(share), equals=0, labels=rows)
    program.constrain("offsets", program["c"] + delta / tau(model, theta) - ca.log(share), equals=0, labels=rows)


def _match_nests(program: Program, problem: Problem, model: Model, share: ca.MX, outside_start: Array) -> None:
    """Berry's (1994) inverse gives c from the shares of the nest and the outside good."""
    market_of = np.empty(share.numel(), int)
    market_of[problem.cell_of] = model.data.market_of
    to_nests, scale = dummies_of(market_of), tau(model, program["theta"])
    log_s0 = program.variables("log_s0", model.data.markets, start=outside_start)
    inverse = program.times("Market", to_nests, log_s0) - (1 - scale) * ca.log(share)
    program.constrain("offsets", scale * program["c"] - inverse, equals=0)
    _add_up(program, model, log_s0, program.times("Market'", to_nests.T, share))


def _add_up(program: Program, model: Model, log_s0: ca.MX, inside: ca.MX) -> None:
    data = model.data
    # An absolute tolerance would pass any value for a tiny outside share.
    typical = program.data("S0", data.shares("CountGMM").outside + 1 / data.sizes("CountGMM"))
    program.constrain("shares", (ca.exp(log_s0) + inside - 1) / typical, equals=0, labels=data.markets)


def _scale(columns: Array) -> Array:
    return np.asarray(1 / np.sqrt(np.mean(columns**2, axis=0)))
