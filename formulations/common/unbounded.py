"""Directions in which the mean utilities can move without limit, each found by a linear program.

A row with no floor on its share can fall without limit. A market with no floor on its outside share can rise as a
whole. An estimate is infinite if the coefficients can offset such a move.
"""

from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.algebra.linear import solve_linear
from mpecdemand.demand.parameters import Parameters
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array


def delta_moves(model: Model, falling_rows: Array, rising_markets: Array) -> sparse.csr_array:
    """Return one column for each way that delta can move."""
    size, market_of = len(model.data), model.data.market_of
    markets = sparse.csc_array((np.ones(size), (np.arange(size), market_of)))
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
