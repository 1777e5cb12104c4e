"""The check of optimality that decides whether a solve converged."""

import numpy as np

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.solution import Iterate, Solution
from mpecdemand.arrays import Array
from mpecdemand.evidence import Evidence


def conclude(nlp: NLP, iterate: Iterate, hessian_nonzeros: int, building: float, solving: float) -> Solution:
    """Check the solver's point against the program itself, and name its parts. Times are in seconds."""
    program, x, multipliers = nlp.program, iterate.x, iterate.multipliers
    derivatives = nlp.seconds
    infeasibility, stationarity = residuals(nlp, x, multipliers)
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
    )
    labels = {name: block.labels for name, block in program.variable_blocks.items()}
    labels |= {name: index for name, (_, index) in program.definitions.items()}
    by_block = {name: multipliers[at] * program.objective_scale for name, at in nlp.constraint_slices.items()}
    return Solution(evidence, nlp.named_values(x), labels, by_block, iterate.history)


def residuals(nlp: NLP, x: Array, multipliers: Array) -> tuple[float, float]:
    """Return the largest violation of a constraint or bound, and of the first-order conditions.

    A force (a multiplier, or the Lagrangian's gradient) is excused only to the extent that a bound is holding it.
    """
    g = nlp.constraints(x)
    values = np.append(x, g)
    below, above = (
        values - np.append(nlp.lower, nlp.constraint_lower),
        np.append(nlp.upper, nlp.constraint_upper) - values,
    )
    if not (np.isfinite(values).all() and np.isfinite(nlp.objective(x))):
        return np.inf, np.inf
    force = np.append(-nlp.gradient(x, multipliers), multipliers)
    slack = np.where(below + above > 0, np.clip(np.where(force > 0, above, below), 0, 1), 0)
    size = np.abs(nlp.gradient(x)[nlp.lower < nlp.upper]).max(initial=1)
    stationarity = np.max(np.abs(force) * slack, initial=0) / size
    return float(np.max(-np.minimum(below, above), initial=0)), float(np.nan_to_num(stationarity, nan=np.inf))
