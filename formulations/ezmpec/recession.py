"""Directions in which delta can run off for ever, each found by a linear program.

A row with no floor on its share can fall without limit. A market whose outside share has no floor can rise as a whole.
"""

import numpy as np
from scipy import sparse

from mpecdemand.algebra.linear import solve_linear
from mpecdemand.data.columns import rows
from mpecdemand.errors import InputError, listing
from mpecdemand.formulations.common.bands import Bands
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

FAILURE = "The linear program that looks for infinite estimates failed"


def unbounded_ends(model: Model, bands: Bands) -> Array:
    """Mark the (lower, upper) ends of beta that such a direction reaches with the moments unchanged."""
    data, beta, Z = model.data, model.beta, model.instrument_basis
    floorless = bands.lower == 0
    moves = _moves(model, floorless, data.market_totals(bands.upper * ~floorless) >= 1)
    ends = np.zeros((len(beta), 2), bool)
    if not moves.shape[1]:
        return ends
    changes = np.hstack([-(Z.T @ model.linear.values) * beta.scale, (moves.T @ Z).T])
    for k, side in np.ndindex(ends.shape):
        lower, upper = _cone(model, moves.shape[1])
        lower[k], upper[k] = max(lower[k], -1), min(upper[k], 1)
        cost = np.zeros(len(lower))
        cost[k] = (1, -1)[side]
        ends[k, side] = solve_linear(cost, changes, (0, 0), (lower, upper)).optimum(FAILURE) @ cost < -0.5
    return ends


def refuse_separation(model: Model) -> None:
    """Refuse regressors or fixed effects that predict zeros perfectly: their likeliest values are infinite."""
    data, effects = model.data, model.effects
    moves = _moves(model, data.sales.amounts == 0, data.shares("EZMPEC").outside == 0)
    if not moves.shape[1]:
        return
    regressors = sparse.hstack([sparse.csr_array(model.linear.values * model.beta.scale), effects.dummies])
    lower, upper = _cone(model, moves.shape[1], free=effects.dummies.shape[1])
    upper[regressors.shape[1] :] = 1
    cost = np.append(np.zeros(regressors.shape[1]), -np.ones(moves.shape[1]))
    direction = solve_linear(cost, sparse.hstack([regressors, -moves]), (0, 0), (lower, upper)).optimum(FAILURE)
    coefficients, steps = np.split(direction, [regressors.shape[1]])
    if steps.sum() > 0.5:
        names = np.array([*model.beta.names, *effects.labels])[np.abs(coefficients) > 1e-6]
        raise InputError(
            f"{listing(names)} can predict perfectly that a good goes unsold "
            f"({rows(data.products, abs(moves) @ steps > 1e-6)}), so no finite value fits. Remove those rows, as for "
            "a product that never sells, or use coarser effects."
        )


def _moves(model: Model, falling_rows: Array, rising_markets: Array) -> sparse.csr_array:
    """One column for each way that delta can move."""
    size, market_of = len(model.data), model.data.market_of
    markets = sparse.csc_array((np.ones(size), (np.arange(size), market_of)))
    falling = -sparse.eye_array(size, format="csc")[:, np.flatnonzero(falling_rows)]
    return sparse.hstack([falling, markets[:, np.flatnonzero(rising_markets)]], format="csr")


def _cone(model: Model, moves: int, free: int = 0) -> tuple[Array, Array]:
    """The signs allowed to a change in beta, in `free` further coefficients, and in each move."""
    beta, anything = model.beta, np.full(free, np.inf)
    lower = np.concatenate([np.where(np.isfinite(beta.lower), 0, -np.inf), -anything, np.zeros(moves)])
    upper = np.concatenate([np.where(np.isfinite(beta.upper), 0, np.inf), anything, np.full(moves, np.inf)])
    return lower, upper
