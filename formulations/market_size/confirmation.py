"""The solver's check of what the global search found: it solves the same program from the search's point.

Few of the inequalities bind there, so the first try has only those near binding, and starts at their multipliers.
Leaving out the others can only improve the objective, so an answer that agrees with the search's confirms it. Otherwise
the solver gets every inequality.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize import nnls

from mpecdemand.algebra.solution import Solution
from mpecdemand.errors import InputError
from mpecdemand.formulations.common.projection import end_at, find_end
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.market_size.coordinates import BLOCKS
from mpecdemand.formulations.market_size.inequalities import Inequalities
from mpecdemand.formulations.market_size.local import SLACK
from mpecdemand.formulations.market_size.program import accepted, accepted_region, all_ends, least_violation
from mpecdemand.model.program import Program
from mpecdemand.model.space import Box
from mpecdemand.results.ends import End, Found, Side
from mpecdemand.runtime.arrays import Array

# A ratio this close to the level is near binding.
NEAR = 0.05
# In units of utility: how far the first try may move from the search's point, and by how much its end may differ.
REACH, AGREEMENT = 0.1, 1e-3
# A point whose first-order conditions hold to this needs no iteration. IPOPT takes none if the objective has this
# small weight, although it has relaxed the bounds.
EXACT, SMALL_WEIGHT = 1e-7, 0.01


@dataclass(frozen=True, eq=False)
class Candidate:
    """The point x at which the search found one end of the set at `level`."""

    inequalities: Inequalities
    level: float
    name: str
    side: Side
    x: Array

    @cached_property
    def rows(self) -> Array:
        """The inequalities that are near binding."""
        return _near_binding(self.inequalities, self.x, self.level)

    @cached_property
    def multipliers(self) -> tuple[Array, float]:
        """Those of every inequality, and how far the point is from a solution."""
        gradient = self.side * (np.arange(len(self.x)) == self.inequalities.coordinates.position(self.name))
        return _multipliers(self.inequalities, self.level, self.x, gradient)

    @cached_property
    def boxes(self) -> dict[str, Box]:
        """Where the first try may move."""
        coordinates = self.inequalities.coordinates
        return {
            block: coordinates.space.box(block, centre, REACH) for block, centre in coordinates.blocks(self.x).items()
        }

    def end(self, x: Array, solution: Solution | None = None) -> End:
        """Return the parameter's value at x, as an end."""
        coordinates = self.inequalities.coordinates
        value = coordinates.values(x)[coordinates.parameters.names.index(self.name)]
        return end_at(coordinates.space, self.name, self.side, float(value), solution)

    def gain(self, value: float) -> float:
        """Return how far a value lies beyond the search's end, as a multiple of the difference that is allowed."""
        own, scale = self.end(self.x).value, self.inequalities.coordinates.space.scale(self.name)
        return self.side * (value - own) / (AGREEMENT * max(scale, abs(own)))

    def program(self, rows: Array | None) -> Program:
        """Return the set of these inequalities, or of all, started at their multipliers."""
        multipliers = self.multipliers[0] if rows is None else self.multipliers[0][rows]
        return accepted(self.inequalities, self.level, rows).start_at({}, multipliers={"inequalities": multipliers})


def confirm_least(search: Search, inequalities: Inequalities, x: Array) -> Solution:
    """Minimise the largest ratio from the search's best point."""
    least = max(inequalities.largest(x), 0)
    rows, (multipliers, residual) = _near_binding(inequalities, x, least), _multipliers(inequalities, least, x, None)
    program = least_violation(inequalities, x, rows, REACH)
    program.start_at({}, multipliers={"inequalities": multipliers[rows]})
    if residual < EXACT:
        program.minimize(program.objective, scale=1 / SMALL_WEIGHT)
    if (solution := search.solve(program)).converged and abs(solution.objective - least) <= 10 * SLACK:
        return solution
    return search.solve(least_violation(inequalities, x, reach=10 * REACH))


def confirm_ends(search: Search, candidates: list[Candidate]) -> Mapping[Candidate, End]:
    """Return the solver's ends. One that it does not confirm keeps the search's value, and is marked failed."""
    at_bound = [one for one in candidates if one.end(one.x).found is Found.AT_BOUND]
    exact = [one for one in candidates if one not in at_bound and one.multipliers[1] < EXACT]
    ends: dict[Candidate, End] = {}
    # Setting up a solve costs more than checking a solution, so the ends that need no iteration share one program.
    # A solver that expands its programs may refuse so large a one.
    with suppress(InputError):
        ends = _together(search, exact) if len(exact) > 1 else {}
    for one in sorted(candidates, key=at_bound.__contains__):
        known = _known_at_bound(one, ends) if one in at_bound else ends.get(one)
        ends[one] = known or _alone(search, one)
    return ends


def _known_at_bound(one: Candidate, ends: Mapping[Candidate, End]) -> End | None:
    """Any confirmed point of the set that is at the parameter's bound confirms that end too."""
    for other, confirmed in ends.items():
        is_inside = confirmed.found is not Found.FAILED and other.level <= one.level
        if is_inside and (end := one.end(other.x, confirmed.solution)).found is Found.AT_BOUND:
            return end
    return None


def _together(search: Search, candidates: list[Candidate]) -> dict[Candidate, End]:
    inequalities, coordinates = candidates[0].inequalities, candidates[0].inequalities.coordinates
    program = all_ends(inequalities, [(one.level, one.rows, one.name, one.side) for one in candidates], SMALL_WEIGHT)
    for block in BLOCKS:
        lower, upper = np.hstack([(one.boxes[block].lower, one.boxes[block].upper) for one in candidates])
        start = np.concatenate([coordinates.blocks(one.x)[block] for one in candidates])
        program.restrict(block, lower, upper).start_at({block: start})
    multipliers = SMALL_WEIGHT * np.concatenate([one.multipliers[0][one.rows] for one in candidates])
    solution = search.solve(program.start_at({}, multipliers={"inequalities": multipliers}))
    copies = {block: np.split(solution[block], len(candidates)) for block in BLOCKS}
    ends = {}
    for k, one in enumerate(candidates):
        x = coordinates.of({block: copies[block][k] for block in BLOCKS})
        if solution.converged and abs(one.gain(one.end(x).value)) <= 1:
            ends[one] = one.end(one.x, solution)
    return ends


def _alone(search: Search, one: Candidate) -> End:
    start, whole = one.inequalities.coordinates.blocks(one.x), accepted_region(one.inequalities, one.level, one.x)
    near = replace(whole, declare=partial(one.program, one.rows), boxes=[one.boxes])
    end = find_end(search, near, one.name, one.side, start)
    if abs(one.gain(end.reached)) <= 1:
        return one.end(one.x, end.solution)
    for region in replace(whole, declare=partial(one.program, None)), whole:
        end = find_end(search, region, one.name, one.side, start)
        if (gain := one.gain(end.reached)) >= -1:
            return end if gain > 1 else one.end(one.x, end.solution)
    return replace(one.end(one.x, end.solution), found=Found.FAILED)


def _near_binding(inequalities: Inequalities, x: Array, level: float) -> Array:
    ratios = inequalities.ratios(x)
    return np.flatnonzero(ratios > min(level, ratios.max()) - NEAR)


def _multipliers(inequalities: Inequalities, level: float, x: Array, gradient: Array | None) -> tuple[Array, float]:
    """Return the multipliers that come nearest to meeting the first-order conditions, and the largest residual.

    `gradient` is that of the objective to maximise. Without one, the objective is the level itself, to be minimised.
    """
    coordinates, identity = inequalities.coordinates, np.eye(len(x))
    values, jacobian = inequalities.tangent(x, level)
    binding, multipliers = values > -SLACK, np.zeros(len(values))
    normals = np.vstack([jacobian[binding], identity[x >= coordinates.upper], -identity[x <= coordinates.lower]])
    if gradient is None:
        normals = np.column_stack([normals, np.arange(len(normals)) < binding.sum()])
        gradient = np.append(np.zeros(len(x)), 1)
    if not normals.size:
        return multipliers, np.inf
    weights, residual = nnls(normals.T, gradient, maxiter=100 * len(normals))
    multipliers[binding] = weights[: binding.sum()]
    return multipliers, max(residual, 100 * values.max(), np.abs(multipliers * values).max())
