"""Which inequalities are used: the directions v, and the instrument functions g of each.

A cell is one direction in one market. V sums rows into cells, and G sums cells into moments.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.data.columns import groups
from mpecdemand.data.ids import match_ids
from mpecdemand.errors import InputError, suggestion
from mpecdemand.formulations.common.units import label_ranks
from mpecdemand.formulations.market_size.outside import Curve
from mpecdemand.formulations.market_size.selection import Selection
from mpecdemand.formulations.market_size.sphere import DEFAULT, Source, spread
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


class TooLargeError(InputError):
    """The inequalities would not fit in memory."""


@dataclass(frozen=True)
class Moments:
    """The moments with a finite supremum.

    Attributes:
        V: (cells, rows), the directions.
        G: (moments, cells), the instrument functions.
        market_of: The market of each cell.
        labels: The direction and the number of the instrument function of each moment. Number 0 is the constant.
        declared: How many moments there are if those with an infinite supremum are counted.
        selection: The rows that the directions may weigh.
        products: How many products have directions of their own, and how many in those rows could have.
    """

    V: sparse.csr_array
    G: sparse.csr_array
    market_of: Array
    labels: pd.MultiIndex
    declared: int
    selection: Selection
    products: tuple[int, int]


@dataclass(frozen=True)
class _Direction:
    """Weights on some rows. One that is made from an instrument takes no further instrument functions."""

    name: str
    rows: Array
    weights: Array
    takes_cubes: bool = True


def build_moments(
    curve: Curve,
    selection: Selection,
    products: int,
    pairs: int,
    cubes: int,
    r_max: int | None,
    sources: Sequence[Source] | None = None,
) -> Moments:
    """Cross each direction, and its opposite, with its instrument functions."""
    model, instruments = curve.model, _instruments(curve.model, selection)
    Vs, Gs, markets, names, entries = [], [], [], [], 0
    rows_of, candidates = _ranked_products(model, curve.inside, selection.rows, products)
    for direction in _directions(curve, selection, rows_of, pairs, sources or [DEFAULT]):
        present, cell_of = np.unique(model.data.market_of[direction.rows], return_inverse=True)
        if len(present) < FEWEST_MARKETS:
            continue
        if selection.sums_to_zero and np.abs(np.bincount(cell_of, direction.weights)).max() > 1e-9:
            continue
        if (entries := entries + 2 * len(present) * (len(model.parameters) + len(selection.effects))) > MOST_ENTRIES:
            raise TooLargeError(
                f"The inequalities need more than {MOST_ENTRIES:,} derivatives (markets x directions x parameters, "
                "fixed effects included). Lower `pairs`, `products` or `effects`."
                + (" Fewer `directions` help too." if sources else "")
            )
        V = sparse.csr_array((direction.weights, (cell_of, direction.rows)), (len(present), len(model.data)))
        Gs.append(_functions(V, instruments, cubes if direction.takes_cubes else 0, r_max))
        Vs.append(V)
        markets.append(present)
        names.append(direction.name)
    if not Vs and len(curve.low) >= FEWEST_MARKETS:
        raise InputError(
            f"With {len(selection.effects):,} of the fixed effects, no comparison of products can be made in "
            f"{FEWEST_MARKETS} markets or more. Raise `effects`, or absorb effects that more markets share."
        )
    if not Vs:
        raise InputError(f"UnknownMarketSize takes markets as observations, and {len(curve.low)} are too few.")
    V, G = sparse.vstack([*Vs, *(-V for V in Vs)], format="csr"), sparse.block_diag(2 * Gs, format="csr")
    labels = [
        (f"{sign}({name})", g) for sign in "+-" for name, G in zip(names, Gs, strict=True) for g in range(G.shape[0])
    ]
    index = pd.MultiIndex.from_tuples(labels, names=["v", "g"])
    every = Moments(V, G, np.concatenate(2 * markets), index, len(index), selection, (len(rows_of), candidates))
    return _finite(curve, every, bool(sources))


def _finite(curve: Curve, moments: Moments, are_chosen: bool) -> Moments:
    """Drop each moment in which some market's supremum is infinite, since it cannot be violated."""
    V, G, market_of = moments.V, moments.G, moments.market_of
    totals = V.sum(axis=1)
    totals[np.abs(totals) <= 1e-10 * abs(V).sum(axis=1)] = 0
    infinite = ((totals > 0) & (curve.low[market_of] <= 0)) | ((totals < 0) & (curve.high[market_of] >= 1))
    kept = G @ infinite.astype(float) == 0
    if not kept.any():
        remedy = ", or raise `effects`" if len(moments.selection.rows) < V.shape[1] else ""
        remedy += ", or give `directions` whose weights sum to zero" if are_chosen else ""
        raise InputError(
            "Every inequality has an infinite supremum, as when markets have one product and the outside share may be "
            f"anything. Narrow `outside`{remedy}."
        )
    used = np.flatnonzero(G[kept].sum(axis=0))
    return replace(moments, V=V[used], G=G[kept][:, used], market_of=market_of[used], labels=moments.labels[kept])


def _directions(
    curve: Curve, selection: Selection, ranked: list[tuple[str, Array]], pairs: int, sources: Sequence[Source]
) -> Iterator[_Direction]:
    """Yield the directions of each source in turn, without their opposites."""
    model, given = curve.model, [source for source in sources if isinstance(source, Mapping)]
    if DEFAULT in sources:
        yield from _of_instruments(model, selection.rows)
        yield from _of_products(model, ranked, pairs)
    if model.data.names.product is None and list(sources) != [DEFAULT]:
        raise InputError("`directions` weigh products by their ids, and the data have none. Pass Data(product=...).")
    for count in (source for source in sources if isinstance(source, int)):
        yield from _over_sphere(curve, selection, ranked, count)
    if given:
        yield from _given(model, selection, given)


def _over_sphere(
    curve: Curve, selection: Selection, ranked: list[tuple[str, Array]], count: int
) -> Iterator[_Direction]:
    """Spread directions over the sphere that has an axis for each of these products."""
    # If the outside share may be anything, no other direction has a finite supremum.
    sums_to_zero = selection.sums_to_zero or bool(np.all((curve.low <= 0) & (curve.high >= 1)))
    if len(ranked) < 1 + sums_to_zero:
        raise InputError(
            f"Directions over the sphere need at least {1 + sums_to_zero} of the products to be offered in "
            f"{FEWEST_MARKETS} markets or more, and have {len(ranked)}. Raise `products`, or leave out `directions`."
        )
    # The ranks depend on sales, and the directions must not.
    rows_of = [rows for _, rows in sorted(ranked, key=lambda pair: pair[0])]
    for number, weights in enumerate(spread(count // 2, len(ranked), sums_to_zero), 1):
        yield _weighing(curve.model, f"sphere {number}", rows_of, weights)


def _given(model: Model, selection: Selection, given: list[Mapping[Any, float]]) -> Iterator[_Direction]:
    """The user's own directions. One that cannot be used is refused, and never skipped."""
    assert model.data.names.product is not None
    product_of, ids = groups(model.data.products, [model.data.names.product])
    product_of = product_of[selection.rows]
    offered = np.bincount(product_of, minlength=len(ids))
    rows_of = np.split(selection.rows[np.argsort(product_of, kind="stable")], np.cumsum(offered)[:-1])
    for number, by_product in enumerate(given, 1):
        places, weights = match_ids(by_product, ids, "product"), np.array(list(by_product.values()))
        opening = f"Direction {number} of those given in `directions`"
        for product, place in zip(by_product, places, strict=True):
            if place < 0:
                raise InputError(f"{opening} weighs {product!r}, which is not a product. {suggestion(product, ids)}")
            if not offered[place]:
                raise InputError(f"{opening} weighs {product!r}, whose fixed effects were left out. Raise `effects`.")
        weights /= np.abs(weights).max()
        if selection.sums_to_zero and not _is_contrast(weights):
            raise InputError(
                f"{opening} must sum to zero, since the markets' fixed effects were left out. Or raise `effects`."
            )
        direction = _weighing(model, f"given {number}", [rows_of[place] for place in places], weights)
        if (markets := len(np.unique(model.data.market_of[direction.rows]))) < FEWEST_MARKETS:
            raise InputError(
                f"{opening} applies in only {markets} of the markets, and needs {FEWEST_MARKETS}. Weigh products that "
                "are offered together more often."
            )
        yield direction


def _weighing(model: Model, name: str, rows_of: list[Array], by_product: Array) -> _Direction:
    """Give each product's rows its weight. A contrast is centred again in a market that lacks some of its products."""
    used = np.flatnonzero(np.abs(by_product) > 1e-12)
    rows = np.concatenate([rows_of[j] for j in used])
    weights = np.repeat(by_product[used], [len(rows_of[j]) for j in used])
    if _is_contrast(by_product):
        market_of = model.data.market_of[rows]
        weights = weights - np.bincount(market_of, weights)[market_of] / np.bincount(market_of)[market_of]
    kept = np.abs(weights) > 1e-12
    return _Direction(name, rows[kept], weights[kept])


def _is_contrast(weights: Array) -> bool:
    return bool(abs(weights.sum()) <= 1e-10 * np.abs(weights).sum())


def _of_instruments(model: Model, selected: Array) -> Iterator[_Direction]:
    """Each instrument as a direction, which gives the usual moment, and its deviation from the market's mean."""
    market_of = model.data.market_of[selected]
    counts = np.bincount(market_of)[market_of]
    yield _Direction("mean", selected, 1 / counts)
    terms, order, effects = model.instruments, _excluded_first(model), model.effects
    if len(selected) < len(model.data):
        effects = effects.subset(np.isin(np.arange(len(model.data)), selected))
    given = terms.values[selected][:, order]
    values = effects.absorb(given)
    # In some of the rows, the effects or the other regressors may leave nothing of an instrument but rounding.
    noise = 1e-10 * np.abs(given).max(axis=0)
    values = np.where(np.abs(values).max(axis=0) > noise, values, 0)
    # Net of the exogenous regressors, an excluded instrument's moment hardly depends on their coefficients.
    excluded, exogenous = np.hsplit(values, [len(terms) - int((~model.endogenous).sum())])
    values = np.hstack([excluded - exogenous @ np.linalg.lstsq(exogenous, excluded)[0], exogenous])
    varying = np.flatnonzero(np.ptp(values, axis=0) > noise)[:MOST_INSTRUMENT_DIRECTIONS]
    for k in varying:
        name, z = terms.names[order[k]], (values[:, k] - values[:, k].mean()) / values[:, k].std()
        within = z - np.bincount(market_of, z)[market_of] / counts
        for label, weights in (name, z), (f"{name} within markets", within):
            if len(rows := np.flatnonzero(np.abs(weights) > 1e-12)):
                yield _Direction(label, selected[rows], weights[rows], takes_cubes=False)


def _ranked_products(model: Model, inside: Array, selected: Array, most: int) -> tuple[list[tuple[str, Array]], int]:
    """Return the id and the selected rows of the products that are offered most, and how many there were to choose."""
    data = model.data
    if data.names.product is None:
        return [], 0
    product_of, ids = groups(data.products, [data.names.product])
    product_of = product_of[selected]
    offered, sales = (np.bincount(product_of, weights, len(ids)) for weights in (None, inside[selected]))
    # Products that were kept for their sales would have large shocks.
    candidates = np.lexsort([label_ranks(ids), -offered])[: np.sum(offered >= FEWEST_MARKETS)]
    ranked = np.lexsort([ids.astype(str), -sales.round(9), -offered])
    rows_of = np.split(selected[np.argsort(product_of, kind="stable")], np.cumsum(offered)[:-1])
    return [(str(ids[j]), rows_of[j]) for j in ranked[np.isin(ranked, candidates[:most])]], len(candidates)


def _of_products(model: Model, ranked: list[tuple[str, Array]], pairs: int) -> Iterator[_Direction]:
    """Each product, and differences between two. Those of nearest rank come first, so that all are linked."""
    market_of = model.data.market_of
    for name, rows in ranked:
        yield _Direction(name, rows, np.ones(len(rows)))
    neighbours = (pair for gap in range(1, len(ranked)) for pair in zip(ranked, ranked[gap:], strict=False))
    for (name, rows), (other, other_rows) in islice(neighbours, pairs):
        _, first, second = np.intersect1d(market_of[rows], market_of[other_rows], return_indices=True)
        both = np.append(rows[first], other_rows[second])
        yield _Direction(f"{name} - {other}", both, np.repeat([1.0, -1.0], len(first)))


def _excluded_first(model: Model) -> Array:
    return np.roll(np.arange(len(model.instruments)), -int((~model.endogenous).sum()))


def _instruments(model: Model, selection: Selection) -> Array:
    if len(model.data) * len(selection.effects) > MOST_ENTRIES:
        raise InputError(f"{len(selection.effects):,} fixed effects are too many to search over. Lower `effects`.")
    columns = [model.instruments.values[:, _excluded_first(model)]]
    for codes, levels in zip(model.effects.codes, model.effects.levels, strict=True):
        # Only the first few columns are cut, so their order must not be that of the rows.
        counts = np.bincount(codes[selection.rows], minlength=len(levels))
        order = np.lexsort([label_ranks(levels), -counts])[: np.count_nonzero(counts)]
        columns.append(codes[:, None] == (order[: len(selection.effects) + 1] if selection.sums_to_zero else order))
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
