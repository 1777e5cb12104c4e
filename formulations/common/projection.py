"""The ends of a set that a program's constraints describe: the least and the greatest value of each parameter."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.errors import listing
from mpecdemand.formulations.common.search import Search
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import Box, ParameterSpace
from mpecdemand.results.ends import End, Ends, Found, Side
from mpecdemand.runtime.arrays import Array

# Values for a program's blocks of variables, by name.
Values = Mapping[str, Array]
# An interior-point method stops just short of a bound. In units of the parameter's scale, this near counts as at it.
AT_BOUND = 1e-5
# An end is sought again if another point of the set lies this far beyond it.
BEYOND_END = 1e-4


@dataclass(frozen=True)
class Region:
    """A set of parameters, and how to search it.

    Attributes:
        declare: Returns a program whose constraints describe the set. Its objective, if any, stays as a penalty.
        boxes: Limits on some blocks, from the narrowest to the widest. They keep a solve from diverging along a
            direction that costs nothing. A wider one is used only if the one before binds.
        weight: What one unit of the parameter's scale counts in the objective.
        contains: Says whether a solution is in the set, where a penalty stands in for a constraint.
    """

    space: ParameterSpace
    declare: Callable[[], Program]
    boxes: Sequence[Mapping[str, Box]]
    weight: float = 1.0
    contains: Callable[[Solution], bool] | None = None

    def value(self, name: str, point: Values) -> float:
        """Return a parameter's value at a point."""
        block, k = self.space.locate(name)
        return float(self.space.as_searched(point[block])[k] if block == "theta" else point[block][k])

    def program(self, name: str, side: Side, start: Values, boxes: Mapping[str, Box] | None = None) -> Program:
        """Return the program that moves a parameter as far as it can go to one side, by default in the first box."""
        program, (block, k) = self.declare(), self.space.locate(name)
        program.start_at({**start, "theta": self.space.as_searched(start["theta"])})
        for boxed, box in (self.boxes[0] if boxes is None else boxes).items():
            program.restrict(boxed, box.lower, box.upper)
        parameter = program.define("parameter", program[block][k] / self.space.scale(name))
        program.describe({"parameter": "the parameter whose end is sought, in units that move utility by about one"})
        program.minimize(program.objective - side * self.weight * parameter, scale=program.objective_scale)
        return program


def find_end(search: Search, region: Region, name: str, side: Side, start: Values, far: float | None = None) -> End:
    """Solve for one end, from a point in or near the set. The search stops early if the parameter passes `far`."""
    bound, inside, held = region.space.bounds(name)[side.index], None, set[str]()
    for number, boxes in enumerate(region.boxes):
        previous, is_last = region.boxes[number - 1], number == len(region.boxes) - 1
        if number and any(
            np.array_equal(boxes[b].upper - boxes[b].lower, previous[b].upper - previous[b].lower) for b in held
        ):
            break
        if not number and not is_last and _at_limit(region, boxes, start):
            continue
        solution = search.solve(region.program(name, side, start, boxes))
        start, held = solution.arrays, _at_limit(region, boxes, solution.arrays)
        if not (solution.converged and (region.contains is None or region.contains(solution))):
            if held:
                continue
            if inside is None and not number:
                return End(np.nan, Found.FAILED, np.nan, solution)
            break
        inside, value = solution, region.value(name, solution.arrays)
        if (end := end_at(region.space, name, side, value, solution)).found is Found.AT_BOUND or not held:
            return end
        if far is not None and side * (value - far) >= 0:
            break
    return End(bound, Found.SEARCH_LIMIT, np.nan if inside is None else region.value(name, inside.arrays), inside)


def end_at(space: ParameterSpace, name: str, side: Side, value: float, solution: Solution | None) -> End:
    """Return the end that a solve reached, which may be the parameter's own bound."""
    bound = space.bounds(name)[side.index]
    if abs(value - bound) < AT_BOUND * space.scale(name):
        return End(bound, Found.AT_BOUND, bound, solution)
    return End(value, Found.ATTAINED, value, solution)


def project(
    search: Search,
    region: Region,
    wanted: Sequence[tuple[str, Side]],
    starts: Sequence[Values],
    inside: Sequence[Values],
) -> dict[tuple[str, Side], End]:
    """Return each wanted end: the farthest that is reached from any of the `starts`.

    The set need not be convex. A point of it that lies beyond an end shows that end to be local, and the search
    resumes there, unless that point is at the limit of the search. Such points come from the other ends, and from
    those known to be `inside`.
    """
    ends: dict[tuple[str, Side], End] = {}
    tasks, points = [(key, start) for key in wanted for start in starts], list(inside)
    tried: set[tuple[tuple[str, Side], int]] = set()
    while tasks:
        found = search.map(partial(_find, search.single(), region), tasks, "Ends of the set")
        for (key, _), end in zip(tasks, found, strict=True):
            ends[key] = end if key not in ends else key[1].outermost(ends[key], end)
            if end.found is not Found.FAILED and end.solution is not None:
                points.append(end.solution.arrays)
        tasks = []
        for (name, side), end in ends.items():
            values = [side * region.value(name, point) for point in points]
            best = int(np.argmax(values))
            # A failed end is NaN, and so is sought again too.
            if values[best] <= side * end.value + BEYOND_END * region.space.scale(name):
                continue
            if "theta" in _at_limit(region, region.boxes[-1], points[best]):
                ends[name, side] = End(region.space.bounds(name)[side.index], Found.SEARCH_LIMIT, side * values[best])
            elif ((name, side), best) not in tried:
                tried.add(((name, side), best))
                tasks.append(((name, side), points[best]))
            elif end.found is not Found.FAILED:
                ends[name, side] = End(side * values[best], Found.ATTAINED, side * values[best], end.solution)
    return ends


def _find(search: Search, region: Region, task: tuple[tuple[str, Side], Values]) -> End:
    (name, side), start = task
    return find_end(search, region, name, side, start)


def _at_limit(region: Region, boxes: Mapping[str, Box], point: Values) -> set[str]:
    """Return the blocks in which a point is at or beyond a limit of the search."""
    point = {**point, "theta": region.space.as_searched(point["theta"])}
    return {block for block, box in boxes.items() if block in point and box.at_limit(point[block]).any()}


def theta_limit_notes(model: Model, ends: Ends) -> list[str]:
    """Warn that finite ends hold only up to the limit of the search, if the set reaches that limit in theta."""
    stopped = [name for (name, _), end in ends.items() if name in model.theta.names and end.found is Found.SEARCH_LIMIT]
    if not stopped or all(end.found is not Found.ATTAINED for end in ends.values()):
        return []
    return [
        f"The set reaches the limit of the search in {listing(dict.fromkeys(stopped))}, so its finite ends hold only "
        "up to that limit. State the parameter space with Model(bounds=...)."
    ]
