"""The check of optimality that decides whether a solve converged."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.curvature import least_curvature
from mpecdemand.algebra.evidence import Evidence
from mpecdemand.algebra.solution import Iterate, Solution
from mpecdemand.runtime.arrays import Array


class State(NamedTuple):
    """The variables and then the constraints. A variable's multiplier is minus the Lagrangian's gradient."""

    values: Array
    lower: Array
    upper: Array
    multiplier: Array


def conclude(nlp: NLP, iterate: Iterate, hessian_nonzeros: int, building: float, solving: float) -> Solution:
    """Check the solver's point against the program itself, and name its parts. Times are in seconds."""
    program, x, multipliers = nlp.program, iterate.x, iterate.multipliers
    derivatives = nlp.seconds
    state = _state(nlp, x, multipliers)
    infeasibility, stationarity = _residuals(nlp, x, state)
    evidence = Evidence(
        program=program.name,
        status=iterate.status,
        iterations=iterate.iterations,
        objective=nlp.objective(x) * program.objective_scale,
        infeasibility=infeasibility,
        stationarity=stationarity,
        variables=nlp.n,
        constraints=nlp.m,
        jacobian_nonzeros=len(nlp.jacobian_pattern[0]),
        hessian_nonzeros=hessian_nonzeros,
        building_seconds=building,
        derivative_seconds=derivatives,
        solver_seconds=max(solving - derivatives, 0),
        library=iterate.library,
    )
    descent = {}
    if (
        evidence.is_stationary
        and hessian_nonzeros
        and (least := least_curvature(nlp, x, multipliers, _is_active(state)))
    ):
        evidence = replace(evidence, curvature=least[0])
        if not evidence.converged:
            descent = {name: (least[1] * nlp.scale)[at] for name, at in nlp.variable_slices.items()}
    labels = {name: block.labels for name, block in program.variable_blocks.items()}
    labels |= {name: index for name, (_, index) in program.definitions.items()}
    variables, constraints = np.split(_in_program_units(nlp, state), [nlp.n])
    history = dict(iterate.history)
    if "objective" in history:
        history["objective"] = [value * program.objective_scale for value in history["objective"]]
    return Solution(
        evidence,
        nlp.named_values(x),
        labels,
        {name: multipliers[at] * program.objective_scale for name, at in nlp.constraint_slices.items()},
        history,
        {name: block.labels for name, block in program.constraint_blocks.items()},
        {name: variables[at] for name, at in nlp.variable_slices.items()},
        {name: constraints[at] for name, at in nlp.constraint_slices.items()},
        descent,
    )


def residuals(nlp: NLP, x: Array, multipliers: Array) -> tuple[float, float]:
    """Return the largest violation of a constraint or bound, and of the first-order conditions."""
    return _residuals(nlp, x, _state(nlp, x, multipliers))


def _state(nlp: NLP, x: Array, multipliers: Array) -> State:
    return State(
        np.append(x, nlp.constraints(x)),
        np.append(nlp.lower, nlp.constraint_lower),
        np.append(nlp.upper, nlp.constraint_upper),
        np.append(-nlp.gradient(x, multipliers), multipliers),
    )


def _residuals(nlp: NLP, x: Array, state: State) -> tuple[float, float]:
    """Ignore the part of the gradient that points into an active bound."""
    values, lower, upper, multiplier = state
    if not (np.isfinite(values).all() and np.isfinite(nlp.objective(x))):
        return np.inf, np.inf
    below, above = values - lower, upper - values
    slack = np.where(below + above > 0, np.clip(np.where(multiplier > 0, above, below), 0, 1), 0)
    size = np.abs(nlp.gradient(x)[nlp.lower < nlp.upper]).max(initial=1)
    with np.errstate(invalid="ignore"):
        stationarity = np.max(np.abs(multiplier) * slack, initial=0) / size
    return float(np.max(-np.minimum(below, above), initial=0)) + 0.0, float(np.nan_to_num(stationarity, nan=np.inf))


def _is_active(state: State) -> Array:
    """An interior-point method stops just short of a bound, so one is active if its slack is below its multiplier."""
    values, lower, upper, multiplier = state
    with np.errstate(invalid="ignore"):
        slack = np.minimum(values - lower, upper - values)
    return (lower == upper) | (slack <= np.clip(np.abs(multiplier), 1e-8, 1e-3))


def _in_program_units(nlp: NLP, state: State) -> Array:
    """Return the columns of `STATE`."""
    values, lower, upper, multiplier = state
    scale, active = np.append(nlp.scale, np.ones(nlp.m)), _is_active(state)
    multipliers = multiplier * nlp.program.objective_scale / scale
    multipliers[: nlp.n][~active[: nlp.n]] = 0
    return np.column_stack([values * scale, lower * scale, upper * scale, multipliers, active])
