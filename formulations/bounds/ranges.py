"""How far each parameter moves over the minimisers of the criterion.

The criterion is strictly convex in the violations. So, where the moments are linear in the parameters, the minimisers
are exactly the points at which no violation is larger than at one of them: a polyhedron. With random coefficients the
same description gives the minimisers that are connected to that one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from mpecdemand.algebra.linear import solve_linear
from mpecdemand.formulations.bounds.moments import Moments, Point, least_squares
from mpecdemand.formulations.bounds.program import mean_shocks, point_of
from mpecdemand.formulations.common.search import Search
from mpecdemand.model.program import Program
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array

# In units of utility: a range no wider than this is a point, and a search that gets this far has found no end.
POINT, FARTHEST = 1e-3, 20.0
# A range that is this small a part of its own values still gives an estimate.
NARROW = 0.01
# A violation below this, in the scaled criterion, may be the solver's tolerance.
VIOLATED = 1e-4
# What a nonlinear search may add to a violation, so that its constraints have an interior.
SLACK = 1e-7


@dataclass(frozen=True)
class Minimisers:
    """The set of minimisers, known through one of them."""

    moments: Moments
    point: Point

    def ranges(self, wanted: Array, search: Search | None = None) -> Array:
        """Return the (lower, upper) end of the `wanted` among beta and theta. NaN marks an end whose search failed.

        Without a `search`, delta is taken to be linear in theta, which is exact only without random coefficients.
        """
        model, centre = self.moments.model, self.point.parameters
        ends, loose = np.tile(centre[:, None], 2), self._loose()
        is_taste = np.append(np.zeros(len(model.beta), bool), np.ones(len(model.theta), bool))
        is_taste &= search is not None and not model.demand.is_closed_form
        for position in np.flatnonzero(loose & (wanted | is_taste)).tolist():
            ends[position] = [self._linear_end(position, sign) for sign in (-1, 1)]
        if search is not None and is_wide(ends, model.parameters.scale)[is_taste].any():
            for position in np.flatnonzero(loose & wanted).tolist():
                ends[position] = [self._curved_end(search, position, sign) for sign in (-1, 1)]
        return np.where((wanted & is_wide(ends, model.parameters.scale))[:, None], ends, centre[:, None])

    @cached_property
    def _shocks(self) -> Array:
        return self.moments.shocks(self.point, self.moments.inverse(self.point.theta)[0])

    @cached_property
    def _room(self) -> tuple[Array, Array]:
        """The means of xi between which no violation grows."""
        return np.minimum(-self.moments.upper, self._shocks), np.maximum(-self.moments.lower, self._shocks)

    @cached_property
    def _floor(self) -> Array:
        """The parameters' lower bounds. Where a sigma's sign means nothing, the range is that of its absolute value."""
        model, theta = self.moments.model, self.point.theta
        unsigned = np.append(model.tastes.is_own_sigma & model.draws.symmetric, False)[: len(theta)] & (theta >= 0)
        return np.append(model.beta.lower, np.maximum(model.theta.lower, np.where(unsigned, 0, -np.inf)))

    @cached_property
    def _moved_theta(self) -> Array:
        """Delta has no slope at a sigma of zero, so the direction in which it will move is read a little way off."""
        model, theta = self.moments.model, self.point.theta
        stuck = ParameterSpace(model).zero_sigmas(theta) & np.append(model.tastes.is_own_sigma, False)[: len(theta)]
        return np.where(stuck, 0.01 * model.theta.scale, theta)

    @cached_property
    def _slopes(self) -> tuple[Array, sparse.csr_array]:
        """The derivatives of the means of xi in beta and theta, each in its scale, and in gamma."""
        moments, linear = self.moments, len(self.point.beta)
        by_theta = moments.means(moments.inverse(self._moved_theta)[1])
        by_parameters = np.hstack([-moments.regressors[:, :linear].toarray(), by_theta])
        return by_parameters * moments.model.parameters.scale, -moments.regressors[:, linear:]

    def _loose(self) -> Array:
        """Mark the parameters that can move while every clear violation stays as it is. Usually there are none."""
        moments, free = self.moments, self.moments.model.parameters.free
        loose, by_parameters = np.zeros(len(free), bool), self._slopes[0][:, free]
        if not np.isfinite(by_parameters).all():
            return free
        violated = np.abs(moments.violations(self._shocks)) * moments.root_weights > VIOLATED
        weights = sparse.diags_array(moments.root_weights[violated])
        columns, effects = weights @ by_parameters[violated], weights @ self._slopes[1][violated]
        lengths = np.linalg.norm(columns, axis=0)
        columns = (columns - effects @ least_squares(effects, columns)) / np.maximum(lengths, 1e-6)
        strengths, directions = np.linalg.eigh(columns.T @ columns)
        loose[free] = np.abs(directions[:, strengths < 1e-12]).max(axis=1, initial=0) > 1e-6
        return loose

    def _linear_end(self, position: int, sign: int) -> float:
        """Solve the linear program for one end, in the change from the known minimiser."""
        parameters, centre, effects = self.moments.model.parameters, self.point.parameters, len(self.point.gamma)
        matrix = sparse.hstack([sparse.csr_array(self._slopes[0]), self._slopes[1]], format="csc")
        below = np.append(np.minimum(self._floor - centre, 0) / parameters.scale, np.full(effects, -np.inf))
        above = np.append(np.maximum(parameters.upper - centre, 0) / parameters.scale, np.full(effects, np.inf))
        room = self._room[0] - self._shocks, self._room[1] - self._shocks
        cost = -sign * (np.arange(matrix.shape[1]) == position)
        answer = solve_linear(cost, matrix, room, (below, above), presolve=False)
        if answer.x is not None:
            return float(centre[position] + answer.x[position] * parameters.scale[position])
        return sign * np.inf if answer.status == "unbounded" else np.nan

    def _curved_end(self, search: Search, position: int, sign: int) -> float:
        model, point, program = self.moments.model, self.point, Program("Bounds range")
        xi = mean_shocks(program, self.moments, replace(point, theta=self._moved_theta))
        program.constrain("minimisers", xi, lower=self._room[0] - SLACK, upper=self._room[1] + SLACK)
        block, reach = program.variable_blocks["theta"], FARTHEST * model.theta.scale
        lower = np.maximum(point.theta - reach, self._floor[len(point.beta) :])
        program.variable_blocks["theta"] = replace(
            block, lower=lower, upper=np.minimum(point.theta + reach, block.upper)
        )
        parameter = ca.vertcat(program["beta"], program["theta"])[position]
        program.minimize(-sign * parameter, scale=model.parameters.scale[position])
        end = search.solve(program)
        if not end.converged:
            return np.nan
        if np.any(np.abs(end["theta"] - point.theta) > 0.999 * reach):
            return sign * np.inf
        return float(sign * max(sign * point_of(end).parameters[position], sign * point.parameters[position]))


def is_wide(ends: Array, scale: Array) -> Array:
    """Mark the ranges that are not known to be points."""
    return ~(ends[..., 1] - ends[..., 0] <= POINT * scale)


def is_flat(ends: Array, scale: Array) -> Array:
    """Mark the ranges that are too wide for any one of their points to stand for them.

    With as many binding cubes as parameters, the small gap between a best seller's bounds always leaves some range.
    """
    return is_wide(ends, scale) & ~(ends[..., 1] - ends[..., 0] <= NARROW * np.abs(ends).min(axis=-1, initial=1e300))
