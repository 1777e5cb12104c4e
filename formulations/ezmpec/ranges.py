"""How far each parameter moves over the minimisers of the paper's program.

One solve that maximises the parameter finds an end that is near. Far from the estimate that program is too flat to
solve. So the search goes on by holding the parameter at trial values, where the rule of selection keeps each solve
well posed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.errors import require_choice
from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.formulations.common.bands import Bands
from mpecdemand.formulations.common.inclusive import inclusive_starts
from mpecdemand.formulations.common.projection import Region, Values, end_at, find_end
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.ezmpec.interior import INTERIOR, end_start
from mpecdemand.formulations.ezmpec.newton import is_large_logit
from mpecdemand.formulations.ezmpec.program import among_minimisers, declare, has_inclusive_values
from mpecdemand.formulations.ezmpec.recession import unbounded_ends
from mpecdemand.formulations.ezmpec.selection import selecting
from mpecdemand.formulations.ezmpec.stages import is_pressed, resume, staged
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import THETA_LIMIT, ParameterSpace
from mpecdemand.results.ends import End, Ends, Found, Side

# In units of utility: how far one solve may move delta and theta. Rows with no sales can fall far, and a wider box
# costs much less than the trial values do.
DELTA_REACHES, THETA_REACH = (50, 200, 800, 3200, 12800), 1.0
# Each trial value costs a solve, so these follow a linear coefficient only this far.
FARTHEST_BETA = 20.0
BISECTIONS = 10
# With more products in a market, the dense share equations cost more than any number of slow iterations.
MOST_NESTED_PRODUCTS = 200
# By default every parameter's range is sought up to this many linear coefficients, and this many rows times those.
FEW_COEFFICIENTS, LITTLE_WORK = 20, 25_000

Key = tuple[str, Side]


def sought_names(model: Model, ranges: bool | Sequence[str] | None) -> list[str]:
    """Return the parameters whose ranges are sought, given the argument `ranges`."""
    names, count = np.array(model.parameters.names, object), int(model.beta.free.sum())
    if ranges is None and (count > FEW_COEFFICIENTS or count * len(model.data) > LITTLE_WORK):
        of_beta = model.linear.using(model.data.names.price) | model.endogenous
        return list(names[np.append(of_beta, np.ones(len(model.theta), bool))])
    if not isinstance(ranges, Sequence):
        return list(names) if ranges is None or ranges else []
    for name in ranges:
        require_choice("ranges", name, names)
    # A loading's range depends on whether its node's sigma can be zero.
    of_theta, wanted = names[len(model.beta) :], set(ranges)
    sigmas = [of_theta[p] for p, column in ParameterSpace(model).loadings.items() if wanted & set(of_theta[column])]
    return [name for name in names if name in wanted or name in sigmas]


def minimisers_region(
    model: Model,
    bands: Bands,
    spread: float,
    inclusive_values: bool | None,
    centre: Values,
    multipliers: Values | None = None,
) -> Region:
    """Return the minimisers near a point, with the paper's objective as a heavy penalty.

    The point's `multipliers` suit ends that are very near it.
    """
    space = ParameterSpace(model, centre["theta"])
    theta = space.box("theta", space.positive(centre["theta"]), THETA_REACH)
    boxes = [{"delta": space.box("delta", centre["delta"], reach), "theta": theta} for reach in DELTA_REACHES]
    penalised: Callable[[], Program] = partial(_penalised, model, bands, spread, inclusive_values)
    if multipliers is not None:
        penalised = partial(_resumed, penalised, centre, multipliers)
    return Region(space, penalised, boxes, np.sqrt(len(model.data)))


def as_reported(model: Model, solution: Solution) -> Solution:
    """Return a solution with its sigmas' signs as a result reports them, so that a search starts on that side."""
    changes = {"theta": ParameterSpace(model).positive(solution["theta"])}
    if has_inclusive_values(solution) and not np.array_equal(changes["theta"], solution["theta"]):
        changes |= inclusive_starts(model, changes["theta"], solution["delta"])
    return replace(solution, arrays={**solution.arrays, **changes})


def at_trial_value(
    model: Model, bands: Bands, spread: float, inclusive_values: bool | None, name: str, value: float
) -> Program:
    """Return the program that selects a minimiser, if there is one, among those with this value."""
    program = selecting(model.holding({name: value}), bands, spread, inclusive_values)
    program.name = "EZ-MPEC range, at a trial value"
    program.about = "For a far end, one parameter is held at trial values until Q can no longer reach its minimum."
    return program


def _penalised(model: Model, bands: Bands, spread: float, inclusive_values: bool | None) -> Program:
    about = "For each end of a range: the least or the greatest value of a parameter among the minimisers of Q."
    return among_minimisers(declare(model, bands, inclusive_values, name="EZ-MPEC range", about=about), spread)


def _resumed(build: Callable[[], Program], centre: Values, multipliers: Values) -> Program:
    program = build()
    resume(program, centre, multipliers)
    return program


@dataclass(frozen=True)
class Minimisers:
    """The set of minimisers, known through one `point`. A range also covers the `selected` one, if there is another."""

    model: Model
    bands: Bands
    spread: float
    point: Solution
    inclusive_values: bool | None
    selected: Solution | None = None

    def ends(self, search: Search, names: Sequence[str]) -> Ends:
        """Return the ends of beta and theta, having sought those of these parameters."""
        model, ends = self.model, unbounded_ends(self.model, self.bands, names)
        free = np.array(model.parameters.names)[model.parameters.free].tolist()
        wanted = [(name, side) for name in free if name in names for side in Side if (name, side) not in ends]
        found = dict(zip(wanted, search.map(partial(self._nearby, search.single()), wanted, "Ranges"), strict=True))
        # Beta comes first. Theta is usually far from its estimate at beta's ends, and then needs no trials of its own.
        for block in model.beta.names, model.theta.names:
            tasks = []
            for key, end in found.items():
                is_unsettled = key[0] in block and end.found is Found.SEARCH_LIMIT
                if is_unsettled and not self._is_far(key, self._widest(key, found).reached):
                    tasks.append((key, end.solution or self.point))
            farther = search.map(partial(self._by_trial_values, search.single()), tasks, "Far ends")
            found |= {key: end for (key, _), end in zip(tasks, farther, strict=True)}
        ends |= {key: self._widest(key, found) for key in wanted}
        in_order: dict[Key, End] = {}
        for name, value in zip(model.parameters.names, model.parameters.start, strict=True):
            other = End(np.nan, Found.NOT_SOUGHT) if name in free else End(value, Found.AT_BOUND, value)
            in_order |= {(name, side): ends.get((name, side), other) for side in Side}
        return self._mirrored(in_order)

    @cached_property
    def region(self) -> Region:
        """The minimisers, in boxes around the known one."""
        # A positive Q leaves the shares almost no room, so every end is near the known point.
        multipliers = self.point.multiplier_arrays if is_pressed(self.point, self.spread) else None
        region = minimisers_region(self.model, self.bands, self.spread, self._form, self.point.arrays, multipliers)
        return replace(region, contains=self.contains)

    @property
    def _form(self) -> bool | None:
        """Far from the estimate rho can near one, where the nests' equations are so steep that a solve crawls."""
        model, products = self.model, self.model.data.product_counts
        if self.inclusive_values is None and model.nest_of is not None and not is_pressed(self.point, self.spread):
            return bool(has_inclusive_values(self.point) and products.max() > MOST_NESTED_PRODUCTS)
        return self.inclusive_values

    def _nearby(self, search: Search, key: Key) -> End:
        """An end that one solve does not settle is left at the limit of the search, for the trial values to go on."""
        if search.accelerate and (end := self._accelerated(search, key)) is not None:
            return end
        end = find_end(search, self.region, *key, self.point.arrays, far=self._last(key))
        if end.found in (Found.ATTAINED, Found.AT_BOUND):
            return end
        inside = self.point if end.found is Found.FAILED or end.solution is None else end.solution
        return self._at_limit(key, inside)

    def _accelerated(self, search: Search, key: Key) -> End | None:
        """Return an end of a large logit, if a specialised method finds it and the solver confirms it."""
        (name, side), model = key, self.model
        if not is_large_logit(model) or is_pressed(self.point, self.spread):
            return None
        costs = -side * self.region.weight * (np.array(model.beta.names) == name) / model.beta.scale
        with accelerator(INTERIOR):
            start = end_start(model, self.bands, self.spread, costs, self.point["delta"])
        if start is None:
            return None
        centre = {block: start.values.get(block, values) for block, values in self.point.arrays.items()}
        region = minimisers_region(model, self.bands, self.spread, self._form, centre, start.multipliers)
        end = find_end(search, replace(region, boxes=region.boxes[:1], contains=self.contains), *key, centre)
        return end if end.found is Found.ATTAINED else None

    def _by_trial_values(self, search: Search, task: tuple[Key, Solution]) -> End:
        """Double the step until a value fits worse, then bisect."""
        key, inside = task
        name, side = key
        space, origin = self.region.space, self.region.value(name, self.point.arrays)
        fits, fails, bisections = self.region.value(name, inside.arrays), None, 0
        while bisections < BISECTIONS:
            if self._is_far(key, fits):
                return self._at_limit(key, inside)
            if fails is None:
                trial = fits + side * min(max(abs(fits - origin), space.scale(name) / 2), abs(self._last(key) - fits))
            else:
                trial, bisections = (fits + fails) / 2, bisections + 1
            near = self.model.starting_at_theta(space.as_searched(inside["theta"]))
            program = at_trial_value(near, self.bands, self.spread, self._form, name, trial)
            held = staged(search, near.holding({name: trial}), self.bands, self.spread).solve(program)
            if not held.converged:
                return End(np.nan, Found.FAILED, fits, inside)
            if self.contains(held):
                fits, inside = trial, held
            else:
                fails = trial
        return End(fits, Found.ATTAINED, fits, inside)

    def _widest(self, key: Key, found: dict[Key, End]) -> End:
        """Extend an end to cover every minimiser that was found on the way to the others."""
        (name, side), own = key, found[key]
        known = [self.point, self.selected, *(end.solution for end in found.values())]
        points = [point for point in known if point is not None]
        farthest = max(points, key=lambda point: side * self.region.value(name, point.arrays))
        value = self.region.value(name, farthest.arrays)
        if own.found is Found.AT_BOUND or (own.found is Found.ATTAINED and side * (value - own.value) <= 0):
            return own
        if self._is_far(key, value) or own.found is Found.SEARCH_LIMIT:
            return self._at_limit(key, farthest)
        return own if own.found is Found.FAILED else End(value, Found.ATTAINED, value, farthest)

    def _at_limit(self, key: Key, inside: Solution) -> End:
        (name, side), space = key, self.region.space
        end = end_at(space, name, side, self.region.value(name, inside.arrays), inside)
        if end.found is Found.AT_BOUND:
            return end
        return replace(end, value=space.bounds(name)[side.index], found=Found.SEARCH_LIMIT)

    def _last(self, key: Key) -> float:
        """The farthest trial value."""
        (name, side), space = key, self.region.space
        reach = space.scale(name) * (FARTHEST_BETA if name in self.model.beta.names else THETA_LIMIT)
        return float(np.clip(self.region.value(name, self.point.arrays) + side * reach, *space.bounds(name)))

    def _is_far(self, key: Key, value: float) -> bool:
        return bool(key[1] * (self._last(key) - value) <= 1e-6 * self.region.space.scale(key[0]))

    def contains(self, other: Solution) -> bool:
        """Whether a point attains the least objective.

        That is in units of the variance of xi, which is large when unsold rows offset a parameter.
        """
        least, value = (solution["g"] @ solution["g"] for solution in (self.point, other))
        variance = np.mean(self.model.xi(other["delta"], other["beta"]) ** 2)
        return bool(value <= least + 1e-5 * max(least, variance, self.spread**2))

    def _mirrored(self, ends: dict[Key, End]) -> Ends:
        """Where a sigma can be zero, the other loadings on its node fit as well with their signs reversed."""
        space, names = self.region.space, self.model.theta.names
        for p, column in space.loadings.items():
            if space.kept_positive[p] and ends[names[p], Side.LOWER].value == 0 > self.model.theta.lower[p]:
                for name, side in ((names[k], side) for k in column[column != p] for side in Side):
                    other = ends[name, Side(-side)]
                    if side * (-other.value - ends[name, side].value) > 0:
                        ends[name, side] = replace(other, value=-other.value, reached=-other.reached)
        return ends
