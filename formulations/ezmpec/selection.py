"""The rule that picks one minimiser: the likeliest, were the sales multinomial and xi normal."""

import casadi as ca
import numpy as np
from scipy.sparse.linalg import lsqr
from scipy.special import xlogy

from mpecdemand.formulations.common.bands import Bands
from mpecdemand.formulations.common.zeros import laplace_shares
from mpecdemand.formulations.ezmpec.effects import fixed_effects
from mpecdemand.formulations.ezmpec.program import among_minimisers, declare
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program

ENOUGH_SALES = 5
SMALLEST_SPREAD = 1e-2
ABOUT = (
    "Lieber and Wiemann (2025), equation 5, minimises Q with each share held in a confidence band. Many points usually "
    "do so. The other two terms are this package's rule, which selects the likeliest of them."
)
MEANINGS = {
    "log_L": "the multinomial log-likelihood of the sales",
    "log_L_max": "its value at the observed shares",
    "sales": "the units that each row sold",
    "no_purchases": "the consumers who bought nothing, in each market",
    "variance": "that of xi, from the logit's 2SLS",
}


def selecting(model: Model, bands: Bands, spread: float, inclusive_values: bool | None) -> Program:
    """Return the program that picks a minimiser. `spread` is the standard deviation of xi."""
    program = among_minimisers(declare(model, bands, inclusive_values, about=ABOUT), spread).describe(MEANINGS)
    data = model.data
    shares, sizes = data.shares("EZMPEC"), data.sizes("EZMPEC")
    sales, no_purchases = data.sales.amounts, shares.outside * sizes
    log_L = program.define(
        "log_L",
        ca.dot(program.data("sales", sales), program["log_s"])
        + ca.dot(program.data("no_purchases", no_purchases), program["log_s0"])
        - program.data("log_L_max", xlogy(sales, shares.inside).sum() + xlogy(no_purchases, shares.outside).sum()),
    )
    xi, variance = program.define("xi", _shocks(program, model), data.row_labels), program.data("variance", spread**2)
    program.minimize(program.objective + ca.sumsqr(xi) / (2 * variance) - log_L)
    return program


def shock_spread(model: Model) -> float:
    """Return the residual standard deviation of the logit's 2SLS, on the rows that sold enough if they are many."""
    data = model.data
    shares = data.shares("EZMPEC")
    rows = (data.sales.amounts >= ENOUGH_SALES) & (shares.outside > 0)[data.market_of]
    effects = model.effects.subset(rows)
    if rows.sum() < 2 * (len(model.instruments) + sum(map(len, effects.levels))) + 10:
        shares, rows, effects = laplace_shares(data), np.ones(len(data), bool), model.effects
    log_odds = np.log(shares.inside[rows] / shares.outside[data.market_of[rows]])
    columns = np.column_stack([log_odds, model.linear.values[rows] * model.beta.scale, model.instrument_basis[rows]])
    y, X, Z = np.hsplit(effects.absorb(columns), [1, 1 + len(model.beta)])
    beta = np.linalg.lstsq(Z @ np.linalg.lstsq(Z, X, rcond=1e-9)[0], y, rcond=1e-9)[0]
    return max(float(np.sqrt(np.mean((y - X @ beta) ** 2))), SMALLEST_SPREAD)


def _shocks(program: Program, model: Model) -> ca.MX:
    """Fixed effects become variables, since absorbing them would fill the Hessian."""
    xi = program["delta"] - program.times("X", model.linear.values, program["beta"])
    if not model.effects:
        return xi
    starts, dummies = {name: block.start for name, block in program.variable_blocks.items()}, model.effects.dummies
    start = lsqr(dummies, starts["delta"] - model.linear.values @ starts["beta"])[0]
    return xi - fixed_effects(program, model, start)
