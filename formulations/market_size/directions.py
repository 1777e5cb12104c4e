"""Which inequalities are used: the directions v, and the instrument functions g of each.

A cell is one direction in one market. V sums rows into cells, and G sums cells into moments.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.data.columns import groups
from mpecdemand.errors import InputError
from mpecdemand.formulations.common.units import label_ranks
from mpecdemand.formulations.market_size.outside import Curve
from mpecdemand.instruments.cubes import hypercubes
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

FEWEST_MARKETS = 3
MARKETS_PER_CUBE = 30
LARGEST_R = 4
# As in the paper, this part of the instrument functions cuts two instruments at once.
PAIRED_PART = 0.4
MOST_PAIRED_INSTRUMENTS = 4
MOST_INSTRUMENT_DIRECTIONS = 25
MOST_ENTRIES = 50_000_000


@dataclass(frozen=True)
class Moments:
    """The moments with a finite supremum.

    Attributes:
        V: (cells, rows), the directions.
        G: (moments, cells), the instrument functions.
        market_of: The market of each cell.
        labels: The direction and the number of the instrument function of each moment. Number 0 is the constant.
        declared: How many moments there are if those with an infinite supremum are counted.
    """

    V: sparse.csr_array
    G: sparse.csr_array
    market_of: Array
    labels: pd.MultiIndex
    declared: int


@dataclass(frozen=True)
class _Direction:
    """Weights on some rows. One that is made from an instrument takes no further instrument functions."""

    name: str
    rows: Array
    weights: Array
    takes_cubes: bool = True


def build_moments(curve: Curve, pairs: int, cubes: int, r_max: int | None) -> Moments:
    """Cross each direction, and its opposite, with its instrument functions."""
    model, instruments = curve.model, _instruments(curve.model)
    Vs, Gs, markets, names, entries = [], [], [], [], 0
    for direction in (*_of_instruments(model), *_of_products(model, curve.inside, pairs)):
        present, cell_of = np.unique(model.data.market_of[direction.rows], return_inverse=True)
        if len(present) < FEWEST_MARKETS:
            continue
        if (entries := entries + 2 * len(present) * (len(model.parameters) + len(model.effects.labels))) > MOST_ENTRIES:
            raise InputError(
                f"The inequalities need more than {MOST_ENTRIES:,} derivatives (markets x directions x parameters, "
                "fixed effects included). Lower `pairs`, or use fewer products or fixed effects."
            )
        V = sparse.csr_array((direction.weights, (cell_of, direction.rows)), (len(present), len(model.data)))
        Gs.append(_functions(V, instruments, cubes if direction.takes_cubes else 0, r_max))
        Vs.append(V)
        markets.append(present)
        names.append(direction.name)
    if not Vs:
        raise InputError(f"UnknownMarketSize takes markets as observations, and {len(curve.low)} are too few.")
    V, G = sparse.vstack([*Vs, *(-V for V in Vs)], format="csr"), sparse.block_diag(2 * Gs, format="csr")
    labels = [
        (f"{sign}({name})", g) for sign in "+-" for name, G in zip(names, Gs, strict=True) for g in range(G.shape[0])
    ]
    return _finite(curve, V, G, np.concatenate(2 * markets), pd.MultiIndex.from_tuples(labels, names=["v", "g"]))


def _finite(curve: Curve, V: sparse.csr_array, G: sparse.csr_array, market_of: Array, labels: pd.MultiIndex) -> Moments:
    """Drop each moment in which some market's supremum is infinite, since it cannot be violated."""
    totals = V.sum(axis=1)
    totals[np.abs(totals) <= 1e-10 * abs(V).sum(axis=1)] = 0
    infinite = ((totals > 0) & (curve.low[market_of] <= 0)) | ((totals < 0) & (curve.high[market_of] >= 1))
    kept = G @ infinite.astype(float) == 0
    if not kept.any():
        raise InputError(
            "Every inequality has an infinite supremum, as when markets have one product and the outside share may be "
            "anything. Narrow `outside`."
        )
    used = np.flatnonzero(G[kept].sum(axis=0))
    return Moments(V[used], G[kept][:, used], market_of[used], labels[kept], len(labels))


def _of_instruments(model: Model) -> Iterator[_Direction]:
    """Each instrument as a direction, which gives the usual moment, and its deviation from the market's mean."""
    data, everywhere = model.data, np.arange(len(model.data))
    yield _Direction("mean", everywhere, 1 / data.product_counts[data.market_of])
    terms, order = model.instruments, _excluded_first(model)
    values = model.effects.absorb(terms.values[:, order])
    # Net of the exogenous regressors, an excluded instrument's moment hardly depends on their coefficients.
    excluded, exogenous = np.hsplit(values, [len(terms) - int((~model.endogenous).sum())])
    values = np.hstack([excluded - exogenous @ np.linalg.lstsq(exogenous, excluded)[0], exogenous])
    varying = np.flatnonzero(np.ptp(values, axis=0) > 0)[:MOST_INSTRUMENT_DIRECTIONS]
    for k in varying:
        name, z = terms.names[order[k]], (values[:, k] - values[:, k].mean()) / values[:, k].std()
        within = z - (data.market_totals(z) / data.product_counts)[data.market_of]
        for label, weights in (name, z), (f"{name} within markets", within):
            if len(rows := np.flatnonzero(np.abs(weights) > 1e-12)):
                yield _Direction(label, rows, weights[rows], takes_cubes=False)


def _of_products(model: Model, inside: Array, pairs: int) -> Iterator[_Direction]:
    """Each product, and differences between two. Those of nearest rank come first, so that all are linked."""
    data = model.data
    if data.names.product is None:
        return
    product_of, ids = groups(data.products, [data.names.product])
    offered = np.bincount(product_of)
    ranked = np.lexsort([ids.astype(str), -np.bincount(product_of, inside).round(9), -offered])
    ranked = ranked[offered[ranked] >= FEWEST_MARKETS]
    rows_of = np.split(np.argsort(product_of, kind="stable"), np.cumsum(offered)[:-1])
    for j in ranked:
        yield _Direction(str(ids[j]), rows_of[j], np.ones(offered[j]))
    neighbours = (pair for gap in range(1, len(ranked)) for pair in zip(ranked, ranked[gap:], strict=False))
    for j, k in islice(neighbours, pairs):
        _, first, second = np.intersect1d(data.market_of[rows_of[j]], data.market_of[rows_of[k]], return_indices=True)
        both = np.append(rows_of[j][first], rows_of[k][second])
        yield _Direction(f"{ids[j]} - {ids[k]}", both, np.repeat([1.0, -1.0], len(first)))


def _excluded_first(model: Model) -> Array:
    return np.roll(np.arange(len(model.instruments)), -int((~model.endogenous).sum()))


def _instruments(model: Model) -> Array:
    if len(model.data) * len(model.effects.labels) > MOST_ENTRIES:
        raise InputError(
            f"UnknownMarketSize searches over every fixed effect, and {len(model.effects.labels):,} are too many. "
            "Absorb fewer."
        )
    columns = [model.instruments.values[:, _excluded_first(model)]]
    # Only the first few columns are cut, so their order must not be that of the rows.
    for codes, levels in zip(model.effects.codes, model.effects.levels, strict=True):
        columns.append(codes[:, None] == np.lexsort([label_ranks(levels), -np.bincount(codes)]))
    return np.hstack(columns)


def _functions(V: sparse.csr_array, instruments: Array, most: int, r_max: int | None) -> sparse.csr_array:
    """Return the constant and at most `most` cubes of v'z, the coarsest first, as (functions, markets)."""
    markets = V.shape[0]
    parts = [sparse.csr_array(np.ones((1, markets)))]
    if most and (z := _distinct(V @ instruments, abs(V) @ instruments, -(-most // 2))):
        r_max = r_max or int(np.clip(markets // (2 * MARKETS_PER_CUBE), 1, LARGEST_R))
        if len(z) > 1:
            first = dict(islice(z.items(), MOST_PAIRED_INSTRUMENTS))
            parts.append(_coarsest(first, 2, -(-r_max // 2), int(PAIRED_PART * most)))
        parts.append(_coarsest(z, 1, r_max, most + 1 - sum(part.shape[0] for part in parts)))
    return sparse.vstack(parts, format="csr")


def _coarsest(z: dict[str, Array], dimensions: int, r_max: int, most: int) -> sparse.csr_array:
    cubes = hypercubes(len(next(iter(z.values()))), z, {}, r_max=r_max, projections=dimensions)
    wanted = np.flatnonzero((cubes.counts >= FEWEST_MARKETS) & (cubes.dimensions == dimensions))
    return cubes.matrix[wanted[np.argsort(cubes.r[wanted], kind="stable")[:most]]]


def _distinct(signed: Array, levels: Array, most: int) -> dict[str, Array]:
    """Keep the columns that vary and are not collinear. An instrument that a difference cancels enters in levels."""
    noise = 1e-9 * np.abs(levels).max(axis=0, initial=0)
    columns = np.where(np.ptp(signed, axis=0) > noise, signed, levels)
    kept: dict[str, Array] = {}
    basis = np.empty((len(columns), 0))
    for k in np.flatnonzero(np.ptp(columns, axis=0) > noise):
        centred = columns[:, k] - columns[:, k].mean()
        new = centred - basis @ (basis.T @ centred)
        if len(kept) < most and np.linalg.norm(new) > 1e-3 * np.linalg.norm(centred):
            kept[str(k)], basis = columns[:, k], np.column_stack([basis, new / np.linalg.norm(new)])
    return kept
