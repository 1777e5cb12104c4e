"""How far each parameter moves over the minimisers of the paper's program.

One solve that pushes the parameter finds an end that is near. Far from the estimate that program is too flat to solve,
so the search goes on by holding the parameter at trial values, where the rule of selection keeps each solve well posed.
"""

from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.formulations.common.bands import Bands
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.ezmpec.program import break_ties, declare
from mpecdemand.formulations.ezmpec.recession import unbounded_ends
from mpecdemand.formulations.ezmpec.selection import selecting
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array

# In units of utility: how far a push may move each block, and how far a parameter goes before its end is infinite.
NEAR = {"delta": 50.0, "theta": 1.0}
FARTHEST = {"beta": 20.0, "theta": 5.0}
# Rows with no sales can fall far, and a wider push costs much less than a walk, whose failing trials crawl.
WIDENINGS = (1, 4, 16, 64, 256)
BISECTIONS = 10

# A parameter's position, and 0 for its lower end or 1 for its upper.
End = tuple[int, int]


@dataclass(frozen=True)
class Progress:
    """The farthest minimiser found towards an end, and whether the search is complete."""

    end: End
    inside: Solution
    is_final: bool

    @property
    def value(self) -> float:
        """The parameter's value there."""
        return float(_parameters(self.inside)[self.end[0]])


@dataclass(frozen=True)
class Minimisers:
    """The set of minimisers, known through one of them."""

    model: Model
    bands: Bands
    spread: float
    point: Solution

    def ranges(self, search: Search) -> Array:
        """Return the (lower, upper) end of beta and theta. NaN marks an end whose search failed."""
        model, betas = self.model, len(self.model.beta)
        reached = np.tile(_parameters(self.point)[:, None], 2)
        reached[:betas] += np.where(unbounded_ends(model, self.bands), [-np.inf, np.inf], 0)
        wanted = [(p, side) for p, side in np.argwhere(np.isfinite(reached) & model.parameters.free[:, None]).tolist()]
        pushes = search.map(partial(self._push, search.single()), wanted, "Ranges")
        self._extend(reached, pushes)
        failed = []
        # Walks along beta usually carry theta far, and so spare its own.
        for block in range(betas), range(betas, len(reached)):
            tasks = [
                p for p in pushes if not p.is_final and p.end[0] in block and not self._is_far(p.end, reached[p.end])
            ]
            walks = search.map(partial(self._walk, search.single()), tasks, "Far ends")
            self._extend(reached, walks)
            failed += [walk.end for walk in walks if not walk.is_final]
        settled = {push.end for push in pushes if push.is_final and push.value == reached[push.end]}
        for end in set(wanted) - settled:
            if self._is_far(end, reached[end]):
                reached[end] = self._limit(end)
            elif end in failed:
                reached[end] = np.nan
        return reached

    def _extend(self, reached: Array, searches: list[Progress]) -> None:
        """A minimiser found on the way to one end bears witness for every parameter."""
        own_signs = np.where(ParameterSpace(self.model).positive(self.point["theta"]) == self.point["theta"], 1, -1)
        for progress in searches:
            values = np.append(
                progress.inside["beta"], own_signs * ParameterSpace(self.model).positive(progress.inside["theta"])
            )
            reached[:] = np.column_stack([np.minimum(reached[:, 0], values), np.maximum(reached[:, 1], values)])
            reached[progress.end] = (min, max)[progress.end[1]](reached[progress.end], progress.value)

    def _push(self, search: Search, end: End) -> Progress:
        (position, side), inside = end, self.point
        for widening in WIDENINGS:
            reach = {"delta": np.array(NEAR["delta"] * widening), "theta": NEAR["theta"] * self.model.theta.scale}
            pushed = search.solve(self._pushing(position, (-1, 1)[side], reach))
            if not (pushed.converged and self._is_minimiser(pushed)):
                break
            inside = (min, max)[side](pushed, inside, key=lambda solution: _parameters(solution)[position])
            held_back = {name for name in reach if np.any(abs(pushed[name] - self.point[name]) > 0.999 * reach[name])}
            if not held_back:
                return Progress(end, inside, is_final=True)
            if "theta" in held_back or self._is_far(end, _parameters(inside)[position]):
                break
        return Progress(end, inside, is_final=False)

    def _pushing(self, position: int, sign: int, reaches: dict[str, Array]) -> Program:
        model, point = self.model, self.point
        program = declare(model, self.bands, name="EZ-MPEC range").start_from(point)
        for name, reach in reaches.items():
            block = program.variable_blocks[name]
            lower, upper = np.maximum(point[name] - reach, block.lower), np.minimum(point[name] + reach, block.upper)
            program.variable_blocks[name] = replace(block, lower=lower, upper=upper)
        parameter = ca.vertcat(program["beta"], program["theta"])[position] / model.parameters.scale[position]
        return break_ties(program, -sign * np.sqrt(len(model.data)) * parameter, self.spread)

    def _walk(self, search: Search, begun: Progress) -> Progress:
        """Double the step until a value fits worse, then bisect."""
        end, inside, fits, fails, bisections = begun.end, begun.inside, begun.value, None, 0
        position, side = end
        origin, scale = _parameters(self.point)[position], self.model.parameters.scale[position]
        while bisections < BISECTIONS and not self._is_far(end, fits):
            if fails is None:
                trial = (max, min)[side](fits + (-1, 1)[side] * max(abs(fits - origin), scale / 2), self._last(end))
            else:
                trial, bisections = (fits + fails) / 2, bisections + 1
            held = search.solve(self._holding(position, trial, inside))
            if not held.converged:
                return Progress(end, inside, is_final=False)
            fits, fails, inside = (trial, fails, held) if self._is_minimiser(held) else (fits, trial, inside)
        return Progress(end, inside, is_final=True)

    def _limit(self, end: End) -> float:
        """The parameter's own bound. A sigma whose sign means nothing also stops at zero."""
        (position, side), model = end, self.model
        limit, sign = (model.parameters.lower, model.parameters.upper)[side][position], (-1, 1)[side]
        is_folded = np.append(np.zeros(len(model.beta), bool), ParameterSpace(model).kept_positive)[position]
        return 0.0 if is_folded and sign * _parameters(self.point)[position] < 0 < sign * limit else float(limit)

    def _last(self, end: End) -> float:
        """The value past which an end is taken to be the limit."""
        position, side = end
        farthest = FARTHEST["beta" if position < len(self.model.beta) else "theta"]
        far = _parameters(self.point)[position] + (-1, 1)[side] * farthest * self.model.parameters.scale[position]
        return float((max, min)[side](far, self._limit(end)))

    def _is_far(self, end: End, value: float) -> bool:
        return bool((-1, 1)[end[1]] * (self._last(end) - value) <= 1e-6 * self.model.parameters.scale[end[0]])

    def _holding(self, position: int, value: float, near: Solution) -> Program:
        model = self.model.starting_at_theta(near["theta"])
        held = {model.parameters.names[position]: (value, value)}
        model.beta, model.theta = model.beta.bounded(held), model.theta.bounded(held)
        return selecting(model, self.bands, self.spread)

    def _is_minimiser(self, other: Solution) -> bool:
        """The objective is in units of the variance of xi, which grows by far when zero rows absorb a parameter."""
        least, value = (solution["g"] @ solution["g"] for solution in (self.point, other))
        variance = np.mean(self.model.xi(other["delta"], other["beta"]) ** 2)
        return bool(value <= least + 1e-5 * max(least, variance, self.spread**2))


def _parameters(solution: Solution) -> Array:
    return np.append(solution["beta"], solution["theta"])
