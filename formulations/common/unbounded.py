"""Directions in which the mean utilities can move without limit, each found by a linear program.

A row with no floor on its share can fall without limit. A market with no floor on its outside share can rise as a
whole. An estimate is infinite if the coefficients can offset such a move.
"""

from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.algebra.linear import solve_linear
from mpecdemand.data.columns import rows
from mpecdemand.data.rank import first_dependent
from mpecdemand.demand.parameters import Parameters
from mpecdemand.errors import InputError, listing
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array, dummies_of


def refuse_separation(model: Model, method: str) -> None:
    """Refuse regressors or fixed effects that predict zeros perfectly: their likeliest values are infinite."""
    data, labels = model.data, model.effects.labels
    unsold, sold_out = data.sales.amounts == 0, data.shares(method).outside == 0
    if _determine_every_coefficient(model, ~unsold & ~sold_out[data.market_of]):
        return
    for name, codes, levels in zip(model.effects.names, model.effects.codes, model.effects.levels, strict=True):
        if (never := np.bincount(codes, ~unsold) == 0).any():
            raise InputError(
                f"Nothing ever sells where {name} is {listing(levels[never])} ({rows(data.products, never[codes])}). "
                "A fixed effect can predict perfectly that such a good goes unsold, so no finite value fits. Remove "
                "those rows, which say nothing about the other coefficients, or use coarser effects."
            )
    moves = delta_moves(model, unsold, sold_out)
    coefficients = model.beta + Parameters.unbounded(labels, np.zeros(len(labels)), np.ones(len(labels)))
    regressors = sparse.hstack([sparse.csr_array(model.linear.values), model.effects.dummies])
    if (direction := unbounded_direction(coefficients, regressors, moves)) is not None:
        changes, steps = direction
        raise InputError(
            f"{listing(np.array(coefficients.names)[np.abs(changes) > 1e-6])} can predict perfectly that a good goes "
            f"unsold ({rows(data.products, abs(moves) @ steps > 1e-6)}), so no finite value fits. Remove those rows, "
            "as for a product that never sells, or use coarser effects."
        )


def _determine_every_coefficient(model: Model, kept: Array) -> bool:
    """Say whether these rows alone do so, which spares a linear program. With three sets of effects it cannot tell."""
    if kept.all():
        return True
    if not kept.any() or len(model.effects.names) > 2:
        return False
    effects = model.effects.subset(kept)
    if effects.dummies.shape[1] < model.effects.dummies.shape[1]:
        return False
    columns = effects.absorb(model.linear.values[kept]) / np.linalg.norm(model.linear.values, axis=0)
    return not len(model.beta) or first_dependent(columns) is None


def delta_moves(model: Model, falling_rows: Array, rising_markets: Array) -> sparse.csr_array:
    """Return one column for each way that delta can move."""
    size, market_of = len(model.data), model.data.market_of
    markets = sparse.csc_array(dummies_of(market_of))
    falling = -sparse.eye_array(size, format="csc")[:, np.flatnonzero(falling_rows)]
    return sparse.hstack([falling, markets[:, np.flatnonzero(rising_markets)]], format="csr")


def unbounded_direction(
    coefficients: Parameters, by_coefficients: Any, by_moves: Any, towards: tuple[int, int] | None = None
) -> tuple[Array, Array] | None:
    """Return a change b in the coefficients and moves d >= 0 with `by_coefficients @ b = by_moves @ d`, or None.

    The change is in units of the coefficients' scales, and can go on for ever within their bounds. It includes some
    move or, given `towards` as (position, sign), it changes that coefficient in that direction.
    """
    count, moves = len(coefficients), by_moves.shape[1]
    if not moves:
        return None
    lower = np.append(np.where(np.isfinite(coefficients.lower), 0, -np.inf), np.zeros(moves))
    upper = np.append(np.where(np.isfinite(coefficients.upper), 0, np.inf), np.full(moves, np.inf))
    cost = np.zeros(count + moves)
    if towards is None:
        cost[count:], upper[count:] = -1, 1
    else:
        k, sign = towards
        cost[k], lower[k], upper[k] = -sign, max(lower[k], -1), min(upper[k], 1)
    scaled = sparse.csr_array(by_coefficients) @ sparse.diags_array(coefficients.scale, shape=(count, count))
    answer = solve_linear(cost, sparse.hstack([scaled, -sparse.csr_array(by_moves)]), (0, 0), (lower, upper))
    direction = answer.optimum("The linear program that looks for infinite estimates failed")
    return (direction[:count], direction[count:]) if cost @ direction < -0.5 else None
