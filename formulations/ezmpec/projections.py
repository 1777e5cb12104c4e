"""The least and the greatest value of a parameter among those that EZ-MPEC's test accepts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.errors import SolveError
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.ezmpec.ranges import End
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array

# Boxes around the estimate, in units of utility. An end that the first holds back is sought in the second,
# where shares underflow and solves can fail. One that is not found there is infinite.
NEAR, FAR = {"delta": 50.0, "theta": 5.0, "beta": 100.0}, {"delta": 1000.0, "theta": 20.0, "beta": 1e4}
SIDES = ("lower", "upper")


@dataclass(frozen=True)
class Accepted:
    """The accepted values, as the constraints of `build(model)`.

    Attributes:
        centre: The estimate, where the search starts. The statistic's minimiser would not do, as zero rows drift far.
        inside: An accepted point.
    """

    model: Model
    build: Callable[[Model], Program]
    centre: Solution
    inside: Solution

    def ends(self, wanted: Sequence[End], others: Sequence[Solution], search: Search) -> dict[End, float]:
        """Return each (position, side) end, as the farthest that is reached from the centre or from `others`."""
        ends = {(p, side): self.values(self.inside)[p] for p, side in wanted}
        tasks, points = [(end, start) for end in wanted for start in (self.centre, *others)], [self.inside, *others]
        while tasks:
            found = search.map(partial(self._project, search.single()), tasks, "Confidence intervals")
            for (end, _), (value, point) in zip(tasks, found, strict=True):
                ends[end] = (min, max)[end[1]](ends[end], value)
                points.append(point)
            # The set need not be convex. An accepted point beyond an end shows that end to be local, so resume there.
            values, tasks = np.array([self.values(point) for point in points]), []
            for p, side in wanted:
                beyond = (values[:, p] - ends[p, side]) * (-1, 1)[side]
                if beyond.max() > 1e-4 * self.model.parameters.scale[p]:
                    ends[p, side] = values[beyond.argmax(), p]
                    tasks.append(((p, side), points[beyond.argmax()]))
        return ends

    def values(self, point: Solution) -> Array:
        """Return beta and theta, with the signs that the estimate would have."""
        return np.append(point["beta"], ParameterSpace(self.model).positive(point["theta"]))

    @property
    def limits(self) -> Array:
        """The (lower, upper) bounds of beta and theta. A sigma whose sign means nothing stops at zero."""
        return np.column_stack([np.append(self.model.beta.lower, self._theta_floor), self.model.parameters.upper])

    def _project(self, search: Search, task: tuple[End, Solution]) -> tuple[float, Solution]:
        """Return one end, and the last accepted point on the way to it."""
        (p, side), start = task
        parameters, point = self.model.parameters, self.inside
        bound = self.limits[p, side]
        for box in [NEAR, FAR] if self._holds(NEAR, start) else [FAR]:
            start = search.solve(self._towards(p, side, start, box))
            point, is_clear = start if start.converged else point, self._holds(box, start)
            if box is NEAR and is_clear:
                require_converged(start, f"The {SIDES[side]} end of {parameters.names[p]}")
            # An interior-point method stops just short of a bound, and that must not exclude the bound itself.
            if abs(self.values(point)[p] - bound) < 1e-5 * parameters.scale[p]:
                break
            if start.converged and is_clear:
                return float(self.values(point)[p]), point
        return float(bound), point

    def _towards(self, p: int, side: int, start: Solution, box: dict[str, float]) -> Program:
        program = self.build(self.model).start_from(start)
        for name, (at, centre, scale) in self._blocks(start).items():
            block = program.variable_blocks[name]
            lower = np.maximum(self._theta_floor if name == "theta" else block.lower, centre - box[name] * scale)
            upper = np.minimum(block.upper, centre + box[name] * scale)
            program.variable_blocks[name] = replace(block, start=at, lower=lower, upper=upper)
        parameter = ca.vertcat(program["beta"], program["theta"])[p] / self.model.parameters.scale[p]
        program.minimize((1, -1)[side] * np.sqrt(len(self.model.data)) * parameter)
        return program

    def _holds(self, box: dict[str, float], point: Solution) -> bool:
        """Whether a point is clear of the box's sides."""
        blocks = self._blocks(point).items()
        return all(np.all(np.abs(at - centre) < 0.999 * box[name] * scale) for name, (at, centre, scale) in blocks)

    def _blocks(self, point: Solution) -> dict[str, tuple[Array, Array, Array]]:
        """Return each boxed block's values at a point and at the centre, and its scale."""
        theta, centre = (ParameterSpace(self.model).positive(solution["theta"]) for solution in (point, self.centre))
        return {
            "delta": (point["delta"], self.centre["delta"], np.ones(1)),
            "theta": (theta, centre, self.model.theta.scale),
            "beta": (point["beta"], self.centre["beta"], self.model.beta.scale),
        }

    @property
    def _theta_floor(self) -> Array:
        return np.where(
            ParameterSpace(self.model).kept_positive, np.maximum(self.model.theta.lower, 0), self.model.theta.lower
        )


def require_converged(solution: Solution, subject: str) -> Solution:
    """Return a solution, or say that `subject` is unknown."""
    if not solution.converged:
        raise SolveError(
            f"{subject} is unknown, since its solve failed ({solution.evidence.status}). Allow the solver more "
            "iterations, or bound the nonlinear parameters with Model(bounds=...)."
        )
    return solution
