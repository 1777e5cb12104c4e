"""The sets as the solver finds them with no global search, from the starts of `fit` and from one another's ends."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.errors import SolveError
from mpecdemand.formulations.common.projection import project
from mpecdemand.formulations.common.search import Search, rank
from mpecdemand.formulations.market_size.inequalities import Inequalities, regression
from mpecdemand.formulations.market_size.program import REACHES, accepted_region, boxes_around, least_violation
from mpecdemand.results.ends import End, Found, Side
from mpecdemand.runtime.arrays import Array


class SolvedMinimum:
    """The least violation: its `solution`, the `best` x, and the `least` ratio."""

    def __init__(self, inequalities: Inequalities, search: Search) -> None:
        self.inequalities, self.search = inequalities, search
        model, coordinates = inequalities.model, inequalities.coordinates
        thetas = [model.theta.start, *search.random_starts(model, search.starts - 1)]
        starts = ((coordinates.space.positive(theta) / model.theta.scale)[model.theta.free] for theta in thetas)
        self.solution = min((self._solve(regression(inequalities, start)) for start in starts), key=rank)
        if not self.solution.converged:
            raise SolveError(
                f"The least violation was not found ({self.solution.evidence.reason}), so the sets are unknown. Try "
                "more `starts`, or accelerate=True."
            )
        self.best = coordinates.of(self.solution.arrays)
        self.least = inequalities.largest(self.best)

    def set_at(self, level: float, known: list[Array]) -> "SolvedSet":
        """Return the set at this level, given some of its points."""
        return SolvedSet(self, level, [self.best, *known] if self.least <= level else [])

    def _solve(self, x: Array) -> Solution:
        """Widen the box only while that lowers the violation."""
        best = None
        for reach in REACHES:
            solution = self.search.solve(least_violation(self.inequalities, x, reach=reach))
            if best is not None and rank(solution) >= (not best.converged, best.objective - 1e-6):
                break
            best, boxes = solution, boxes_around(self.inequalities, x, reach)
            if best.converged and not any(boxes[block].at_limit(best[block]).any() for block in ("beta", "effects")):
                break
        assert best is not None
        return best


@dataclass
class SolvedSet:
    """The parameters at which no ratio exceeds `level`. `points` are known to be among them."""

    minimum: SolvedMinimum
    level: float
    points: list[Array]
    ends: list[Array] = field(default_factory=list)
    found: dict[tuple[str, Side], End] = field(default_factory=dict)

    @property
    def is_empty(self) -> bool:
        """Whether even the least violation is too large."""
        return not self.points

    def find_ends(self, names: Iterable[str]) -> "SolvedSet":
        """Solve for both ends of these parameters, and of theta, whose ends often lead to the others'."""
        if self.is_empty:
            return self
        inequalities, coordinates = self.minimum.inequalities, self.minimum.inequalities.coordinates
        names = dict.fromkeys([*names, *inequalities.model.theta.names])
        wanted = [(name, side) for name in names if coordinates.position(name) is not None for side in Side]
        region = accepted_region(inequalities, self.level, self.minimum.best)
        inside = [coordinates.blocks(x) for x in self.points]
        self.found = project(self.minimum.search, region, wanted, inside[:1], inside)
        solutions = (end.solution for end in self.found.values() if end.found is not Found.FAILED)
        self.ends = [coordinates.of(solution.arrays) for solution in solutions if solution is not None]
        return self

    def explore(self) -> list[Array]:
        """Return points around the set."""
        return [*self.points, *self.ends]

    def end(self, name: str, side: Side) -> End:
        """Return one end of a free parameter."""
        if np.isnan((end := self.found[name, side]).value):
            raise SolveError(
                f"The solve for the {side.word} end of {name} failed, so it is unknown. Try accelerate=True."
            )
        return end
