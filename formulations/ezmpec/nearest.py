"""The other rule of selection: the minimiser whose parameters are nearest to a target.

One solve finds the nearest point of the set, which is often the target itself. A second holds the parameters there, and
lets the default rule choose whatever is still open, such as delta. A single program with three levels of weights would
blur each level with the next.
"""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from mpecdemand.algebra.evidence import Evidence
from mpecdemand.algebra.solution import Solution
from mpecdemand.formulations.common.bands import Bands
from mpecdemand.formulations.common.projection import Region, Values
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.ezmpec.ranges import Minimisers, as_reported
from mpecdemand.formulations.ezmpec.selection import selecting
from mpecdemand.formulations.ezmpec.stages import staged
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import THETA_LIMIT, ParameterSpace
from mpecdemand.runtime.arrays import Array

# In units of utility, a distance that is only the solver's rounding, and one at which to try the target itself.
SAME, NEARLY = 1e-5, 1e-3
MEANINGS = {
    "target": "the values of beta and theta to come near",
    "R": "turns a gap in the parameters into the root mean square change in utility that it makes",
    "squared_distance": "that from the target, in units of utility",
    "weight": "scales the distance, so that it only chooses among the minimisers of Q",
}


@dataclass(frozen=True)
class Distance:
    """The distance from `values`, which are for some or all of the model's free parameters.

    For beta it is the root mean square of the change in mean utility, net of the fixed effects and of the free
    regressors that have no value. So it is the same however the regressors are scaled, centred or combined. Each entry
    of theta adds its own gap, in the units that move utility by about one.
    """

    model: Model
    values: dict[str, float]

    @cached_property
    def named(self) -> Array:
        """Mark the parameters that count."""
        return np.isin(self.model.parameters.names, list(self.values))

    @cached_property
    def target(self) -> Array:
        """Beta and theta, with the signs of the sigmas as a result reports them. The others' entries are not used."""
        model = self.model
        given = [self.values.get(name, 0.0) for name in model.parameters.names]
        beta, theta = np.split(np.array(given), [len(model.beta)])
        return np.append(beta, ParameterSpace(model).positive(theta))

    @cached_property
    def root(self) -> Array:
        """The matrix R such that the distance is the length of R (parameters - target)."""
        model, count = self.model, len(self.model.beta)
        named = np.flatnonzero(self.named[:count])
        others = np.flatnonzero(model.beta.free & ~self.named[:count])
        root = np.diag(self.named / model.parameters.scale)
        if len(named):
            X = (model.absorbed_linear * model.beta.scale)[:, np.append(others, named)] / np.sqrt(len(model.data))
            triangle = np.asarray(np.linalg.qr(X, mode="r"))[len(others) :, len(others) :]
            root[np.ix_(named, named)] = triangle / model.beta.scale[named]
        return root[self.named]

    def of(self, point: Values) -> float:
        """Return a point's distance."""
        return float(np.linalg.norm(self.root @ (_parameters(point) - self.target)))


@dataclass(frozen=True)
class Nearest:
    """The selected point, the solves that it rests on, and what to say about it."""

    point: Solution
    solves: tuple[Evidence, ...]
    notes: tuple[str, ...] = ()
    failures: tuple[str, ...] = ()


def holding_program(
    distance: Distance, bands: Bands, spread: float, inclusive_values: bool | None, parameters: Array
) -> Program:
    """Return the default rule's program, with the target's parameters held at their entries of `parameters`."""
    program = selecting(_held(distance, parameters), bands, spread, inclusive_values)
    program.name = "EZ-MPEC, at the selected parameters"
    program.about = "The parameters in `select` are held at that point, and the default rule chooses the rest."
    return program


def nearest_program(distance: Distance, region: Region, start: Values, box: int = 0) -> Program:
    """Return the program that finds the minimiser nearest to the target, with delta in one of the region's boxes."""
    program, space = region.declare().describe(MEANINGS), region.space
    program.name = "EZ-MPEC, nearest minimiser"
    program.about = "Among the minimisers of Q, the one whose parameters are nearest to those of `select`."
    theta, delta = space.as_searched(start["theta"]), region.boxes[box]["delta"]
    limits = space.search_limits("theta", _theta_centre(region), THETA_LIMIT)
    program.start_at({**start, "theta": theta})
    program.restrict("theta", limits.lower, limits.upper).restrict("delta", delta.lower, delta.upper)
    gap = ca.vertcat(program["beta"], program["theta"]) - program.data("target", distance.target)
    squared = program.define("squared_distance", ca.sumsqr(program.times("R", distance.root, gap)))
    # However far the target is, it must pull no harder against Q than the search for an end of a range does.
    weight = program.data("weight", region.weight / max(distance.of(start), 1))
    program.minimize(program.objective + weight * squared, scale=program.objective_scale)
    return program


def nearest(minimisers: Minimisers, distance: Distance, search: Search) -> Nearest:
    """Return the minimiser that is nearest to the target."""
    found, is_limited = _projection(minimisers, distance, search)
    if not (found.converged and minimisers.contains(found)):
        # That program is flat in delta if the target is a minimiser, and this one is not.
        if (held := _at_target(minimisers, distance, search, minimisers.point)) is not None:
            return Nearest(held, (held.evidence,))
        failure = "The search for the minimiser nearest to `select` failed. Select values nearer the ranges."
        return Nearest(found, (found.evidence,), failures=(failure,))
    is_inside = distance.of(found.arrays) < NEARLY
    if is_inside and (held := _at_target(minimisers, distance, search, found)) is not None:
        return Nearest(held, (found.evidence, held.evidence))
    notes = []
    if is_limited and not is_inside:
        notes.append(
            "The search for the nearest minimiser stopped at its limit, so a nearer one may exist. State the parameter "
            "space with Model(bounds=...), or select values nearer the ranges."
        )
    if _leaves_no_choice(found):
        return Nearest(found, (found.evidence,), tuple(notes))
    if not is_inside and (held := _at(minimisers, distance, search, _parameters(found.arrays))) is not None:
        return Nearest(held, (found.evidence, held.evidence), tuple(notes))
    notes.append(
        "The default rule could not be solved at the selected parameters. So delta, and any parameter that `select` "
        "leaves out, are those of some minimiser and may not be the likeliest. Select values nearer its estimate."
    )
    return Nearest(found, (found.evidence,), tuple(notes))


def _leaves_no_choice(solution: Solution) -> bool:
    """At the edge of the set the shares are usually at the ends of their bands, but for those that the moments fix."""
    return int((~solution.constraints("bands").active).sum()) <= len(solution["g"])


def _at_target(minimisers: Minimisers, distance: Distance, search: Search, near: Solution) -> Solution | None:
    """Return the likeliest minimiser that has the target's values, starting the other parameters from `near`."""
    parameters, target = minimisers.model.parameters, distance.target
    if np.any(((target < parameters.lower) | (target > parameters.upper))[distance.named]):
        return None
    return _at(minimisers, distance, search, np.where(distance.named, target, _parameters(near.arrays)))


def _at(minimisers: Minimisers, distance: Distance, search: Search, parameters: Array) -> Solution | None:
    """Return the likeliest minimiser that has these values of the target's parameters, if one is found."""
    model, bands, spread = minimisers.model, minimisers.bands, minimisers.spread
    program = holding_program(distance, bands, spread, minimisers.inclusive_values, parameters)
    held = as_reported(model, staged(search, _held(distance, parameters), bands, spread).solve(program))
    # A sigma that has no target can turn negative, and that reverses the loadings on its node.
    is_same = np.linalg.norm(distance.root @ (_parameters(held.arrays) - parameters)) < SAME
    return held if held.converged and is_same and minimisers.contains(held) else None


def _projection(minimisers: Minimisers, distance: Distance, search: Search) -> tuple[Solution, bool]:
    """Widen the box on delta until it does not bind. Also say whether a limit of the search holds the point back."""
    region, start, inside = minimisers.region, minimisers.point.arrays, None
    for number, boxes in enumerate(region.boxes):
        solution = as_reported(minimisers.model, search.solve(nearest_program(distance, region, start, number)))
        start, is_boxed = solution.arrays, boxes["delta"].at_limit(solution["delta"]).any()
        if solution.converged and minimisers.contains(solution):
            inside = solution
            if not is_boxed:
                limits = region.space.search_limits("theta", _theta_centre(region), THETA_LIMIT)
                return solution, bool(limits.at_limit(solution["theta"]).any())
        elif not is_boxed:
            break
    return (solution, False) if inside is None else (inside, True)


def _theta_centre(region: Region) -> Array:
    assert region.space.estimate is not None
    return region.space.estimate


def _held(distance: Distance, parameters: Array) -> Model:
    model = distance.model
    values = dict(zip(model.parameters.names, parameters.tolist(), strict=True))
    return model.starting_at_theta(parameters[len(model.beta) :]).holding({k: values[k] for k in distance.values})


def _parameters(point: Values) -> Array:
    return np.append(point["beta"], point["theta"])
