"""The simulated consumers that a market's shares are integrated over."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from mpecdemand.data.columns import numbers
from mpecdemand.data.people import Agents
from mpecdemand.demand.integration import MOST_NODES, Integration, Quadrature, Sampling, Sobol, default_rule
from mpecdemand.runtime.arrays import Array, ranks_within

# Each agent gets every node of the rule if that makes at most MOST_CROSSED draws in a market. Otherwise each agent gets
# draws of its own, at least FEWEST_PAIRED in a market.
MOST_CROSSED = 5_000
FEWEST_PAIRED = 1_000


@dataclass(frozen=True)
class Draws:
    """Market t has the `counts[t]` draws from `starts[t]`; markets may share theirs.

    The columns of `values` are the normal nodes, then the demographics, then a one. A `symmetric` rule is unchanged
    when a node changes sign.
    """

    values: Array
    weights: Array
    starts: Array
    counts: Array
    description: str
    symmetric: bool

    def subset(self, kept_markets: Array) -> "Draws":
        """Return the draws of the marked markets."""
        return replace(self, starts=self.starts[kept_markets], counts=self.counts[kept_markets])


def build_draws(
    markets: int,
    dimensions: int,
    rule: Integration | None,
    agents: Agents | None,
    demographics: Array,
    node_columns: Collection[str] = (),
) -> Draws:
    """Combine the agents' demographics with their own nodes, in `node_columns`, or with those of the rule."""
    if agents is not None and node_columns:
        nodes = np.column_stack([numbers(agents.table, name, "agents") for name in node_columns])
        order = _order(agents, demographics, own_nodes=True)
        values, counts = np.hstack([nodes, demographics])[order], np.bincount(agents.market_of)
        return _by_market(values, agents.weights[order], counts, "the agents' nodes", symmetric=False)
    rule = rule or default_rule(dimensions)
    if agents is None or not demographics.size:
        nodes, weights = rule.nodes(dimensions)
        starts, counts = np.zeros(markets, int), np.full(markets, len(weights))
        values = np.column_stack([nodes, np.ones(len(nodes))])
        return Draws(values, weights, starts, counts, str(rule), isinstance(rule, Quadrature))
    if can_cross(agents, rule, dimensions):
        return _crossed(dimensions, rule, agents, demographics)
    sampler = rule if isinstance(rule, Sampling) else Sobol(FEWEST_PAIRED)
    return paired(dimensions, replace(sampler, n=max(FEWEST_PAIRED, sampler.n)), agents, demographics)


def can_cross(agents: Agents, rule: Integration, dimensions: int) -> bool:
    """Say whether the agents are few enough to give each one every node of the rule."""
    return dimensions == 0 or int(np.bincount(agents.market_of).max()) * rule.size(dimensions) <= MOST_CROSSED


def paired(dimensions: int, sampler: Sampling, agents: Agents, demographics: Array, *, shared: bool = True) -> Draws:
    """Give each agent its own draws, at least `sampler.n` in each market. Markets use the same ones if `shared`."""
    counts = np.bincount(agents.market_of)
    copies = -(-sampler.n // counts)
    node_of = ranks_within(counts * copies) if shared else np.arange(int(counts @ copies)) % MOST_NODES
    nodes = replace(sampler, n=int(node_of.max()) + 1).nodes(dimensions)[0][node_of]
    description = f"the agents paired with {type(sampler).__name__} draws"
    return _copied(agents, demographics, copies, nodes, np.repeat(1 / copies, counts * copies), description, False)


def agent_of_draws(draws: Draws, agents: Agents, demographics: Array, markets: Array, own_nodes: bool) -> Array:
    """Return the row of the agents table behind each draw.

    `agents` and `demographics` are those that the draws were built from, and `markets` the ones that the draws have
    kept. The draws of other markets get row zero.
    """
    order = _order(agents, demographics, own_nodes)
    order, counts = order[np.isin(agents.market_of[order], markets)], np.bincount(agents.market_of)[markets]
    agent_of, used = np.zeros(len(draws.weights), int), draws.starts.repeat(draws.counts) + ranks_within(draws.counts)
    agent_of[used] = order.repeat((draws.counts // counts).repeat(counts))
    return agent_of


def _order(agents: Agents, demographics: Array, own_nodes: bool) -> Array:
    """The order of the agents among the draws, where the copies of each are consecutive."""
    if own_nodes:
        return np.argsort(agents.market_of, kind="stable")
    # Sorting makes the pairing of agents with a rule's nodes independent of the table's order.
    return np.lexsort([agents.weights, *demographics.T[::-1], agents.market_of])


def _crossed(dimensions: int, rule: Integration, agents: Agents, demographics: Array) -> Draws:
    (nodes, weights), people = rule.nodes(dimensions), len(agents.weights)
    copies = np.full(agents.market_of.max() + 1, len(weights))
    description = f"the agents crossed with {rule}" if dimensions else "the agents"
    nodes, weights = np.tile(nodes, (people, 1)), np.tile(weights, people)
    return _copied(agents, demographics, copies, nodes, weights, description, isinstance(rule, Quadrature))


def _copied(
    agents: Agents, demographics: Array, copies: Array, nodes: Array, parts: Array, description: str, symmetric: bool
) -> Draws:
    """Repeat each agent `copies[market]` times. Each copy has a row of `nodes`, and a part of the agent's weight."""
    counts = np.bincount(agents.market_of)
    agent_of = np.repeat(_order(agents, demographics, own_nodes=False), np.repeat(copies, counts))
    values = np.hstack([nodes, demographics[agent_of]])
    return _by_market(values, agents.weights[agent_of] * parts, counts * copies, description, symmetric)


def _by_market(values: Array, weights: Array, counts: Array, description: str, symmetric: bool) -> Draws:
    values = np.column_stack([values, np.ones(len(values))])
    return Draws(values, weights, np.cumsum(counts) - counts, counts, description, symmetric)
