"""The estimator: one minimiser by a stated rule, and how much that rule decided."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mpecdemand.errors import InputError, listing, require_choice, require_probability, shown
from mpecdemand.formulations.common import gmm
from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.formulations.common.bands import Bands, share_bands
from mpecdemand.formulations.common.base import Formulation, check_solution, require_enough_moments, require_model
from mpecdemand.formulations.common.projection import theta_limit_notes
from mpecdemand.formulations.common.search import Best, Search
from mpecdemand.formulations.common.starts import Start, best_solution
from mpecdemand.formulations.common.unbounded import refuse_separation
from mpecdemand.formulations.common.zeros import laplace_shares
from mpecdemand.formulations.ezmpec.nearest import SAME, Distance, Nearest, holding_program, nearest, nearest_program
from mpecdemand.formulations.ezmpec.newton import NEWTON, is_large_logit, newton_start
from mpecdemand.formulations.ezmpec.program import declare
from mpecdemand.formulations.ezmpec.ranges import (
    Minimisers,
    as_reported,
    at_trial_value,
    minimisers_region,
    sought_names,
)
from mpecdemand.formulations.ezmpec.result import EZResult
from mpecdemand.formulations.ezmpec.selection import selecting, shock_spread
from mpecdemand.formulations.ezmpec.stages import staged
from mpecdemand.formulations.ezmpec.target import Select, Target, checked_select, fitted_target, given_target
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.results.ends import Side, intervals_of, solves_of, table_of
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True, kw_only=True, repr=False)
class EZMPEC(Formulation):
    """Minimise the GMM objective, holding each choice probability in a confidence band around its observed share.

    Use it when sales are counts from a known number of consumers, and some are zero. The minimiser is usually a set:
    `fit` returns a `Result` whose estimate is one point of it, by default the likeliest, and whose `ranges()` gives its
    extent. There are no standard errors: `conf_int()` inverts a test instead.

    Args:
        bounds: "binomial" for exact bands, which need counts, or "hoeffding" for wider ones.
        alpha: The chance that some choice probability, in any market, lies outside its band.
        ranges: The parameters whose ranges over the minimisers are found, at two or more solves each: True for all,
            False for none, or their names. None takes all in a small problem. In a large one, or with many dummies, it
            takes the nonlinear parameters and the coefficients of the price and of other endogenous terms.
        inclusive_values: Whether each draw's log inclusive value is a variable, which gives the same estimator. None
            makes it so where that is faster: with many products in a market and few draws, as in the logit.
        select: Take the minimiser nearest to another estimate, in place of the likeliest. It is a point formulation
            such as `CountGMM()`, which is fitted to the same model, or values by name such as `result.params`. The
            distance is in units of utility. Ranges, tests and confidence sets do not depend on it.
    """

    bounds: str = "binomial"
    alpha: float = 0.1
    ranges: bool | str | Sequence[str] | None = None
    inclusive_values: bool | None = None
    select: Select = field(default=None, hash=False)

    citation: ClassVar[str] = "Lieber and Wiemann (2025), Demand estimation with finitely many consumers."

    def __post_init__(self) -> None:
        require_choice("bounds", self.bounds, ["binomial", "hoeffding"])
        require_probability("alpha", self.alpha)
        require_choice("inclusive_values", self.inclusive_values, [None, True, False])
        object.__setattr__(self, "ranges", _checked_ranges(self.ranges))
        object.__setattr__(self, "select", checked_select(self.select))

    def __repr__(self) -> str:
        form = "" if self.inclusive_values is None else f", inclusive_values={self.inclusive_values!r}"
        form += "" if self.select is None else f", select={self.select!r}"
        return f"{type(self).__name__}(bounds={self.bounds!r}, alpha={self.alpha!r}, ranges={self.ranges!r}{form})"

    def build(self, model: Model) -> Program:
        """Return the paper's program, without the rule that chooses among its minimisers."""
        require_model(model)
        bands = share_bands(model.data, self.bounds, self.alpha)
        require_enough_moments(model)
        return declare(model, bands, self.inclusive_values)

    def programs(self, model: Model) -> list[Program]:
        """Return the paper's program with the default rule, then the programs of `select`, and those of the ranges."""
        self.build(model)
        bands, spread = share_bands(model.data, self.bounds, self.alpha), shock_spread(model)
        programs = [selecting(model, bands, spread, self.inclusive_values)]
        sought = np.isin(model.parameters.names, sought_names(model, self.ranges)) & model.parameters.free
        if not sought.any() and self.select is None:
            return programs
        start = {name: block.start for name, block in programs[0].variable_blocks.items()}
        region = minimisers_region(model, bands, spread, self.inclusive_values, start)
        if self.select is not None:
            values = pd.Series(np.append(start["beta"], start["theta"]), model.parameters.names)
            if isinstance(self.select, Formulation):
                programs = [*self.select.programs(model), *programs]
            target = given_target(model, values if isinstance(self.select, Formulation) else self.select)
            distance = Distance(model, target.values)
            held = np.where(distance.named, distance.target, values)
            programs.append(nearest_program(distance, region, start))
            programs.append(holding_program(distance, bands, spread, self.inclusive_values, held))
        if sought.any():
            name = model.parameters.names[int(np.argmax(sought))]
            programs.append(region.program(name, Side.UPPER, start))
            programs.append(
                at_trial_value(model, bands, spread, self.inclusive_values, name, region.value(name, start))
            )
        return programs

    def estimate(self, model: Model, search: Search) -> EZResult:
        """Select a minimiser, and find the ranges of the parameters over all of them."""
        bands = share_bands(model.data, self.bounds, self.alpha)
        require_enough_moments(model)
        refuse_separation(model, "EZMPEC")
        spread, sought = shock_spread(model), sought_names(model, self.ranges)
        target = self._target(model, search)
        best = self._likeliest(model, bands, spread, search)
        minimisers = Minimisers(model, bands, spread, as_reported(model, best.solution), self.inclusive_values)
        rule = f"the minimiser that maximises the log-likelihood of the sales less sum(xi^2) / (2 x {spread:.3g}^2)"
        chosen, ends = Nearest(best.solution, ()), None
        if target.values and best.solution.converged:
            chosen, minimisers, rule = _selected(minimisers, target, search)
        point = chosen.point
        if sought and best.solution.converged:
            ends = minimisers.ends(search, sought)
        ranges = None if ends is None else intervals_of(ends, model.parameters.names)
        check = check_solution(model, point)
        notes = [*best.notes, *target.notes, *chosen.notes, *_verdict(model, ranges, sought)]
        notes += [*theta_limit_notes(model, ends or {}), *check.notes]
        if self.ranges is None and not sought and len(model.beta):
            notes.append("In a problem of this size, ask for ranges by name, or for all with EZMPEC(ranges=True).")
        if point.converged and gmm.has_no_root(model, point["g"], spread**2 * np.eye(len(point["g"]))):
            notes.append(f"{gmm.no_root(point['g'])} This is the nearest point.")
        bands_line = f"{self.bounds}, all holding with probability {1 - self.alpha:g}"
        return self.result(
            model,
            point,
            notes=notes,
            kind=EZResult,
            objective=float(point["g"] @ point["g"]),
            details=(("Bands", bands_line), ("Estimate", rule), *check.details),
            bounds=self.bounds,
            alpha=self.alpha,
            solves=(*target.solves, *dict.fromkeys([best.solution.evidence, *chosen.solves, *solves_of(ends or {})])),
            failures=(*target.failures, *chosen.failures),
            _ranges=ranges,
            _end_table=None if ends is None else table_of(ranges=ends),
            _optima=best.optima,
            _likeliest=None if self.select is None else self.result(model, best.solution),
        )

    def _target(self, model: Model, search: Search) -> Target:
        if isinstance(self.select, Formulation):
            return fitted_target(model, self.select, search)
        return Target({}, "") if self.select is None else given_target(model, self.select)

    def _likeliest(self, model: Model, bands: Bands, spread: float, search: Search) -> Best:
        build = partial(selecting, bands=bands, spread=spread, inclusive_values=self.inclusive_values)
        if search.accelerate and is_large_logit(model):
            with accelerator(NEWTON):
                start = newton_start(model, bands, spread)
            if start is not None and (best := search.best(partial(_started, build, start), model)).solution.converged:
                return best
        fits_badly, shares = partial(gmm.fits_badly, model), laplace_shares(model.data)
        return best_solution(staged(search, model, bands, spread), build, model, fits_badly=fits_badly, shares=shares)


def _selected(minimisers: Minimisers, target: Target, search: Search) -> tuple[Nearest, Minimisers, str]:
    """Return the minimiser nearest to the target, the set that it is known to be in, and the summary's line on it."""
    distance = Distance(minimisers.model, target.values)
    chosen, rule = nearest(minimisers, distance, search), f"the minimiser nearest to {target.label}"
    if not chosen.point.converged or chosen.failures:
        return chosen, minimisers, rule
    gap, notes = distance.of(chosen.point.arrays), list(chosen.notes)
    if gap < SAME:
        rule += ", at a distance of zero"
    else:
        rule += f", at a distance of {gap:.3g} in utility"
        notes.append(
            f"No minimiser was found at {target.label}, so this point is at the edge of the set. There the fitted "
            "shares can be at the ends of their bands, and xi far below zero in rows with no sales."
        )
    around_chosen = replace(minimisers, point=chosen.point)
    if around_chosen.contains(minimisers.point):
        return replace(chosen, notes=tuple(notes)), replace(minimisers, selected=chosen.point), rule
    notes.append(
        "This point has a lower objective than the default rule's solve reached, so the program has local minima and a "
        "lower one may exist. Try more starts, with fit(starts=...)."
    )
    return replace(chosen, notes=tuple(notes)), around_chosen, rule


def _started(build: Callable[[Model], Program], start: Start, model: Model) -> Program:
    return build(model).start_at(start.values, multipliers=start.multipliers)


def _checked_ranges(ranges: Any) -> bool | tuple[str, ...] | None:
    if ranges is None:
        return None
    if np.isscalar(ranges) and ranges in (True, False):
        return bool(ranges)
    names = [ranges] if isinstance(ranges, str) else ranges
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(name, str) for name in names):
        raise InputError(f"`ranges` must be True, False, None or names such as ['prices'], not {shown(ranges)}.")
    return tuple(names)


def _verdict(model: Model, ranges: Array | None, sought: list[str]) -> list[str]:
    """Say how much the rule decided, and how much the paper's program."""
    if ranges is None:
        return ["Other parameters usually attain the same objective, and their range was not computed."]
    names, widths = np.array(model.parameters.names), np.diff(ranges)[:, 0] / model.parameters.scale
    left_out = ~np.isin(names, sought) & model.parameters.free
    undecided, failed = np.isinf(ranges).all(axis=1), np.isnan(ranges).any(axis=1) & ~left_out
    notes = []
    if undecided.any():
        notes.append(f"The rule alone chose {listing(names[undecided], 12)}: every value attains the same objective.")
    if (wide := (widths > 1e-3) & ~undecided).any():
        notes.append(f"The rule chose {listing(names[wide], 12)} from the range shown, all of which fits as well.")
    if failed.any():
        notes.append(f"The search for an end of the range failed for {listing(names[failed], 12)}, so it is unknown.")
    if left_out.any():
        notes = notes or [f"Every minimiser has the same {listing(sought, 12)}, so the rule decided nothing there."]
        notes.append(
            f"No range was sought for {listing(names[left_out])}, since each takes two or more solves. Ask for more "
            f"with EZMPEC(ranges={[*sought[:1], str(names[left_out][0])]!r}), or for all with ranges=True."
        )
    notes = notes or ["The minimiser is a single point, so the rule decided nothing."]
    return [*notes, "Ranges are not confidence intervals: for those, see conf_int()."]
