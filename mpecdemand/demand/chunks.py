"""Markets with equally many products, stacked so that one array operation serves them all."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpecdemand.demand.draws import Draws
from mpecdemand.demand.tastes import Tastes
from mpecdemand.runtime.arrays import Array

# Entries in a chunk's largest array. A few such arrays should fit in a core's cache.
CHUNK_ENTRIES = 80_000
# With more products in a market, iterating on products with a J x J matrix is faster than forming and factorising it.
MANY_PRODUCTS = 180


@dataclass(frozen=True)
class Chunk:
    """M markets of J products. Axes run (market, good, draw), and the outside good comes last.

    Markets that share their draws have a first axis of length one in `weights` and `variables`.
    """

    markets: Array  # (M,)
    rows: Array  # (M, J)
    x: Array  # (M, J + 1, K) characteristics with varying coefficients
    nests: Array | None  # (M, J + 1), in runs of equal values
    tastes: Tastes
    draws: Draws

    @property
    def has_many_products(self) -> bool:
        """Whether J x J matrices are best avoided."""
        return self.rows.shape[1] > MANY_PRODUCTS

    def with_characteristics(self, x: Array) -> "Chunk":
        """Return the same markets and draws, with other (M, J, K) characteristics."""
        changed = replace(self, x=np.concatenate([x, self.x[:, -1:]], axis=1))
        # No cached property depends on them.
        vars(changed).update(vars(self) | vars(changed))
        return changed

    def over_nest(self, operation: np.ufunc, values: Array) -> Array:
        """Reduce (M, J + 1, R) values over each nest, and give each good its nest's result."""
        flat, (starts, nest_of) = values.reshape(-1, values.shape[2]), self._nest_index
        return operation.reduceat(flat, starts, axis=0)[nest_of].reshape(values.shape)

    @cached_property
    def nest_edges(self) -> list[list[int]]:
        """For each market, the first good of each nest. The last is the outside good."""
        return [np.flatnonzero(opens).tolist() for opens in self._opens_nest]

    @cached_property
    def _opens_nest(self) -> Array:
        assert self.nests is not None
        return np.diff(self.nests, axis=1, prepend=-2) != 0

    @cached_property
    def _nest_index(self) -> tuple[Array, Array]:
        return np.flatnonzero(self._opens_nest), np.cumsum(self._opens_nest) - 1

    @cached_property
    def _draw_index(self) -> tuple[Array, Array]:
        starts, counts = self.draws.starts[self.markets], self.draws.counts[self.markets]
        if (starts == starts[0]).all():
            starts, counts = starts[:1], counts[:1]
        rank = np.arange(counts.max())
        real = rank < counts[:, None]
        return starts[:, None] + rank * real, real

    @cached_property
    def weights(self) -> Array:
        """(M, 1, R). A market with fewer draws repeats its first, with no weight."""
        index, real = self._draw_index
        return (self.draws.weights[index] * real)[:, None, :]

    @cached_property
    def variables(self) -> Array:
        """(M, P, R): the consumer's variable that each taste parameter multiplies."""
        values = self.draws.values[self._draw_index[0]]
        return np.ascontiguousarray(values.transpose(0, 2, 1)[:, self.tastes.variable_of])

    @cached_property
    def missing_weight(self) -> Array:
        """(M,): the population that importance weights leave out, which chooses the outside good."""
        missing = 1 - self.weights.sum(axis=(1, 2))
        return np.where(np.abs(missing) > 1e-13, missing, 0)


def make_chunks(market_of: Array, tastes: Tastes, draws: Draws, nest_of: Array | None) -> list[Chunk]:
    """Group the markets by their number of products, and cut the groups to the size of the cache."""
    order = np.argsort(market_of, kind="stable") if nest_of is None else np.lexsort([nest_of, market_of])
    products = np.bincount(market_of)
    first = np.cumsum(products) - products
    # Padding to the most draws in a chunk at most doubles the work.
    shapes, shape_of = np.unique([products, np.ceil(np.log2(draws.counts)).astype(int)], axis=1, return_inverse=True)
    chunks = []
    for shape, size in enumerate(shapes[0]):
        alike = np.flatnonzero(shape_of == shape)
        per_chunk = _markets_per_chunk(size, draws.counts[alike].max(), len(tastes))
        for markets in np.array_split(alike, -(-len(alike) // per_chunk)):
            rows = order[first[markets, None] + np.arange(size)]
            x = np.zeros((len(markets), size + 1, len(tastes.characteristics)))
            x[:, :-1] = tastes.characteristics.values[rows]
            nests = None if nest_of is None else np.column_stack([nest_of[rows], np.full(len(markets), -1)])
            chunks.append(Chunk(markets, rows, x, nests, tastes, draws))
    return chunks


def _markets_per_chunk(products: int, draws: int, parameters: int) -> int:
    if products <= MANY_PRODUCTS:
        return max(1, CHUNK_ENTRIES // ((products + 1) * max(draws, products + parameters)))
    # Iterative solves make many short passes. On arrays that fit the cache, threads would mostly wait for one another.
    return max(1, 4 * CHUNK_ENTRIES // ((products + 1) * max(draws, products // 4)))
