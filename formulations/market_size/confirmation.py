"""The solver's check of what the global search found: it solves the same program from the search's point.

Few of the inequalities bind there, so the first try has only those near binding, and starts at their multipliers. Its
solution counts if it meets all the others too. Otherwise the solver gets every inequality.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize import nnls

from mpecdemand.algebra.solution import Solution
from mpecdemand.errors import InputError
from mpecdemand.formulations.common.projection import Region, end_at, find_end
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.market_size.coordinates import BLOCKS
from mpecdemand.formulations.market_size.inequalities import Inequalities
from mpecdemand.formulations.market_size.local import SLACK
from mpecdemand.formulations.market_size.program import accepted, all_ends, boxes_around, least_violation
from mpecdemand.model.program import Program
from mpecdemand.model.space import Box
from mpecdemand.results.ends import End, Found, Side
from mpecdemand.runtime.arrays import Array

# A ratio this close to the level is near binding.
NEAR = 0.05
# In units of utility: how far the solver may move from the search's point, and by how much its end may fall short.
REACH, AGREEMENT = 1.0, 1e-3
# With a smaller objective, IPOPT accepts a solution that it starts at, though it has relaxed the bounds.
WEIGHT = 0.1
# A point whose first-order conditions hold to this will need no iteration.
EXACT = 1e-9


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
        ratios = self.inequalities.ratios(self.x)
        return np.flatnonzero(ratios > min(self.level, ratios.max()) - NEAR)

    @cached_property
    def gradient(self) -> Array:
        """That of the objective to maximise, in x."""
        return WEIGHT * self.side * (np.arange(len(self.x)) == self.inequalities.coordinates.position(self.name))

    @cached_property
    def multipliers(self) -> tuple[Array, float]:
        """Those of `rows`, and how far the point is from a solution."""
        return _multipliers(self.inequalities, self.level, self.x, self.rows, self.gradient)

    @cached_property
    def boxes(self) -> dict[str, Box]:
        """Where the solver may move. The search has shown that the limits on theta do not hold this end back."""
        boxes = boxes_around(self.inequalities, self.x, REACH)
        return boxes | {"theta": replace(boxes["theta"], is_limit=np.zeros_like(boxes["theta"].is_limit))}

    @cached_property
    def is_at_bound(self) -> bool:
        """Whether the parameter's own bound stops it."""
        return self._end(self.x, None).found is Found.AT_BOUND

    def confirmed_by(self, x: Array, solution: Solution) -> End | None:
        """Return the end, unless the solver's x is outside the set or falls short of the search's."""
        value, scale = self.value(x), self.inequalities.coordinates.space.scale(self.name)
        if not solution.converged or self.side * (self.value(self.x) - value) > AGREEMENT * max(scale, abs(value)):
            return None
        if self.inequalities.largest(x) > self.level + SLACK:
            return None
        return self.side.outermost(self._end(self.x, solution), self._end(x, solution))

    def _end(self, x: Array, solution: Solution | None) -> End:
        return end_at(self.inequalities.coordinates.space, self.name, self.side, self.value(x), solution)

    def value(self, x: Array) -> float:
        """Return the parameter's value at x."""
        coordinates = self.inequalities.coordinates
        return float(coordinates.values(x)[coordinates.parameters.names.index(self.name)])

    def near_binding(self) -> Program:
        """Return the set of the inequalities that are near binding."""
        program = accepted(self.inequalities, self.level, self.rows)
        return program.start_at({}, multipliers={"inequalities": self.multipliers[0]})


def confirm_least(search: Search, inequalities: Inequalities, x: Array) -> Solution:
    """Minimise the largest ratio from the search's best point."""
    ratios = inequalities.ratios(x)
    rows = np.flatnonzero(ratios > ratios.max() - NEAR)
    multipliers = {"inequalities": _multipliers(inequalities, max(ratios.max(), 0), x, rows, None)[0]}
    solution = search.solve(least_violation(inequalities, x, rows, REACH).start_at({}, multipliers=multipliers))
    if (
        solution.converged
        and inequalities.largest(inequalities.coordinates.of(solution.arrays)) <= solution.objective + SLACK
    ):
        return solution
    return search.solve(least_violation(inequalities, x, reach=REACH))


def confirm_ends(search: Search, candidates: list[Candidate]) -> Mapping[Candidate, End]:
    """Return the solver's ends. One that it does not confirm keeps the search's value, and is marked failed."""
    # Setting up a solve costs more than checking a solution, so the ends that need no iteration share one program.
    exact = [one for one in candidates if not one.is_at_bound and one.multipliers[1] < EXACT]
    solved: dict[Candidate, tuple[Array, Solution]] = {}
    # A solver that expands its programs may refuse so large a one.
    with suppress(InputError):
        solved = _together(search, exact) if len(exact) > 1 else {}
    ends = {}
    for one in candidates:
        # Any point of the set that is at the parameter's bound confirms that end.
        points = (point for other, point in solved.items() if other is one or one.is_at_bound)
        ends[one] = next(filter(None, (one.confirmed_by(*point) for point in points)), None) or _alone(search, one)
    return ends


def _together(search: Search, candidates: list[Candidate]) -> dict[Candidate, tuple[Array, Solution]]:
    inequalities, coordinates = candidates[0].inequalities, candidates[0].inequalities.coordinates
    starts = [coordinates.blocks(one.x) for one in candidates]
    program = all_ends(inequalities, [(one.level, one.rows, one.name, one.side) for one in candidates], WEIGHT)
    for block in BLOCKS:
        boxes = [one.boxes[block] for one in candidates]
        program.restrict(
            block, np.concatenate([box.lower for box in boxes]), np.concatenate([box.upper for box in boxes])
        )
        program.start_at({block: np.concatenate([start[block] for start in starts])})
    multipliers = np.concatenate([one.multipliers[0] for one in candidates])
    solution = search.solve(program.start_at({}, multipliers={"inequalities": multipliers}))
    copies = {block: solution[block].reshape(len(candidates), len(starts[0][block])) for block in BLOCKS}
    points = (coordinates.of({block: copies[block][k] for block in BLOCKS}) for k in range(len(candidates)))
    return {one: (x, solution) for one, x in zip(candidates, points, strict=True)}


def _alone(search: Search, one: Candidate) -> End:
    coordinates = one.inequalities.coordinates
    for declare in one.near_binding, partial(accepted, one.inequalities, one.level):
        region = Region(coordinates.space, declare, [one.boxes], WEIGHT)
        solution = find_end(search, region, one.name, one.side, coordinates.blocks(one.x)).solution
        if solution is not None and (end := one.confirmed_by(coordinates.of(solution.arrays), solution)):
            return end
    return End(one.value(one.x), Found.FAILED, one.value(one.x), solution)


def _multipliers(
    inequalities: Inequalities, level: float, x: Array, rows: Array, gradient: Array | None
) -> tuple[Array, float]:
    """Return the multipliers of these rows that come nearest to the first-order conditions, and the largest residual.

    `gradient` is that of the objective to maximise. Without one, the objective is the level itself, to be minimised.
    """
    coordinates, identity = inequalities.coordinates, np.eye(len(x))
    values, jacobian = inequalities.tangent(x, level)
    binding, multipliers = values[rows] > -SLACK, np.zeros(len(rows))
    normals = np.vstack([jacobian[rows[binding]], identity[x >= coordinates.upper], -identity[x <= coordinates.lower]])
    if gradient is None:
        normals = np.column_stack([normals, np.arange(len(normals)) < binding.sum()])
        gradient = np.append(np.zeros(len(x)), 1)
    if not normals.size:
        return multipliers, np.inf
    weights, residual = nnls(normals.T, gradient, maxiter=100 * len(normals))
    multipliers[binding] = weights[: binding.sum()]
    return multipliers, max(residual, values.max(), np.abs(multipliers * values[rows]).max())
