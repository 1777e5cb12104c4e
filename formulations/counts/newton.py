"""A start at or near the solution for the model's starting theta, by damped Gauss-Newton steps.

They cost far less than a solver's iterations, which factorise the fixed effects and the markets together. They also
limit each step in the rows' own terms, which a solver cannot.
"""

from collections.abc import Mapping

import numpy as np

from mpecdemand.errors import SolveError
from mpecdemand.formulations.common.starts import Start
from mpecdemand.formulations.counts.equations import Equations, Tangent
from mpecdemand.formulations.counts.problem import Problem
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

MOST_STEPS = 40
# The longest step in any row's log sales, and in the log of its spread.
LONGEST, LONGEST_IN_SPREAD = 3.0, 1.0
# The solver accepts a point whose residuals are below 1e-8. If it has to move theta anyway, far less is needed.
SETTLED, NEAR = 2e-9, 1e-2


def newton_start(problem: Problem, model: Model, start: Mapping[str, Array]) -> Start | None:
    """Return where the steps from `start` settle, or None if they do not."""
    equations = Equations(problem, model, start)
    point, g = equations.start.copy(), equations.columns("g")
    beta = equations.columns("beta")[~model.beta.restricted]
    tolerance = NEAR if model.theta.free.any() or model.beta.restricted[model.beta.free].any() else SETTLED
    for _ in range(MOST_STEPS):
        point[g] = 0
        if not np.isfinite(residuals := equations.residuals(point)).all():
            break
        point[g] = -residuals[equations.moments]
        try:
            tangent = equations.tangent(point)
        except SolveError:
            break
        of_moments = tangent.jacobian[equations.moments]
        multipliers = tangent.multipliers(of_moments.T @ (-2 * point[g]))
        multipliers[equations.moments] = -2 * point[g]
        gradient = (tangent.jacobian.T @ multipliers)[beta] * model.beta.scale[~model.beta.restricted]
        if np.abs(np.append(residuals[equations.binding], gradient)).max() < tolerance:
            values, by_name = equations.by_name(point, multipliers)
            return Start({**start, **values}, by_name if tolerance == SETTLED else None)
        point += _damped(problem, tangent, _step(tangent, residuals, beta))
    return None


def _step(tangent: Tangent, residuals: Array, beta: Array) -> Array:
    """Satisfy the linearised constraints, and choose the change in beta that minimises the linearised moments."""
    of_moments = tangent.jacobian[tangent.equations.moments]
    restoring, directions = tangent.offsetting(residuals), tangent.offsetting(tangent.jacobian[:, beta].toarray())
    directions[beta, np.arange(len(beta))] = 1
    G = of_moments @ directions
    lengths = np.linalg.norm(G, axis=0)
    change = np.linalg.lstsq(G / lengths, -residuals[tangent.equations.moments] - of_moments @ restoring)[0]
    return np.asarray(restoring + directions @ (change / lengths))


def _damped(problem: Problem, tangent: Tangent, step: Array) -> Array:
    rows = problem.rows
    in_rate, in_spread = np.split(tangent.of_inputs @ step, [rows.rate.width])
    lengths = np.abs(rows.rate.times(in_rate)).max() / LONGEST, np.abs(rows.spread.times(in_spread)).max()
    return np.asarray(step / max(1, lengths[0], lengths[1] / LONGEST_IN_SPREAD))
