"""How far each parameter moves over the minimisers of the paper's program."""

from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.arrays import Array
from mpecdemand.formulations.ezmpec.bands import Bands
from mpecdemand.formulations.ezmpec.program import break_ties, declare
from mpecdemand.formulations.ezmpec.recession import unbounded_ends
from mpecdemand.model.model import Model
from mpecdemand.search import Search

# In units of utility. A search that is still improving this far from the estimate has found no end.
FARTHEST = {"delta": 1000.0, "theta": 20.0}


@dataclass(frozen=True)
class Minimisers:
    """The set of minimisers, known through one of them."""

    model: Model
    bands: Bands
    spread: float
    point: Solution

    def ranges(self, search: Search) -> Array:
        """Return the (lower, upper) end of beta and theta. NaN marks an end whose search failed."""
        model = self.model
        ends = np.tile(np.append(self.point["beta"], self.point["theta"])[:, None], 2)
        ends[: len(model.beta)] += np.where(unbounded_ends(model, self.bands), [-np.inf, np.inf], 0)
        wanted = np.argwhere(np.isfinite(ends) & model.parameters.free[:, None])
        ends[tuple(wanted.T)] = search.map(partial(self._end, search.single()), wanted.tolist(), "Ranges")
        return ends

    def _end(self, search: Search, which: list[int]) -> float:
        (position, side), model, point = which, self.model, self.point
        program, sign = declare(model, self.bands, name="EZ-MPEC range").start_from(point), (1, -1)[side]
        for name, reach in FARTHEST.items():
            block = program.variable_blocks[name]
            lower, upper = point[name] - reach * block.scale, point[name] + reach * block.scale
            lower, upper = np.maximum(lower, block.lower), np.minimum(upper, block.upper)
            program.variable_blocks[name] = replace(block, lower=lower, upper=upper)
        parameter = ca.vertcat(program["beta"], program["theta"])[position] / model.parameters.scale[position]
        end = search.solve(break_ties(program, sign * np.sqrt(len(model.data)) * parameter, self.spread))
        if not end.converged or not self._is_minimiser(end):
            return np.nan
        scales = {name: program.variable_blocks[name].scale for name in FARTHEST}
        if any(np.any(np.abs(end[name] - point[name]) > 0.999 * FARTHEST[name] * scales[name]) for name in FARTHEST):
            return float(-sign * np.inf)
        found = [np.append(solution["beta"], solution["theta"])[position] for solution in (end, point)]
        return float(sign * np.min(sign * np.array(found)))

    def _is_minimiser(self, other: Solution) -> bool:
        least, value = (solution["g"] @ solution["g"] for solution in (self.point, other))
        return bool(value <= least + 1e-5 * max(least, self.spread**2))
