"""How a large program is solved when its moments cannot reach zero inside the bands.

Nearly every share then ends at an end of its band, pressed there by the weight on Q. Beside that force an
interior-point method's barrier is negligible, so the method meets the bands a few at a time, for hundreds of
iterations. With the objective scaled down it takes a few dozen, and from there a few more solve the program as stated.
"""

import copy
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from mpecdemand.algebra.program import Program
from mpecdemand.algebra.solution import Solution
from mpecdemand.formulations.common.bands import Bands
from mpecdemand.formulations.common.base import starting_delta
from mpecdemand.formulations.common.projection import Values
from mpecdemand.formulations.common.search import Search, Solves
from mpecdemand.formulations.common.zeros import laplace_shares
from mpecdemand.formulations.ezmpec.program import MANY_ROWS, PRIORITY
from mpecdemand.model.model import Model

# The bands are loose if the moments can reach zero by moving shares this part of the way to their ends.
LOOSE = 0.25
# The first stage's scale, in units of the objective's value for each row at the start.
ROUGH_SCALE = 5.0
# Later solves are scaled too, which keeps their matrices well conditioned. Above this, the rule would be blurred.
LARGEST_SCALE = 1e4
ADDED = ("iterations", "building_seconds", "derivative_seconds", "solver_seconds")


def staged(search: Search, model: Model, bands: Bands, spread: float) -> Search:
    """Return a search that solves the rule of selection in two stages, if the model is large and its bands tight."""
    if len(model.data) < MANY_ROWS:
        return search
    shares, Z = laplace_shares(model.data), model.instrument_basis
    delta = starting_delta(model, shares)
    free = Z.T @ model.linear.values[:, model.beta.free]
    spare = Z @ np.linalg.qr(free, mode="complete")[0][:, free.shape[1] :]
    moments = spare.T @ (delta - model.linear.values @ model.fit_beta(delta))
    room = np.minimum(bands.logs[1] - bands.logs[0], 4) / 2
    moves = np.linalg.lstsq(spare.T * room, moments)[0]
    if np.sqrt(np.mean(moves**2)) <= LOOSE:
        return search
    scale = ROUGH_SCALE * PRIORITY / spread**2 * (moments @ moments) / len(delta)
    return replace(search, solver=_TwoStages(search.solver, model, max(scale, 1.0), spread))


def is_pressed(solution: Solution, spread: float) -> bool:
    """Whether a large program's Q is positive, so that it holds the shares at the ends of their bands."""
    return len(solution["delta"]) >= MANY_ROWS and bool(solution["g"] @ solution["g"] > 1e-5 * spread**2)


def resume(program: Program, point: Values, multipliers: Values) -> None:
    """Prepare a program with a weight on Q to start from a point that is very near its solution."""
    per_row = program.constants["priority"].item() * (point["g"] @ point["g"]) / len(point["delta"])
    program.objective_scale = float(np.clip(per_row, 1, LARGEST_SCALE))
    program.start_at({}, multipliers=multipliers)


@dataclass(frozen=True)
class _TwoStages:
    """Solves with the objective divided by `scale`, and then from that point. The record adds up the two."""

    solver: Solves
    model: Model
    scale: float
    spread: float

    def solve(self, program: Program) -> Solution:
        rough, exact = copy.copy(program), copy.copy(program)
        # The rule's fixed effects would make each iteration several times dearer. Any other tie-breaker will do here.
        moved = (program["delta"] - program.variable_blocks["delta"].start) / self.spread
        rough.minimize(program["priority"] * program["Q"] + ca.sumsqr(moved) / 2, scale=self.scale)
        if (effects := program.variable_blocks.get("effects")) is not None:
            rough.restrict("effects", effects.start, effects.start)
        first = self.solver.solve(rough)
        if first.converged:
            exact.start_from(first)
            if is_pressed(first, self.spread):
                resume(exact, first.arrays, first.multiplier_arrays)
            exact.start_at(
                {"effects": self.model.effects.coefficients(first["delta"] - self.model.linear.values @ first["beta"])}
            )
        second = self.solver.solve(exact)
        totals = {name: getattr(first.evidence, name) + getattr(second.evidence, name) for name in ADDED}
        history = {name: [*first.history.get(name, [])[:-1], *values] for name, values in second.history.items()}
        return replace(second, evidence=replace(second.evidence, **totals), history=history)
