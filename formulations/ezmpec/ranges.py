"""How far each parameter moves over the minimisers of the paper's program.

One solve that pushes the parameter finds an end that is near. Far from the estimate that program is too flat to solve,
so the search goes on by holding the parameter at trial values, where the rule of selection keeps each solve well posed.
"""

from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from mpecdemand.algebra.program import Program
from mpecdemand.algebra.solution import Solution
from mpecdemand.arrays import Array
from mpecdemand.formulations.ezmpec.bands import Bands
from mpecdemand.formulations.ezmpec.program import break_ties, declare
from mpecdemand.formulations.ezmpec.recession import unbounded_ends
from mpecdemand.formulations.ezmpec.selection import selecting
from mpecdemand.formulations.signs import folded_sigmas
from mpecdemand.model.model import Model
from mpecdemand.search import Search

# In units of utility: how far a push may move each block, and how far a parameter goes before its end is infinite.
NEAR = {"delta": 50.0, "theta": 1.0}
FARTHEST = {"beta": 20.0, "theta": 5.0}
BISECTIONS = 10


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
        ends = np.tile(_parameters(self.point)[:, None], 2)
        ends[: len(model.beta)] += np.where(unbounded_ends(model, self.bands), [-np.inf, np.inf], 0)
        wanted = np.argwhere(np.isfinite(ends) & model.parameters.free[:, None])
        ends[tuple(wanted.T)] = search.map(partial(self._end, search.single()), wanted.tolist(), "Ranges")
        return ends

    def _end(self, search: Search, which: list[int]) -> float:
        position, side = which
        pushed = search.solve(self._pushing(position, (-1, 1)[side]))
        if not (pushed.converged and self._is_minimiser(pushed)):
            return self._walk(search, position, side, self.point)
        moved = (np.abs(pushed[name] - self.point[name]) / self._reach(name) for name in NEAR)
        if any(np.any(part > 0.999) for part in moved):
            return self._walk(search, position, side, pushed)
        return float((min, max)[side](_parameters(solution)[position] for solution in (pushed, self.point)))

    def _pushing(self, position: int, sign: int) -> Program:
        model, point = self.model, self.point
        program = declare(model, self.bands, name="EZ-MPEC range").start_from(point)
        for name in NEAR:
            block, reach = program.variable_blocks[name], self._reach(name)
            lower, upper = np.maximum(point[name] - reach, block.lower), np.minimum(point[name] + reach, block.upper)
            program.variable_blocks[name] = replace(block, lower=lower, upper=upper)
        parameter = ca.vertcat(program["beta"], program["theta"])[position] / model.parameters.scale[position]
        return break_ties(program, -sign * np.sqrt(len(model.data)) * parameter, self.spread)

    def _walk(self, search: Search, position: int, side: int, inside: Solution) -> float:
        """Double the step until a value fits worse, then bisect."""
        parameters, sign, origin = self.model.parameters, (-1, 1)[side], _parameters(self.point)[position]
        limit, scale = (parameters.lower, parameters.upper)[side][position], parameters.scale[position]
        if np.append(np.zeros(len(self.model.beta), bool), folded_sigmas(self.model))[position] and sign * origin < 0:
            limit = 0.0 if sign * limit > 0 else limit
        farthest = FARTHEST["beta" if position < len(self.model.beta) else "theta"] * scale
        last = (max, min)[side](origin + sign * farthest, limit)
        fits, fails, bisections = _parameters(inside)[position], None, 0
        while bisections < BISECTIONS and sign * (last - fits) > 1e-6 * scale:
            if fails is None:
                trial = (max, min)[side](fits + sign * max(abs(fits - origin), scale / 2), last)
            else:
                trial, bisections = (fits + fails) / 2, bisections + 1
            held = search.solve(self._holding(position, trial, inside))
            if not held.converged:
                return np.nan
            fits, fails, inside = (trial, fails, held) if self._is_minimiser(held) else (fits, trial, inside)
        return float(limit if fails is None else fits)

    def _holding(self, position: int, value: float, near: Solution) -> Program:
        model = self.model.starting_at(dict(zip(self.model.theta.names, near["theta"], strict=True)))
        held = {model.parameters.names[position]: (value, value)}
        model.beta, model.theta = model.beta.bounded(held), model.theta.bounded(held)
        return selecting(model, self.bands, self.spread)

    def _reach(self, name: str) -> Array | float:
        return NEAR[name] * (self.model.theta.scale if name == "theta" else 1.0)

    def _is_minimiser(self, other: Solution) -> bool:
        """The objective is in units of the variance of xi, which grows by far when zero rows absorb a parameter."""
        least, value = (solution["g"] @ solution["g"] for solution in (self.point, other))
        variance = np.mean(self.model.xi(other["delta"], other["beta"]) ** 2)
        return bool(value <= least + 1e-5 * max(least, variance, self.spread**2))


def _parameters(solution: Solution) -> Array:
    return np.append(solution["beta"], solution["theta"])
