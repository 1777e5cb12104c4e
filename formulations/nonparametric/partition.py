"""The minimal relevant partition: the sets of valuations that make the same choice at every price vector.

A consumer buys the good with the largest v_j - p_j, and the outside good has v = p = 0. Choosing j means that
v_k - v_j < p_k - p_j for every k, so a cell is a system of difference constraints. It is held as the matrix of its
least upper bounds on v_a - v_b, in which a new choice is checked and added without a solver.
"""

from math import comb

import numpy as np

from mpecdemand.errors import InputError
from mpecdemand.runtime.arrays import Array

# Price differences that agree to this share of the largest price are equal, as 1.1 - 1.0 and 2.1 - 2.0 should be.
ROUNDING = 1e-10
MOST_ENTRIES = 50_000_000


def most_cells(vectors: int, products: int) -> int:
    """Return the number of cells when no price differences tie, which is the most that there can be."""
    return comb(vectors + products, products)


def partition(prices: Array, max_cells: int) -> Array:
    """Return each cell's choice at each row of `prices`: a column's position, or their number for the outside good.

    An infinite price marks a product that is not offered.
    """
    distinct, vector_of = np.unique(prices, axis=0, return_inverse=True)
    _refuse_large(len(distinct), prices.shape[1], len(prices), max_cells)
    goods, tolerance = prices.shape[1] + 1, ROUNDING * np.abs(prices[np.isfinite(prices)]).max(initial=0)
    cells, history = np.where(np.eye(goods), 0, np.inf)[None], []
    for p in np.column_stack([distinct, np.zeros(len(distinct))]):
        offered = np.flatnonzero(np.isfinite(p)).tolist()
        parents, parts = zip(*(_choosing(cells, j, p - p[j], tolerance) for j in offered), strict=True)
        history.append((np.concatenate(parents), np.repeat(offered, [len(part) for part in parts])))
        cells = np.concatenate(parts)
    choices, ancestor = np.empty((len(distinct), len(cells)), np.int16), np.arange(len(cells))
    for step, (parent, choice) in reversed(list(enumerate(history))):
        choices[step], ancestor = choice[ancestor], parent[ancestor]
    return choices[vector_of.ravel()].T


def _choosing(cells: Array, j: int, gaps: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the cells that keep an interior under v_k - v_j < gaps_k, and what is left of them."""
    kept = np.flatnonzero(np.delete(cells[:, j] + gaps, j, axis=1).min(axis=1) > tolerance)
    bounds = cells[kept]
    over_j = (bounds + gaps).min(axis=2)
    return kept, np.minimum(bounds, over_j[:, :, None] + bounds[:, None, j])


def _refuse_large(vectors: int, products: int, rows: int, max_cells: int) -> None:
    cells = most_cells(vectors, products)
    count = f"{cells:,}" if cells < 10**15 else "more than 10^15"
    size = f"{vectors:,} distinct price vectors of {products:,} products can make a partition of {count} cells"
    remedy = "Use fewer markets, group products, or round the prices so that markets share them"
    if cells * max(rows, (products + 1) ** 2) > MOST_ENTRIES:
        raise InputError(f"{size}, which need more than the {MOST_ENTRIES:,} numbers that fit in memory. {remedy}.")
    if cells > max_cells:
        raise InputError(f"{size}, above max_cells={max_cells:,}. {remedy}; or raise `max_cells`.")
