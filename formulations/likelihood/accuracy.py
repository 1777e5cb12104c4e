"""How far an estimate would move under finer integration rules (section 7.4)."""

import re
from dataclasses import replace

import numpy as np

from mpecdemand.arrays import Array
from mpecdemand.demand.consumers import ConsumerSample
from mpecdemand.demand.counts import CountLikelihood
from mpecdemand.demand.taylor import Taylor
from mpecdemand.errors import InputError
from mpecdemand.formulations.likelihood.inference import Linearised
from mpecdemand.formulations.likelihood.observations import Observations, draws_by, with_draws
from mpecdemand.model.draws import Draws
from mpecdemand.model.integration import Integration, Quadrature, Sampling, Sobol, default_rule
from mpecdemand.model.model import Model

# A bias of this many standard errors lowers the coverage of a 95% interval by one point.
TOLERABLE_MOVE = 0.3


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
                f"move can be larger. {remedy}"
            )
    if not lines:
        return "not made: the agents' own nodes cannot be refined", ()
    return f"largest step under finer rules, in std. errors: {', '.join(lines)}", tuple(notes)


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
        moves["market shares", str(found[0]), remedy] = linear.step(*market.score_changes(other))
    return moves


def _finer(rule: Integration, dimensions: int) -> Integration:
    if isinstance(rule, Quadrature):
        return Quadrature(rule.nodes_per_dimension + (8 if dimensions <= 2 else 4 if dimensions == 3 else 2))
    return replace(rule, n=4 * rule.n) if isinstance(rule, Sampling) else Sobol(4 * rule.size(dimensions))


def _finer_draws(model: Model) -> tuple[Integration, Draws] | None:
    """Nodes that come with the agents are the user's account of the market, and there is nothing finer."""
    agents, dimensions = model.data.agents, model.tastes.dimensions
    if agents is not None and any(re.fullmatch(r"nodes\d+", str(name)) for name in agents.table.columns):
        return None
    rule = _finer(model.integration or default_rule(dimensions), dimensions)
    if ((draws := draws_by(model, rule)).counts <= model.draws.counts).any():
        # The agents are too many to cross with the rule, and are paired with draws.
        rule = Sobol(4 * int(model.draws.counts.max()))
        draws = draws_by(model, rule)
    return rule, draws
