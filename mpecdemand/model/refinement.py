"""The same model under other draws, and under a finer integration rule."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mpecdemand.data.people import Agents
from mpecdemand.demand.draws import Draws, build_draws, can_cross, paired
from mpecdemand.demand.integration import Integration, Quadrature, Sampling, Sobol, default_rule
from mpecdemand.errors import InputError
from mpecdemand.model.model import Model
from mpecdemand.model.nodes import numbered_columns
from mpecdemand.runtime.arrays import Array

# With more of the agents' own nodes in a market, a finer rule costs about as much as the fit.
MOST_OWN_NODES = 2_500
FEWEST_FINER_DRAWS = 256


@dataclass(frozen=True)
class Refined:
    """A model under a finer rule. `rule` and `remedy` are for the note that tells a user to switch to it."""

    model: Model
    rule: str
    remedy: str


@dataclass(frozen=True)
class Kronecker(Sampling):
    """Multiples of the primes' square roots, modulo one. Any consecutive ones are evenly spread, as an agent needs."""

    def _uniform(self, dimensions: int) -> Array:
        primes = (n for n in itertools.count(2) if all(n % factor for factor in range(2, n)))
        return np.outer(np.arange(1, self.n + 1), np.sqrt(list(itertools.islice(primes, dimensions)))) % 1


def draws_by(model: Model, rule: Integration | None) -> Draws:
    """Return the draws that the model would have under this rule."""
    markets, dimensions, columns = len(model.data.markets), model.tastes.dimensions, model.node_columns.values()
    return build_draws(markets, dimensions, rule, model.data.agents, _demographics(model), columns)


def with_draws(model: Model, draws: Draws) -> Model:
    """Return the model with its shares integrated over other draws."""
    return model._replace(draws=draws)


def finer_rule(rule: Integration, dimensions: int) -> Integration:
    """Return a rule of the same kind with several times the nodes."""
    if isinstance(rule, Quadrature):
        return Quadrature(rule.nodes_per_dimension + (8 if dimensions <= 2 else 4 if dimensions == 3 else 2))
    return replace(rule, n=4 * rule.n) if isinstance(rule, Sampling) else Sobol(4 * rule.size(dimensions))


def refined(model: Model, traits: Array | None = None) -> Refined:
    """Return the model under a finer rule, or raise an `InputError` that says why there is none.

    The agents' own nodes are replaced, and agents who are then alike are merged. `traits` has further columns that
    tell them apart, with a row for each of `model.data.agents`.
    """
    dimensions, remedy = model.tastes.dimensions, "Pass that rule, or a finer one, as the model's `integration`."
    if not model.node_columns:
        try:
            rule = finer_rule(model.integration or default_rule(dimensions), dimensions)
            if ((draws := draws_by(model, rule)).counts <= model.draws.counts).any():
                # The agents are too many to cross with the rule, and are paired with draws.
                draws = draws_by(model, rule := Sobol(4 * int(model.draws.counts.max())))
            return Refined(_redeclared(model, model.data.agents, _demographics(model), draws), str(rule), remedy)
        except InputError:
            raise InputError("a finer rule would be too large") from None
    if model.data.importance_weights:
        raise InputError("importance weights need the agents' own nodes")
    if (most := int(model.draws.counts.max())) > MOST_OWN_NODES:
        raise InputError("a rule finer than the agents' own nodes would be too large")
    agents, demographics = _merged_agents(model, traits)
    remedy += " Remove the agents' node columns, which take its place."
    rule = finer_rule(default_rule(dimensions), dimensions)
    # Agents that merge were probably crossed with a quadrature rule, and only a finer one of those is more accurate.
    has_merged = len(agents.weights) < model.draws.counts.sum()
    if has_merged and isinstance(rule, Quadrature) and can_cross(agents, rule, dimensions):
        draws = build_draws(len(model.data.markets), dimensions, rule, agents, demographics)
        return Refined(_redeclared(model, agents, demographics, draws), str(rule), remedy)
    # Give each market its own draws, so that their errors average out across markets, as the agents' nodes' do.
    count = max(FEWEST_FINER_DRAWS, 4 * most)
    draws = paired(dimensions, Kronecker(count), agents, demographics, shared=False)
    remedy = f"Give the agents more nodes, or remove their node columns and pass integration=Sobol({max(1024, count)})."
    return Refined(_redeclared(model, agents, demographics, draws), f"{count:,} quasi-random draws", remedy)


def has_normal_nodes(model: Model) -> bool:
    """Say whether the agents' own nodes have about the mean and the variance of a standard normal."""
    draws = model.draws
    for nodes in draws.values[:, : model.tastes.dimensions].T:
        mean, square = (np.average(nodes**power, weights=draws.weights) for power in (1, 2))
        tolerance = 0.05 + 4 / np.sqrt(len(np.unique(nodes)))
        if abs(mean) > tolerance or abs(np.sqrt(max(square - mean**2, 0)) - 1) > tolerance:
            return False
    return True


def _demographics(model: Model) -> Array:
    agents = model.data.agents
    if agents is None or agents is model.input_data.agents:
        return model.tastes.demographics.values
    return model.tastes.demographics.evaluate(agents.table, "agents")


def _merged_agents(model: Model, traits: Array | None) -> tuple[Agents, Array]:
    """Return one agent of each kind in each market, with no nodes, and their demographics."""
    agents, demographics = model.data.agents, _demographics(model)
    assert agents is not None
    people = pd.DataFrame(np.column_stack([agents.market_of, demographics, *([] if traits is None else [traits])]))
    kind_of = people.groupby(list(people), sort=False).ngroup().to_numpy()
    first = np.unique(kind_of, return_index=True)[1]
    table = agents.table.iloc[first].drop(columns=numbered_columns(agents))
    return Agents(table, agents.market_of[first], np.bincount(kind_of, agents.weights)), demographics[first]


def _redeclared(model: Model, agents: Agents | None, demographics: Array, draws: Draws) -> Model:
    """Return the model as if it had been declared on the rows that it uses, with these agents and draws."""
    data, tastes = model.data._replace(agents=agents), model.tastes
    rule = finer_rule(model.integration or default_rule(tastes.dimensions), tastes.dimensions)
    return model._replace(
        data=data,
        input_data=data,
        input_rows=np.arange(len(data)),
        integration=rule,
        arguments=model.arguments | {"integration": rule, "nodes": None},
        tastes=replace(tastes, demographics=replace(tastes.demographics, values=demographics)),
        draws=draws,
    )
