"""A start for an end of a logit's range, by an interior-point method in the log shares, where the bands are bounds.

Over the minimisers a coefficient is linear in delta, and delta = y - log s_0 is nearly linear in the log shares y. So
this is close to a linear program with a few dense rows, and Mehrotra's (1992) steps each cost a few passes over the
table. The solver confirms the point.
"""

import numpy as np

from mpecdemand.formulations.common.bands import Bands
from mpecdemand.formulations.common.starts import Start
from mpecdemand.formulations.ezmpec.newton import LogShares, Moments
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

INTERIOR = "An interior-point method in the log shares"
MOST_STEPS, TOLERANCE = 300, 1e-9
# The floor of a row with no sales, below its ceiling. If that binds, the end is left to the solver.
DEPTH = 1e5
TO_BOUNDARY = 0.995


def end_start(model: Model, bands: Bands, spread: float, costs: Array, delta: Array) -> Start | None:
    """Return the point that minimises `costs @ beta` where Q is zero.

    The steps begin near `delta`. The answer is None if they do not settle, or if the bands let an outside share vanish.
    """
    if (model.data.market_totals(bands.upper) >= 1).any():
        return None
    moments, upper = Moments(model, spread), bands.logs[1]
    lower = np.maximum(bands.logs[0], upper - DEPTH)
    margin = np.minimum(upper - lower, 4) / 4
    y = delta - np.log1p(model.data.market_totals(np.exp(delta)))[model.data.market_of]
    y = np.clip(y, lower + margin, upper - margin)
    on_fitted = (costs * model.beta.scale) @ moments.to_beta
    linear, pull = moments.fitted @ on_fitted, np.zeros(moments.spare.shape[1])
    # Each has a row for the lower ends of the bands, and one for the upper.
    slacks = np.array([y - lower, upper - y])
    duals = np.mean(np.abs(linear) * margin) / slacks
    for _ in range(MOST_STEPS):
        shares = LogShares(model.data, upper - slacks[1])
        by_delta = linear + moments.spare @ pull
        system = _System(moments, shares, by_delta, pull, slacks, duals)
        if not np.isfinite(error := system.error):
            return None
        if error < TOLERANCE:
            if np.any((lower > bands.logs[0]) & (slacks[0] < 1)):
                return None
            g = moments.softness * (model.instrument_basis.T @ by_delta)
            fitted = moments.fitted.T @ shares.delta - moments.softness * on_fitted
            return shares.start(
                {"beta": model.beta.scale * (moments.to_beta @ fitted), "g": g},
                duals[1] - duals[0],
                -g / moments.softness,
                0,
            )
        try:
            slacks, duals, pull = system.advance()
        except np.linalg.LinAlgError:
            return None
    return None


class _System:
    """Newton's equations at one point. A market's curvature is left out where it is negative."""

    def __init__(
        self, moments: Moments, shares: LogShares, by_delta: Array, pull: Array, slacks: Array, duals: Array
    ) -> None:
        self.moments, self.shares, self.pull, self.slacks, self.duals = moments, shares, pull, slacks, duals
        self.gradient = shares.gradient(by_delta)
        self.gap = moments.spare.T @ shares.delta - moments.softness * pull
        curvature = np.maximum(shares.totals(by_delta), 0)
        self.diagonal = (duals / slacks).sum(axis=0) + curvature * shares.odds
        lean = shares.odds / self.diagonal
        self.correction = lean * curvature / (1 + curvature * shares.totals(lean * shares.odds))

    @property
    def error(self) -> float:
        """The largest violation of the first-order conditions."""
        parts = self.gradient - self.duals[0] + self.duals[1], self.gap, self.slacks * self.duals
        return float(np.max([np.abs(part).max(initial=0) for part in parts]))

    def advance(self) -> tuple[Array, Array, Array]:
        """Return the next slacks, duals and multipliers of the spare moments, by a predictor and a corrector."""
        slacks, duals, size = self.slacks, self.duals, len(self.gradient)
        normals = np.array([self.shares.gradient(column) for column in self.moments.spare.T]).reshape(-1, size)
        solved = np.array([self._solve(normal) for normal in normals]).reshape(-1, size)
        schur = normals @ solved.T + self.moments.softness * np.eye(len(normals))

        def direction(target: Array) -> tuple[Array, Array, Array]:
            """Aim each slack times its dual at `target`."""
            aimed = target / slacks
            move = self._solve(aimed[0] - aimed[1] - self.gradient)
            change = np.linalg.solve(schur, self.gap + normals @ move)
            moves = np.outer([1, -1], move - change @ solved)
            return moves, aimed - duals * (1 + moves / slacks), change

        moves, changes, _ = direction(np.zeros_like(slacks))
        mean = np.mean(slacks * duals)
        predicted = np.mean((slacks + _longest(slacks, moves) * moves) * (duals + _longest(duals, changes) * changes))
        target = max(mean * (predicted / mean) ** 3, TOLERANCE / 10)
        moves, changes, change = direction(target - moves * changes)
        primal, dual = _longest(slacks, moves), _longest(duals, changes)
        return slacks + primal * moves, duals + dual * changes, self.pull + dual * change

    def _solve(self, right: Array) -> Array:
        """Each market's matrix is diagonal plus rank one, so this is the formula of Sherman and Morrison."""
        scaled = right / self.diagonal
        return scaled - self.correction * self.shares.totals(scaled * self.shares.odds)


def _longest(values: Array, changes: Array) -> float:
    """Return the part of a step, at most all of it, that keeps the values positive."""
    return TO_BOUNDARY / max(TO_BOUNDARY, float(np.max(-changes / values)))
