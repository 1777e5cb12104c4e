"""How far each parameter moves over the minimisers of the criterion.

The criterion is strictly convex in the violations. So, where the moments are linear in the parameters, the minimisers
are exactly the points at which no violation is larger than at one of them: a polyhedron. With random coefficients the
same description gives the minimisers that are connected to that one.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy import sparse

from mpecdemand.algebra.linear import solve_linear
from mpecdemand.algebra.regression import least_squares
from mpecdemand.formulations.bounds.descent import MOST_NESTED_EFFECTS
from mpecdemand.formulations.bounds.moments import Moments, Point
from mpecdemand.formulations.bounds.program import MEANINGS, mean_shocks
from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.formulations.common.projection import Region, end_at, find_end, project
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.common.symbols import new_program
from mpecdemand.inference.newton import FEW_UNKNOWNS, Gram, solve_definite
from mpecdemand.model.program import Program
from mpecdemand.model.space import Box, ParameterSpace
from mpecdemand.results.ends import End, Ends, Found, Side, intervals_of
from mpecdemand.runtime.arrays import Array

# In units of utility: a range no wider than this is a point.
POINT = 1e-3
# A range that is this small a part of its own values still gives an estimate.
NARROW = 0.01
# A violation below this, in the scaled criterion, may be the solver's tolerance.
VIOLATED = 1e-4
# What a solver may add to a violation, so that its constraints have an interior.
SLACK = 1e-7
# In units of utility: an inequality with no more room than this is near binding.
NEAR = 1e-3
# In units of utility: bounds this close, as they are at 40 sales, pin down a fixed effect.
CLOSE_BOUNDS = 0.05
ABOUT = "For each end of a range, where the minimiser is not a point: no cube's violation may grow."
ROOM = {
    "least_xi": "the least mean shock that leaves each cube's violation no larger than at the estimate",
    "most_xi": "the greatest such mean",
}


@dataclass(frozen=True)
class Minimisers:
    """The set of minimisers, known through one of them."""

    moments: Moments
    point: Point

    def ends(self, wanted: Array, search: Search) -> Ends:
        """Return the ends of beta and theta. Those of a `wanted` parameter that is not a point come from the solver."""
        model, loose, names = self.moments.model, self._loose(), np.array(self.moments.model.parameters.names)
        is_taste = (np.arange(len(names)) >= len(model.beta)) & (not model.demand.is_closed_form)
        vertices = self._vertices(loose & (wanted | is_taste)) if search.accelerate else {}
        ends = self._with_points({key: end for key, (end, _) in vertices.items()}, loose)
        is_range = is_wide(intervals_of(ends, names), model.parameters.scale)
        if search.accelerate and not is_range[is_taste].any():
            keys = [(name, side) for name in names[wanted & is_range].tolist() for side in Side]
            found = {key: self._confirmed(search, *key, *vertices[key]) for key in keys}
        else:
            keys = [(name, side) for name in names[wanted & loose].tolist() for side in Side]
            start = replace(self.point, theta=self._moved_theta).blocks
            found = dict(project(search, self.region(), keys, [start], [self.point.blocks]))
        return self._with_points(found, wanted)

    def linear_ends(self, wanted: Array) -> Ends:
        """Return the ends by linear programs alone. They are exact without random coefficients."""
        return self._with_points({key: end for key, (end, _) in self._vertices(self._loose() & wanted).items()}, wanted)

    def effects(self, beta: Array) -> Array:
        """Return the fixed effects that go with a minimiser's `beta`, with NaN for those that are not pinned down.

        An effect is pinned down by the cubes whose mean cannot move: those that are violated, or whose bounds meet.
        """
        moments, model, (least, most) = self.moments, self.moments.model, self._room
        # A rare effect's cubes have so little weight that only the size of a violation shows it.
        is_pinned = (most - least <= CLOSE_BOUNDS) | (np.abs(moments.violations(self._shocks)) > CLOSE_BOUNDS)
        is_pinned |= self._violated
        design = moments.regressors[is_pinned][:, len(beta) :]
        arbitrary = np.random.default_rng(0).normal(size=design.shape[1])
        is_known = np.abs(least_squares(design, design @ arbitrary) - arbitrary) < 1e-5
        gamma = self.point.gamma
        if (beta != self.point.beta).any():
            gamma = gamma + model.effects.coefficients(model.linear.values @ (self.point.beta - beta))
        return np.where(is_known, gamma, np.nan)

    def region(self, rows: Array | None = None) -> Region:
        """Return the minimisers, or the wider set that the inequalities of some cubes leave."""
        space = self._space
        limits = {block: space.search_limits(block, self.point.blocks[block]) for block in ("beta", "theta")}
        return Region(space, partial(self._declare, rows), [limits])

    def _declare(self, rows: Array | None) -> Program:
        program = new_program("Bounds range", ABOUT, MEANINGS | ROOM)
        xi, (least, most) = mean_shocks(program, self.moments, self.point), self._room
        if rows is not None:
            xi, least, most = xi[rows.tolist()], least[rows], most[rows]
        lower, upper = program.data("least_xi", least - SLACK), program.data("most_xi", most + SLACK)
        program.constrain("minimisers", xi, lower=lower, upper=upper)
        return program

    def _with_points(self, found: Ends, wanted: Array) -> Ends:
        """Return every parameter's ends: those found, if it is wanted and they are apart, or else the estimate."""
        parameters, ends = self.moments.model.parameters, dict[tuple[str, Side], End]()
        for k, (name, value) in enumerate(zip(parameters.names, self.point.parameters, strict=True)):
            was_sought = wanted[k] and (name, Side.LOWER) in found
            is_range = was_sought and is_wide(intervals_of(found, [name]), parameters.scale[k])[0]
            point = End(value, Found.ATTAINED if parameters.free[k] else Found.AT_BOUND, value)
            ends |= {(name, side): found[name, side] if is_range else point for side in Side}
        return ends

    def _confirmed(self, search: Search, name: str, side: Side, end: End, vertex: Point | None) -> End:
        """Have the solver find a linear program's end again.

        It gets the inequalities that bind there first. Leaving out the others can only move an end outwards, so an
        answer that agrees confirms it.
        """
        if end.found is Found.UNBOUNDED:
            return end
        if vertex is None:
            return find_end(search, self.region(), name, side, self.point.blocks)
        shocks = self.moments.shocks(vertex, self.moments.inverse(vertex.theta)[0])
        binding = np.flatnonzero(np.minimum(shocks - self._room[0], self._room[1] - shocks) < NEAR)
        for rows in binding, None:
            region = self.region(rows)
            if rows is not None:
                boxes = {block: region.space.box(block, vertex.blocks[block], 1.0) for block in ("beta", "theta")}
                if len(vertex.gamma):
                    boxes["gamma"] = Box.around(vertex.gamma, 1.0)
                region = replace(region, boxes=[boxes])
            solved = find_end(search, region, name, side, vertex.blocks)
            if abs(solved.reached - end.value) < POINT * region.space.scale(name):
                return replace(end, solution=solved.solution)
        return solved

    @cached_property
    def _space(self) -> ParameterSpace:
        return ParameterSpace(self.moments.model, self.point.theta)

    @cached_property
    def _shocks(self) -> Array:
        return self.moments.shocks(self.point, self.moments.inverse(self.point.theta)[0])

    @cached_property
    def _violated(self) -> Array:
        return np.asarray(np.abs(self.moments.violations(self._shocks)) * self.moments.root_weights > VIOLATED)

    @cached_property
    def _room(self) -> tuple[Array, Array]:
        """The means of xi between which no violation grows."""
        return np.minimum(-self.moments.upper, self._shocks), np.maximum(-self.moments.lower, self._shocks)

    @cached_property
    def _moved_theta(self) -> Array:
        """Delta has no slope at a sigma of zero, so the direction in which it will move is read a little way off."""
        space, theta = self._space, self.point.theta
        return np.where(space.zero_sigmas(theta) & space.own_sigmas, 0.01 * space.model.theta.scale, theta)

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
        violated = self._violated
        weights = sparse.diags_array(moments.root_weights[violated])
        columns, effects = weights @ by_parameters[violated], weights @ self._slopes[1][violated]
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-6)
        if _clearly_independent(columns, effects):
            return loose
        columns = columns - effects @ least_squares(effects, columns)
        strengths, directions = np.linalg.eigh(columns.T @ columns)
        loose[free] = np.abs(directions[:, strengths < 1e-12]).max(axis=1, initial=0) > 1e-6
        return loose

    def _vertices(self, marks: Array) -> dict[tuple[str, Side], tuple[End, Point | None]]:
        """Solve the linear programs for the ends of these parameters, with delta linear in theta."""
        if not marks.any():
            return {}
        space, centre, effects = self._space, self.point.parameters, len(self.point.gamma)
        names, scale = space.model.parameters.names, space.model.parameters.scale
        lower, upper = (np.array([space.bounds(name) for name in names]).T - centre) / scale
        bounds = (
            np.append(np.minimum(lower, 0), np.full(effects, -np.inf)),
            np.append(np.maximum(upper, 0), np.full(effects, np.inf)),
        )
        matrix = sparse.hstack([sparse.csr_array(self._slopes[0]), self._slopes[1]], format="csc")
        room, vertices = (self._room[0] - self._shocks, self._room[1] - self._shocks), {}
        for k, side in product(np.flatnonzero(marks), Side):
            with accelerator("Linear programs for the ranges"):
                answer = solve_linear(-side * (np.arange(matrix.shape[1]) == k), matrix, room, bounds, presolve=False)
            end, vertex = End(np.nan, Found.FAILED), None
            if answer.status == "unbounded":
                end = End(side * np.inf, Found.UNBOUNDED, side * np.inf)
            elif answer.x is not None:
                moved = centre + answer.x[: len(names)] * scale
                beta, theta = np.split(moved, [len(self.point.beta)])
                end = end_at(space, names[k], side, moved[k], None)
                vertex = Point(beta, theta, self.point.gamma + answer.x[len(names) :])
            vertices[names[k], side] = end, vertex
        return vertices


def _clearly_independent(columns: Array, effects: sparse.csr_array) -> bool:
    """Whether no combination of unit columns is near the span of the effects, by a test that is quick but coarse."""
    if not FEW_UNKNOWNS < effects.shape[1] <= MOST_NESTED_EFFECTS:
        return False
    gram, across = Gram(effects.T)(np.ones(len(columns))), effects.T @ columns
    ridge = np.where(gram.diagonal() > 0, 1e-13 * gram.diagonal(), 1)
    if (fitted := solve_definite(gram + np.diag(ridge), across)) is None:
        return False
    # The ridge and rounding both grow with the coefficients, and this is a hundred times what they can add.
    margin = 1e-11 * (1 + np.sum(gram.diagonal() @ fitted**2))
    return bool(np.linalg.eigvalsh(columns.T @ columns - across.T @ fitted).min(initial=np.inf) > margin)


def is_wide(ends: Array, scale: Array) -> Array:
    """Mark the ranges that are not known to be points."""
    return ~(ends[..., 1] - ends[..., 0] <= POINT * scale)


def is_flat(ends: Array, scale: Array) -> Array:
    """Mark the ranges that are too wide for any one of their points to stand for them.

    With as many binding cubes as parameters, the small gap between a best seller's bounds always leaves some range.
    """
    return is_wide(ends, scale) & ~(ends[..., 1] - ends[..., 0] <= NARROW * np.abs(ends).min(axis=-1, initial=1e300))
