"""The least and the greatest value of each parameter among those that EZ-MPEC's test accepts (theorem 2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.errors import InputError, listing, require_choice
from mpecdemand.formulations.common.base import Formulation, run
from mpecdemand.formulations.common.projection import Region, project, theta_limit_notes
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.ezmpec.inference import FAR, NEAR, Statistic, require_converged
from mpecdemand.formulations.ezmpec.ranges import FARTHEST_BETA, Key, as_reported
from mpecdemand.formulations.ezmpec.recession import unbounded_ends
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import ParameterSpace
from mpecdemand.results.ends import End, Ends, Found, Side, intervals_of, solves_of, table_of
from mpecdemand.results.sets import SetResult


def confidence_set(statistic: Statistic, parameters: str | Sequence[str] | None, search: Search) -> SetResult:
    """Project the accepted values on each named parameter."""
    model = statistic.first_step.model
    names = model.parameters.names if parameters is None else parameters
    if not isinstance(names := [names] if isinstance(names, str) else names, list | tuple) or not names:
        raise InputError(f"`parameters` must be names, such as ['prices'], not {parameters!r}.")
    for name in names:
        require_choice("parameters", name, model.parameters.names)
    projections = Projections(statistic, tuple(dict.fromkeys(names)))
    return run(projections, model.starting_at(statistic.first_step.params), search)


@dataclass(frozen=True, repr=False, eq=False)
class Projections(Formulation):
    """The least and the greatest value of each named parameter at which the statistic is at most its critical value."""

    statistic: Statistic
    names: tuple[str, ...]

    def build(self, model: Model) -> Program:
        """Return the statistic's program, held to the accepted values. Each end gives it an objective."""
        program = self.statistic.program(model, "EZ-MPEC projection")
        program.constrain("accepted", program.objective, upper=self.statistic.critical_value)
        program.minimize(0)
        return program

    def estimate(self, model: Model, search: Search) -> SetResult:
        """Minimise the statistic from each start, and if it is accepted move outwards to each end."""
        statistic, first_step = self.statistic, self.statistic.first_step
        best = statistic.estimate(model, search)
        least, notes = best.solution, list[str]()
        ends: Ends = {(name, side): End(np.nan, Found.EMPTY) for name in self.names for side in Side}
        if least.objective <= statistic.critical_value:
            optima = best.optima[best.optima.converged & (best.optima.objective <= statistic.critical_value)]
            thetas = optima[list(model.theta.names)].drop(optima.objective.idxmin()).to_dict("records")
            others = [search.solve(statistic.build(model.starting_at(theta))) for theta in thetas]
            others = [other for other in others if other.converged and other.objective <= statistic.critical_value]
            found = self._ends(model, least, others, search)
            ends = {key: found[key] for key in ends}
            notes = [*_limit_notes(ends), *theta_limit_notes(model, found), *statistic.doubts]
        if failed := int((~best.optima.converged).sum()):
            notes.append(f"{failed} of {len(best.optima)} starts did not converge, and the others gave these ends.")
        test = f"at most {statistic.critical_value:.4g} on {statistic.df} degrees of freedom"
        return SetResult(
            method=f"Confidence set of {first_step.method}",
            citation=first_step.citation,
            model=first_step.model,
            objective=least.objective,
            solves=(least.evidence, *solves_of(ends)),
            notes=tuple(notes),
            details=(
                ("Bands", f"all holding with probability {1 - statistic.alpha:g}"),
                ("Statistic", f"accepted if {test}; its least value is {least.objective:.4g}"),
            ),
            level=statistic.level,
            quantities=self.names,
            _intervals=intervals_of(ends, self.names),
            _end_table=table_of(ends),
        )

    def _ends(self, model: Model, least: Solution, others: list[Solution], search: Search) -> Ends:
        # The search starts at the estimate, since at the statistic's minimiser the zero rows may be far off.
        centre = as_reported(model, self.statistic.first_step.solution or least).arrays
        space = ParameterSpace(model, centre["theta"])
        endogenous = np.array(model.beta.names)[model.endogenous].tolist()
        ends = unbounded_ends(model, self.statistic.bands, {*self.names, *endogenous})
        for name in np.array(model.parameters.names)[~model.parameters.free].tolist():
            value = space.bounds(name)[1]
            ends |= {(name, side): End(value, Found.AT_BOUND, value) for side in Side}
        wanted = [(name, side) for name in self.names for side in Side]
        if any(key not in ends for key in wanted):
            ends = self._remote_ends(space, ends, search) | ends
        if any(key not in ends for key in wanted):
            # Theta's ends are always sought: a wide sigma can admit coefficients that would otherwise be missed.
            of_theta = [(name, side) for name in model.theta.names for side in Side]
            sought = [key for key in dict.fromkeys([*wanted, *of_theta]) if key not in ends]
            boxes = [{block: space.box(block, centre[block], box[block]) for block in box} for box in (NEAR, FAR)]
            region = Region(space, partial(self.build, model), boxes, np.sqrt(len(model.data)))
            inside = [as_reported(model, one).arrays for one in (least, *others)]
            ends |= project(search, region, sought, [centre, *inside[1:]], inside)
        for (name, side), end in ends.items():
            if end.found is Found.FAILED and end.solution is not None:
                require_converged(end.solution, f"The {side.word} end of {name}")
        return ends

    def _remote_ends(self, space: ParameterSpace, known: Ends, search: Search) -> dict[Key, End]:
        """Return the ends that weak instruments leave open.

        The shocks' variance grows with the distance from the estimate, so remote values can be accepted beyond a
        stretch of rejected ones, where a search from the estimate would stop.
        """
        model = space.model
        endogenous = np.array(model.beta.names)[model.endogenous & model.beta.free].tolist()
        tested = [(name, side) for name in endogenous for side in Side if (name, side) not in known]
        answers = search.map(partial(self._remote_end, model, search.single()), tested, "Remote values")
        ends = {key: end for key, end in zip(tested, answers, strict=True) if end is not None}
        every = {**known, **ends}
        infinite = [
            [(name, side) in every and np.isinf(every[name, side].value) for side in Side] for name in endogenous
        ]
        # At a remote value the shocks are so large that no theta is rejected. If both ends are infinite, nor is a beta.
        names: Sequence[str] = ()
        if any(map(all, infinite)):
            names = model.parameters.names
        elif np.any(infinite):
            names = model.theta.names
        limits = {
            (name, side): End(space.bounds(name)[side.index], Found.SEARCH_LIMIT) for name in names for side in Side
        }
        return limits | ends

    def _remote_end(self, model: Model, search: Search, key: Key) -> End | None:
        """Test one remote value. Unless it is rejected, the end is the parameter's own bound."""
        (name, side), space = key, ParameterSpace(model)
        far = self.statistic.first_step.params[name] + side * FARTHEST_BETA * space.scale(name)
        value, bound = float(np.clip(far, *space.bounds(name))), space.bounds(name)[side.index]
        remote = search.solve(self.statistic.build(model.holding({name: value})))
        if not remote.converged:
            return End(bound, Found.SEARCH_LIMIT)
        if remote.objective > self.statistic.critical_value:
            return None
        return End(bound, Found.AT_BOUND if value == bound else Found.SEARCH_LIMIT, value, remote)


def _limit_notes(ends: Ends) -> list[str]:
    limited = [key for key, end in ends.items() if np.isinf(end.value) and end.found is Found.SEARCH_LIMIT]
    infinite = [f"{name} ({side.word})" for name, side in limited]
    if not infinite:
        return []
    return [
        "The test accepts remote values, or the search was still moving where it stopped, so these ends are given as "
        f"infinite: {listing(infinite)}."
    ]
