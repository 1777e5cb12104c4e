"""The simulated consumers that a market's shares are integrated over."""

import re
from dataclasses import dataclass, replace

import numpy as np

from mpecdemand.arrays import Array, ranks_within
from mpecdemand.data.columns import numbers
from mpecdemand.data.people import Agents
from mpecdemand.errors import InputError, listing
from mpecdemand.model.integration import Integration, Quadrature, Sampling, Sobol, default_rule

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
    markets: int, dimensions: int, rule: Integration | None, agents: Agents | None, demographics: Array
) -> Draws:
    """Combine the agents' demographics with their own nodes, or with those of the rule."""
    if agents is not None and dimensions and (nodes := _supplied_nodes(agents, dimensions)) is not None:
        order = _order(agents, dimensions, demographics)
        values, counts = np.hstack([nodes, demographics])[order], np.bincount(agents.market_of)
        return _by_market(values, agents.weights[order], counts, "the agents' nodes", symmetric=False)
    rule = rule or default_rule(dimensions)
    if agents is None or not demographics.size:
        nodes, weights = rule.nodes(dimensions)
        starts, counts = np.zeros(markets, int), np.full(markets, len(weights))
        values = np.column_stack([nodes, np.ones(len(nodes))])
        return Draws(values, weights, starts, counts, str(rule), isinstance(rule, Quadrature))
    return _agents_with_rule(dimensions, rule, agents, demographics)


def agent_of_draws(draws: Draws, agents: Agents, demographics: Array, markets: Array) -> Array:
    """Return the row of the agents table behind each draw.

    `agents` and `demographics` are those that the draws were built from, and `markets` the ones that the draws have
    kept. The draws of other markets get row zero.
    """
    order = _order(agents, draws.values.shape[1] - demographics.shape[1] - 1, demographics)
    order, counts = order[np.isin(agents.market_of[order], markets)], np.bincount(agents.market_of)[markets]
    agent_of, used = np.zeros(len(draws.weights), int), draws.starts.repeat(draws.counts) + ranks_within(draws.counts)
    agent_of[used] = order.repeat((draws.counts // counts).repeat(counts))
    return agent_of


def _order(agents: Agents, dimensions: int, demographics: Array) -> Array:
    """The order of the agents among the draws, where the copies of each are consecutive."""
    if dimensions and "nodes0" in agents.table.columns:
        return np.argsort(agents.market_of, kind="stable")
    # Sorting makes the pairing of agents with a rule's nodes independent of the table's order.
    return np.lexsort([agents.weights, *demographics.T[::-1], agents.market_of])


def _supplied_nodes(agents: Agents, dimensions: int) -> Array | None:
    present = [name for name in agents.table.columns if re.fullmatch(r"nodes\d+", str(name))]
    if not present:
        return None
    needed = [f"nodes{k}" for k in range(dimensions)]
    if missing := [name for name in needed if name not in present]:
        raise InputError(
            f"The {dimensions} random coefficients need the agents' columns {listing(needed)}, and these are missing: "
            f"{listing(missing)}. Add them, or remove all node columns to use `integration`."
        )
    return np.column_stack([numbers(agents.table, name, "agents") for name in needed])


def _agents_with_rule(dimensions: int, rule: Integration, agents: Agents, demographics: Array) -> Draws:
    order, counts = _order(agents, dimensions, demographics), np.bincount(agents.market_of)
    if crossed := (dimensions == 0 or int(counts.max()) * rule.size(dimensions) <= MOST_CROSSED):
        nodes, weights = rule.nodes(dimensions)
        copies = np.full(len(counts), len(weights))
        node_of = ranks_within(counts * copies) % len(weights)
        share = weights[node_of]
        description = f"the agents crossed with {rule}" if dimensions else "the agents"
    else:
        sampler = rule if isinstance(rule, Sampling) else Sobol(FEWEST_PAIRED)
        copies = -(-max(FEWEST_PAIRED, sampler.n) // counts)
        nodes, _ = replace(sampler, n=int((counts * copies).max())).nodes(dimensions)
        node_of = ranks_within(counts * copies)
        share = np.repeat(1 / copies, counts * copies)
        description = f"the agents paired with {type(sampler).__name__} draws"
    agent_of = np.repeat(order, np.repeat(copies, counts))
    values = np.hstack([nodes[node_of], demographics[agent_of]])
    symmetric = crossed and isinstance(rule, Quadrature)
    return _by_market(values, agents.weights[agent_of] * share, counts * copies, description, symmetric)


def _by_market(values: Array, weights: Array, counts: Array, description: str, symmetric: bool) -> Draws:
    values = np.column_stack([values, np.ones(len(values))])
    return Draws(values, weights, np.cumsum(counts) - counts, counts, description, symmetric)
