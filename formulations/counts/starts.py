"""Where CountGMM's program starts."""

import numpy as np

from mpecdemand.data.sales import Shares
from mpecdemand.errors import InputError
from mpecdemand.formulations.common.base import starting_delta
from mpecdemand.formulations.counts.newton import newton_start
from mpecdemand.formulations.counts.problem import Problem
from mpecdemand.formulations.counts.program import tau
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

# With a smaller spread the sales would hardly move the expected shocks.
LEAST_SPREAD = 0.3
# Where nobody chose the outside good, it starts with this many buyers for each product.
SOLD_OUT = 20
PILOT_ROWS, SWEEPS = 30_000, 5


def plain_start(problem: Problem, model: Model) -> dict[str, Array]:
    """Add half a sale to every good, invert the shares at the model's starting theta, and regress."""
    data = model.data
    inside, outside = problem.rows.sales + 0.5, data.shares("CountGMM").outside * data.sizes("CountGMM")
    # From an outside share that is too low, Newton's steps head for an infinite spread, which would explain it.
    outside = outside + 0.5 + SOLD_OUT * data.product_counts / (1 + outside)
    total = data.market_totals(inside) + outside
    shares = Shares(inside / total[data.market_of], outside / total)
    delta = starting_delta(model, shares)
    beta = model.fit_beta(delta, problem.basis)
    xi = model.xi(delta, beta)
    control = np.linalg.lstsq(problem.controls, xi)[0]
    gamma, c = np.zeros(len(problem.variance)), np.empty(problem.cell_of.max() + 1)
    gamma[0] = np.log(max(float(np.std(xi - problem.controls @ control)), LEAST_SPREAD))
    c[problem.cell_of] = np.log(shares.inside) - delta / tau(model, model.theta.start)
    return {
        "beta": beta,
        "lambda": control,
        "effects": model.effects.coefficients(delta - model.linear.values @ beta),
        "gamma": gamma,
        "g": problem.basis.T @ xi,
        "c": c,
        "delta": delta,
        "log_s0": np.log(shares.outside),
    }


def pilot_start(problem: Problem, model: Model) -> dict[str, Array]:
    """In a large logit or nested logit, take the coefficients from some of the markets, where steps cost far less."""
    start, sales = plain_start(problem, model), problem.rows.sales
    if len(sales) < 3 * PILOT_ROWS or not model.demand.is_closed_form:
        return start
    markets = np.random.default_rng(0).random(len(model.data.markets)) < PILOT_ROWS / len(sales)
    keep = markets[model.data.market_of]
    for codes in model.effects.codes:
        keep &= np.bincount(codes, sales * keep)[codes] > 0
    if not keep.any():
        return start
    try:
        part = model.subset(keep)
        pilot = Problem.of(part, problem.formula)
    except InputError:  # These markets do not identify the model.
        return start
    found = newton_start(pilot, part, plain_start(pilot, part))
    if found is None or (pilot.control_names, pilot.variance.names) != (problem.control_names, problem.variance.names):
        return start
    better = start | {name: found.values[name] for name in ("beta", "lambda", "gamma")}
    with np.errstate(all="ignore"):
        effects = _matching_totals(problem, model, better)
    return better | {"effects": effects} if np.isfinite(effects).all() else start


def _matching_totals(problem: Problem, model: Model, start: dict[str, Array]) -> Array:
    """Return effects at which each level's expected sales are about its actual ones."""
    rows, scale = problem.rows, tau(model, model.theta.start)
    effects = model.effects.dummies @ start["effects"] / scale
    utility = (model.linear.values @ start["beta"] + problem.controls @ start["lambda"]) / scale
    variance = np.exp(2 * rows.spread.times(start["gamma"])) / scale**2
    others = rows.log_size + start["c"][problem.cell_of] + utility + variance / 2
    for codes in model.effects.codes * (1 if len(model.effects.codes) == 1 else SWEEPS):
        effects += np.log(np.bincount(codes, rows.sales) / np.bincount(codes, np.exp(others + effects)))[codes]
    return model.effects.coefficients(effects * scale)
