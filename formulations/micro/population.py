"""The people over whom the model predicts the micro moments, and the averages that it must match.

Equation 27 of Grieco, Murry, Pinkse and Sagl integrates over the agents, and equation 25 over the sampled consumers
themselves. Either way, a prediction is a ratio of sums over markets, goods and draws of weight * x * z * P.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from mpecdemand.data.columns import rows
from mpecdemand.data.people import Consumers
from mpecdemand.data.sales import Shares
from mpecdemand.demand.chunks import CHUNK_ENTRIES, Chunk
from mpecdemand.demand.draws import Draws, agent_of_draws
from mpecdemand.demand.integration import default_rule
from mpecdemand.demand.logit import Logit
from mpecdemand.demand.system import FEWEST_THREADED_ENTRIES, MOST_CACHED_ENTRIES
from mpecdemand.errors import InputError, listing
from mpecdemand.formulations.common.sample import on_consumers, unlike_the_agents, unlike_the_sales
from mpecdemand.formulations.micro.choices import LogitSums, sums
from mpecdemand.formulations.micro.moments import Columns, input_agents
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.threads import map_threads

T = TypeVar("T")


@dataclass(frozen=True)
class Block:
    """A chunk with the moments' columns. Axes run (market, moment, good or draw).

    `respondents` is (M, K): how many people the block stands for in each moment, before `b` and `d` select some.
    Where the draws are sampled consumers, each has a run of `nodes` of them.
    """

    chunk: Chunk
    x: Array
    b: Array
    z: Array
    d: Array
    respondents: Array
    nodes: int | None = None

    @cached_property
    def parts(self) -> tuple[Array, Array]:
        """The factors, by good and by draw, of the K numerators and then the K denominators."""
        of_goods = np.concatenate([self.x * self.b, self.b], axis=1) * np.tile(self.respondents, 2)[..., None]
        return of_goods, np.concatenate([self.z * self.d, self.d], axis=1) * self.chunk.weights


class Population:
    """The agents or consumers that each micro moment averages over.

    Attributes:
        blocks: Functions that make each `Block`, since consumers crossed with nodes can be too many to keep.
        observed: Each moment's value in the data.
        observations: The number of people behind each.
        respondents: (markets, K), as in `Block`. For published moments only their proportions mean anything.
        entries: The number of choice probabilities in all blocks.
        notes: Signs that the consumers table is not a random sample.
    """

    def __init__(self, model: Model, shares: Shares, columns: Columns, conditional: bool) -> None:
        self.model, self.shares, self.columns = model, shares, columns
        self.rule = model.integration or default_rule(model.tastes.dimensions)
        self.observed = np.array([moment.value for moment in columns.moments], float)
        self.observations = np.array([moment.observations for moment in columns.moments], float)
        sizes = model.data.sales.sizes
        self.respondents = columns.pooled * (1.0 if sizes is None else sizes[:, None] / sizes.mean())
        self.blocks: list[Callable[[], Block]] = []
        self.entries = 0
        self.notes: list[str] = []
        self._of_consumers = ~columns.published & conditional
        self._at: Array | None = None
        self._points: dict[int, tuple[Block, LogitSums]] = {}
        self._has_agents = not self._of_consumers.all()
        if self._has_agents:
            self._add_agents()
        if not columns.published.all():
            self._read_sample(shares, conditional)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_at": None, "_points": {}}

    def map(self, u: Array, read: Callable[[Block, LogitSums], T], count: int | None = None) -> list[T]:
        """Read something from the first `count` blocks at u = (theta, delta). Probabilities are kept if they fit."""
        if self._at is None or not np.array_equal(u, self._at):
            self._at, self._points = u.copy(), {}
        theta, delta = np.split(self._at, [len(self.model.theta)])

        def visit(number: int) -> T:
            if (point := self._points.get(number)) is None:
                block = self.blocks[number]()
                point = block, sums(block.chunk, theta, delta)
            if self.entries <= MOST_CACHED_ENTRIES:
                self._points[number] = point
            return read(*point)

        tasks = [(number,) for number in range(len(self.blocks))[:count]]
        return map_threads(visit, tasks, parallel=self.entries >= FEWEST_THREADED_ENTRIES)

    def map_markets(self, u: Array, read: Callable[[Logit], T]) -> list[T]:
        """Read something from each chunk of the model's demand system."""
        system, (theta, delta) = self.model.demand, np.split(u, [len(self.model.theta)])
        if not self._has_agents:
            return system.map(lambda chunk: read(sums(chunk, theta, delta)))
        return self.map(u, lambda _, point: read(point), len(system.chunks))

    def _read_sample(self, shares: Shares, conditional: bool) -> None:
        """Compute the averages of the consumers table, and weight each market by its share of the sample."""
        data, columns, sampled = self.model.data, self.columns, np.flatnonzero(~self.columns.published)
        if (consumers := data.consumers) is None:
            raise InputError(
                f"{columns.labels[sampled[0]]} needs a sample of consumers. Pass Data(..., consumers=...), or give "
                "published averages as MicroGMM(moments=[MicroMoment(..., value=..., observations=...)])."
            )
        z, d = np.zeros((2, len(consumers.market_of), len(columns)))
        for k in sampled:
            z[:, k], d[:, k] = (on_consumers(self.model, terms[k])[:, 0] for terms in (columns.z, columns.d))
            if (bad := ~np.isin(d[:, k], [0, 1])).any():
                raise InputError(
                    f"`group` of {columns.labels[k]} is not true or false in {rows(consumers.table, bad)} of the "
                    "consumers table. Correct these rows."
                )
            eligible = columns.b[consumers.chosen_row, k] * columns.pooled[consumers.market_of, k]
            self.observations[k] = eligible @ d[:, k]
            if not self.observations[k]:
                raise InputError(f"No sampled consumer meets the conditions of {columns.labels[k]}. Remove it.")
            self.observed[k] = (
                eligible * d[:, k] @ (columns.x[consumers.chosen_row, k] * z[:, k]) / self.observations[k]
            )
            # Dividing by the eligible share makes this right for a sample of buyers too.
            share = data.market_totals(shares.inside * columns.b[:-1, k]) + shares.outside * columns.b[-1, k]
            counts = np.bincount(consumers.market_of, eligible, len(share))
            self.respondents[:, k] = counts / np.where(share > 0, share, 1)
        if not columns.of_buyers[sampled].all():
            _require_non_buyers(consumers, shares)
        self.notes = self._selection_notes(z, d, conditional)
        if conditional:
            self._add_consumers(consumers, z, d)

    def _selection_notes(self, z: Array, d: Array, conditional: bool) -> list[str]:
        """Say how the table differs from the random sample that its averages assume."""
        columns, notes = self.columns, []
        of_everyone = ~columns.published & ~columns.of_buyers
        if of_everyone.any():
            advice = "If the sample is selected on choice, these estimates are biased: use moments with `buyers`."
            notes += unlike_the_sales(self.model.data, advice)
        selected = "If the sample is selected on demographics, these estimates are biased: pass conditional=True."
        for k in np.flatnonzero(~columns.published):
            if_selected = selected if of_everyone[k] and not conditional else None
            for terms, values in ((columns.z[k], z[:, [k]]), (columns.d[k], d[:, [k]])):
                notes += unlike_the_agents(self.model, terms, values, if_selected)
        return list(dict.fromkeys(notes))

    def _add_agents(self) -> None:
        model, columns = self.model, self.columns
        unweighted = any(chunk.missing_weight.any() for chunk in model.demand.chunks) and model.data.importance_weights
        if unweighted and (everyone := ~columns.of_buyers & ~self._of_consumers).any():
            raise InputError(
                f"Importance weights do not describe those who buy nothing, so they cannot give "
                f"{listing(np.array(columns.labels)[everyone])}. Use moments with `buyers`."
            )
        kept = np.unique(model.input_data.market_of[model.input_rows])
        demographics, own_nodes = model.tastes.demographics.values, bool(model.node_columns)
        agent_of = agent_of_draws(model.draws, input_agents(model), demographics, kept, own_nodes)
        self._z, self._d = (np.stack([t.values[agent_of, 0] for t in terms]) for terms in (columns.z, columns.d))
        self.blocks += [partial(self._agents, number) for number in range(len(model.demand.chunks))]
        self.entries += int((model.demand.products + 1) @ model.draws.counts)

    def _add_consumers(self, consumers: Consumers, z: Array, d: Array) -> None:
        model, columns = self.model, self.columns
        if (selected := self._of_consumers & columns.of_buyers).any():
            names = listing(np.array(columns.labels)[selected])
            raise InputError(
                f"conditional=True averages over all sampled consumers, and {names} over buyers only. Remove `buyers`, "
                "or `conditional`."
            )
        self._nodes = self.rule.nodes(model.tastes.dimensions)
        demographics = on_consumers(model, model.tastes.demographics)
        kinds, counts = np.unique(
            np.column_stack([consumers.market_of, z, d, demographics]), axis=0, return_counts=True
        )
        edges = np.flatnonzero(np.diff(kinds[:, 0])) + 1
        for people, alike in zip(np.split(kinds, edges), np.split(counts, edges), strict=True):
            market = int(people[0, 0])
            entries = len(people) * len(self._nodes[1]) * int(model.demand.products[market] + 1)
            for part in np.array_split(np.arange(len(people)), min(len(people), -(-entries // CHUNK_ENTRIES))):
                self.blocks.append(partial(self._consumers, market, people[part, 1:], alike[part]))
            self.entries += entries

    def _agents(self, number: int) -> Block:
        chunk, draws = self.model.demand.chunks[number], self.model.draws
        rank = np.arange(chunk.weights.shape[2])
        index = draws.starts[chunk.markets, None] + rank * (rank < draws.counts[chunk.markets, None])
        z, d = (values.take(index, axis=1).transpose(1, 0, 2) for values in (self._z, self._d))
        return Block(chunk, *self._goods(chunk), z, d, self.respondents[chunk.markets] * ~self._of_consumers)

    def _consumers(self, market: int, people: Array, counts: Array) -> Block:
        (nodes, weights), count = self._nodes, len(self.columns)
        z, d, demographics = np.split(people.T.repeat(len(weights), axis=1), [count, 2 * count])
        values = np.vstack([np.tile(nodes.T, len(people)), demographics, np.ones(z.shape[1])]).T
        each = np.ones(len(self.model.data.markets), int)
        draws = Draws(values, np.outer(counts / counts.sum(), weights).ravel(), 0 * each, len(values) * each, "", False)
        chunk = replace(self.model.demand.chunk_of(market), draws=draws)
        respondents = counts.sum() * (self.columns.pooled[[market]] & self._of_consumers)
        return Block(chunk, *self._goods(chunk), z[None], d[None], respondents, len(weights))

    def _goods(self, chunk: Chunk) -> tuple[Array, Array]:
        goods = np.pad(chunk.rows, [(0, 0), (0, 1)], constant_values=-1)
        return self.columns.x[goods].mT, self.columns.b[goods].mT


def is_of_buyers(consumers: Consumers, shares: Shares) -> bool:
    """Whether the sample has no non-buyer, and random sampling would give that less than once in a million."""
    log_chance = np.log1p(-shares.outside[consumers.market_of]).sum()
    return bool((consumers.chosen_row >= 0).all() and log_chance < np.log(1e-6))


def _require_non_buyers(consumers: Consumers, shares: Shares) -> None:
    if is_of_buyers(consumers, shares):
        raise InputError(
            "Every sampled consumer bought something, so the sample is one of buyers and cannot give averages over "
            "everyone. Pass moments such as MicroGMM(moments=[MicroMoment('prices:income', buyers=True)])."
        )
