"""The log-likelihood of a sample of consumers, each with known demographics and one choice."""

from dataclasses import replace

import numpy as np

from mpecdemand.demand.chunks import CHUNK_ENTRIES, Chunk
from mpecdemand.demand.draws import Draws
from mpecdemand.demand.factorised import Factorised, Group, NodeTastes
from mpecdemand.demand.integration import Integration
from mpecdemand.demand.logit import Logit
from mpecdemand.demand.nested import choices
from mpecdemand.demand.system import FEWEST_THREADED_ENTRIES, DemandSystem
from mpecdemand.demand.taylor import Taylor, market_rows
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.threads import map_threads

# Entries in a group's (consumers x nodes) arrays, unless that leaves too few consumers for a fast matrix product.
GROUP_ENTRIES = 128_000
FEWEST_IN_GROUP = 32

Terms = tuple[float, Array, Array | None]


def group_consumers(system: DemandSystem, market_of: Array, chosen_row: Array, demographics: Array) -> list[Group]:
    """Return one group for each market that has consumers. Those alike in demographics and choice are merged."""
    position = np.empty(len(system.market_of), int)
    for rows in market_rows(system):
        position[rows] = np.arange(len(rows))
    chosen = np.where(chosen_row < 0, system.products[market_of], position[chosen_row])
    table = np.column_stack([market_of, chosen, demographics])
    table = table[np.lexsort(table.T[::-1])]
    first = np.flatnonzero(np.append(True, np.diff(table, axis=0).any(axis=1)))
    kinds, counts = table[first], np.diff(first, append=len(table)).astype(float)
    edges = np.flatnonzero(np.diff(kinds[:, 0])) + 1
    parts = zip(np.split(kinds, edges), np.split(counts, edges), strict=True)
    return [Group(int(part[0, 0]), part[:, 1].astype(int), part[:, 2:], alike) for part, alike in parts]


def consumers_as_markets(market: Chunk, demographics: Array, nodes: Array, weights: Array) -> Chunk:
    """Treat each consumer of one market as a market whose draws are the nodes: the same for all, or a set for each."""
    size, count = len(demographics), len(weights)
    nodes = np.broadcast_to(nodes, (size, *nodes.shape[-2:])).reshape(size * count, nodes.shape[-1])
    people = np.column_stack([nodes, np.repeat(demographics, count, axis=0), np.ones(size * count)])
    return replace(
        market,
        markets=np.arange(size),
        rows=market.rows.repeat(size, axis=0),
        x=market.x.repeat(size, axis=0),
        nests=None if market.nests is None else market.nests.repeat(size, axis=0),
        draws=Draws(people, np.tile(weights, size), np.arange(size) * count, np.full(size, count), "", False),
    )


class ConsumerSample:
    """The sum over consumers of the log probability of the choice, with unobserved tastes integrated by `rule`."""

    def __init__(self, system: DemandSystem, groups: list[Group], rule: Integration) -> None:
        self.system, self.groups, self.rule = system, groups, rule
        self.nodes, self.weights = rule.nodes(system.tastes.dimensions)
        self.rows = market_rows(system)
        self.pairs = len(self.weights) * sum(len(group.counts) for group in groups)
        size = max(FEWEST_IN_GROUP, GROUP_ENTRIES // len(self.weights))
        self._tasks = [(part, system.chunk_of(group.market)) for group in groups for part in split_group(group, size)]
        self._last: tuple[Array, Taylor] | None = None

    def expand(self, theta: Array, delta: Array, curvature: bool = True) -> Taylor:
        """Return the log-likelihood with its gradient and, with `curvature`, its Hessian."""
        point = np.append(theta, delta)
        if self._last is not None and np.array_equal(point, self._last[0]):
            return self._last[1]
        with np.errstate(all="ignore"):
            tastes = NodeTastes(self.system.tastes, theta, self.nodes, self.weights)

        def visit(group: Group, market: Chunk) -> Terms:
            if tastes.factorises and market.nests is None:
                fast = Factorised(group, market.x[0], tastes, delta[market.rows[0]])
                if fast.is_safe:
                    return fast.value, fast.gradient, fast.hessian() if curvature else None
            return self._general(group, market, theta, delta, curvature)

        answers = map_threads(visit, self._tasks, parallel=self.pairs >= FEWEST_THREADED_ENTRIES)
        taylor = Taylor.zeros(self.rows, len(theta), curvature)
        for (group, _), terms in zip(self._tasks, answers, strict=True):
            taylor.add(group.market, *terms)
        if curvature:
            self._last = point, taylor
        return taylor

    def people(self, demographics: Array) -> Array:
        """Cross consumers with the nodes, in the layout of `Draws.values`."""
        each = np.repeat(demographics, len(self.weights), axis=0)
        return np.column_stack([np.tile(self.nodes, (len(demographics), 1)), each, np.ones(len(each))])

    def information(self, market: int, demographics: Array, counts: Array, theta: Array, delta: Array) -> Array:
        """Return the Fisher information in (delta, theta) of consumers in one market, whatever they choose."""
        point = self._as_markets(self.system.chunk_of(market), demographics, theta, delta)
        expected = counts[:, None] * np.exp(point.log_shares)
        return np.sum(point.jacobian.mT @ (expected[..., None] * point.jacobian), axis=0)

    def _as_markets(self, market: Chunk, demographics: Array, theta: Array, delta: Array) -> Logit:
        chunk = consumers_as_markets(market, demographics, self.nodes, self.weights)
        return choices(chunk, theta, delta[chunk.rows])

    def _general(self, group: Group, market: Chunk, theta: Array, delta: Array, curvature: bool) -> Terms:
        """Slower than `Factorised`, but valid for any model at any point."""
        nodes, goods = len(self.weights), market.x.shape[1]
        value, gradient = 0.0, np.zeros(goods - 1 + len(theta))
        hessian = np.zeros((len(gradient), len(gradient)))
        for part in split_group(group, max(1, CHUNK_ENTRIES // (goods * max(nodes, len(gradient))))):
            each, point = np.arange(len(part.counts)), self._as_markets(market, part.demographics, theta, delta)
            value += part.counts @ point.log_shares[each, part.chosen]
            gradient += part.counts @ point.jacobian[each, part.chosen]
            if curvature:
                hessian += point.hessian(part.counts[:, None] * (part.chosen[:, None] == np.arange(goods))).sum(axis=0)
        return value, gradient, hessian if curvature else None


def split_group(group: Group, most: int) -> list[Group]:
    """Cut a group into parts of at most so many kinds of consumer."""
    pieces = -(-len(group.counts) // most)
    parts = (np.array_split(values, pieces) for values in (group.chosen, group.demographics, group.counts))
    return [Group(group.market, *part) for part in zip(*parts, strict=True)]
