"""How far an estimate would move under finer integration rules (section 7.4)."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mpecdemand.arrays import Array
from mpecdemand.data.people import Agents
from mpecdemand.demand.consumers import ConsumerSample
from mpecdemand.demand.counts import CountLikelihood
from mpecdemand.demand.taylor import Taylor
from mpecdemand.errors import InputError
from mpecdemand.formulations.likelihood.inference import Linearised
from mpecdemand.formulations.likelihood.observations import Observations, draws_by, with_draws
from mpecdemand.model.draws import Draws, build_draws
from mpecdemand.model.integration import Integration, Quadrature, Sampling, Sobol, default_rule
from mpecdemand.model.model import Model

# A bias of this many standard errors lowers the coverage of a 95% interval by one point.
TOLERABLE_MOVE = 0.3
# With more of the agents' own nodes in a market, a rule that is clearly finer costs about as much as the fit.
MOST_OWN_NODES = 2_500


def check_integration(
    observed: Observations, linear: Linearised, market: CountLikelihood | None, errors: Array
) -> tuple[str, tuple[str, ...]]:
    """Take one Newton step under finer rules (section 7.4). Return a line for the summary, and any warnings."""
    try:
        moves = _moves(observed, linear, market)
    except InputError:
        return "not made: a finer rule would be too large", ()
    lines, notes = [], []
    for (integrals, finer_rule, remedy), move in moves.items():
        ratios = np.nan_to_num(np.abs(move) / errors, nan=np.inf)
        worst = int(np.argmax(ratios))
        lines.append(f"{ratios[worst]:.2f} ({integrals})")
        if ratios[worst] > TOLERABLE_MOVE:
            notes.append(
                f"Integration error matters: with {finer_rule} for the {integrals}, one Newton step moves "
                f"{linear.names[worst]} by {move[worst]:+.3g}, or {ratios[worst]:.2f} standard errors, and the whole "
                f"move can be larger or smaller. {remedy}"
            )
    parts = [f"largest step under finer rules, in std. errors: {', '.join(lines)}"] * bool(lines)
    if market is not None and not any(integrals == "market shares" for integrals, *_ in moves):
        parts.append("not made for the market shares, which use the agents' own nodes")
    return "; ".join(parts), tuple(notes)


def _moves(observed: Observations, linear: Linearised, market: CountLikelihood | None) -> dict[tuple[str, ...], Array]:
    sample, theta, delta = observed.sample, linear.at.theta, linear.at.delta
    moves: dict[tuple[str, ...], Array] = {}
    if sample is not None:
        rule = _finer(sample.rule, observed.model.tastes.dimensions)
        fine = ConsumerSample(sample.system, sample.groups, rule).expand(theta, delta, curvature=False)
        change = [a - b for a, b in zip(fine.gradients, sample.expand(theta, delta).gradients, strict=True)]
        remedy = "Pass that rule, or a finer one, as the formulation's `integration`."
        moves["sampled consumers", str(rule), remedy] = linear.step(Taylor(fine.rows, fine.values, change, []))
    if market is not None and observed.counts is not None and (found := _finer_draws(observed.counted)):
        system = with_draws(observed.counted, found[1]).demand
        other = CountLikelihood(system, observed.counts, theta, delta, curvature=False)
        remedy = "Pass that rule, or a finer one, as the model's `integration`."
        if _has_own_nodes(observed.counted):
            remedy += " Remove the agents' node columns, which take its place."
        moves["market shares", str(found[0]), remedy] = linear.step(*market.score_changes(other))
    return moves


def _finer(rule: Integration, dimensions: int) -> Integration:
    if isinstance(rule, Quadrature):
        return Quadrature(rule.nodes_per_dimension + (8 if dimensions <= 2 else 4 if dimensions == 3 else 2))
    return replace(rule, n=4 * rule.n) if isinstance(rule, Sampling) else Sobol(4 * rule.size(dimensions))


def _has_own_nodes(model: Model) -> bool:
    return model.data.agents is not None and "nodes0" in model.data.agents.table.columns


def _finer_draws(model: Model) -> tuple[Integration, Draws] | None:
    if _has_own_nodes(model):
        return _without_own_nodes(model)
    dimensions = model.tastes.dimensions
    rule = _finer(model.integration or default_rule(dimensions), dimensions)
    if ((draws := draws_by(model, rule)).counts <= model.draws.counts).any():
        # The agents are too many to cross with the rule, and are paired with draws.
        rule = Sobol(4 * int(model.draws.counts.max()))
        draws = draws_by(model, rule)
    return rule, draws


def _without_own_nodes(model: Model) -> tuple[Integration, Draws] | None:
    """Keep the agents' demographics, and integrate the tastes anew. Importance weights need their own nodes."""
    agents, dimensions, most = model.data.agents, model.tastes.dimensions, int(model.draws.counts.max())
    if agents is None or model.data.importance_weights or most > MOST_OWN_NODES:
        return None
    people = np.column_stack([agents.market_of, model.tastes.demographics.evaluate(agents.table, "agents")])
    kinds, kind_of = np.unique(people, axis=0, return_inverse=True)
    merged = Agents(pd.DataFrame(), kinds[:, 0].astype(int), np.bincount(kind_of, agents.weights))
    draw = partial(build_draws, len(model.data.markets), dimensions, agents=merged, demographics=kinds[:, 1:])
    # Only quadrature that is crossed with every kind of agent is symmetric.
    if not (draws := draw(rule=(rule := _finer(default_rule(dimensions), dimensions)))).symmetric:
        draws = draw(rule=(rule := Sobol(max(1024, 4 * most))))
    return rule, draws
