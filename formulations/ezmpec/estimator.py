"""The estimator: one minimiser by a stated rule, and how much that rule decided."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from mpecdemand.errors import listing, require_choice, require_probability
from mpecdemand.formulations.common import gmm
from mpecdemand.formulations.common.bands import share_bands
from mpecdemand.formulations.common.base import Formulation, check_solution, require_enough_moments, require_model
from mpecdemand.formulations.common.projection import theta_limit_notes
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.common.starts import best_solution
from mpecdemand.formulations.common.zeros import laplace_shares
from mpecdemand.formulations.ezmpec.program import declare
from mpecdemand.formulations.ezmpec.ranges import Minimisers, as_reported, at_trial_value, minimisers_region
from mpecdemand.formulations.ezmpec.recession import refuse_separation
from mpecdemand.formulations.ezmpec.result import EZResult
from mpecdemand.formulations.ezmpec.selection import selecting, shock_spread
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.results.ends import Side, intervals_of, solves_of, table_of
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True, kw_only=True)
class EZMPEC(Formulation):
    """Minimise the GMM objective, holding each choice probability in a confidence band around its observed share.

    Use it when sales are counts from a known number of consumers, and some are zero. The minimiser is usually a set:
    `fit` returns a `Result` whose estimate is its likeliest point, and whose `ranges()` gives its extent. There are no
    standard errors: `conf_int()` inverts a test instead.

    Args:
        bounds: "binomial" for exact bands, which need counts, or "hoeffding" for wider ones.
        alpha: The chance that some choice probability, in any market, lies outside its band.
        ranges: Whether to find each parameter's range over the minimisers, at two or more solves a parameter.
    """

    bounds: str = "binomial"
    alpha: float = 0.1
    ranges: bool = True
    inclusive_values: bool | None = None

    citation: ClassVar[str] = "Lieber and Wiemann (2025), Demand estimation with finitely many consumers."

    def __post_init__(self) -> None:
        require_choice("bounds", self.bounds, ["binomial", "hoeffding"])
        require_probability("alpha", self.alpha)
        require_choice("ranges", self.ranges, [True, False])

    def build(self, model: Model) -> Program:
        """Return the paper's program, without the rule that chooses among its minimisers."""
        require_model(model)
        bands = share_bands(model.data, self.bounds, self.alpha)
        require_enough_moments(model)
        return declare(model, bands)

    def programs(self, model: Model) -> list[Program]:
        """Return the paper's program with the rule that selects a minimiser, and then the programs of the ranges."""
        self.build(model)
        bands, spread = share_bands(model.data, self.bounds, self.alpha), shock_spread(model)
        first = selecting(model, bands, spread)
        if not (self.ranges and model.parameters.free.any()):
            return [first]
        start = {name: block.start for name, block in first.variable_blocks.items()}
        name = model.parameters.names[int(np.argmax(model.parameters.free))]
        region = minimisers_region(model, bands, spread, start)
        trial = at_trial_value(model, bands, spread, name, region.value(name, start))
        return [first, region.program(name, Side.UPPER, start), trial]

    def estimate(self, model: Model, search: Search) -> EZResult:
        """Select a minimiser, and find the ranges of the parameters over all of them."""
        bands = share_bands(model.data, self.bounds, self.alpha)
        require_enough_moments(model)
        refuse_separation(model)
        spread = shock_spread(model)
        build, fits_badly = partial(selecting, bands=bands, spread=spread), partial(gmm.fits_badly, model)
        best = best_solution(search, build, model, fits_badly=fits_badly, shares=laplace_shares(model.data))
        point, ends = best.solution, None
        if self.ranges and point.converged:
            ends = Minimisers(model, bands, spread, as_reported(model, point)).ends(search)
        ranges = None if ends is None else intervals_of(ends, model.parameters.names)
        rule = f"the minimiser that maximises the log-likelihood of the sales less sum(xi^2) / (2 x {spread:.3g}^2)"
        check = check_solution(model, point)
        notes = [*best.notes, *_verdict(model, ranges), *theta_limit_notes(model, ends or {}), *check.notes]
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
            solves=tuple(dict.fromkeys([point.evidence, *solves_of(ends or {})])),
            _ranges=ranges,
            _end_table=None if ends is None else table_of(ranges=ends),
            _optima=best.optima,
        )


def _verdict(model: Model, ranges: Array | None) -> list[str]:
    """Say how much the rule decided, and how much the paper's program."""
    if ranges is None:
        return ["Other parameters usually attain the same objective, and their range was not computed."]
    names, widths = np.array(model.parameters.names), np.diff(ranges)[:, 0] / model.parameters.scale
    undecided, failed = np.isinf(ranges).all(axis=1), np.isnan(ranges).any(axis=1)
    notes = []
    if undecided.any():
        notes.append(f"The rule alone chose {listing(names[undecided], 12)}: every value attains the same objective.")
    if (wide := (widths > 1e-3) & ~undecided).any():
        notes.append(f"The rule chose {listing(names[wide], 12)} from the range shown, all of which fits as well.")
    if failed.any():
        notes.append(f"The search for an end of the range failed for {listing(names[failed], 12)}, so it is unknown.")
    notes = notes or ["The minimiser is a single point, so the rule decided nothing."]
    return [*notes, "Ranges are not confidence intervals: for those, see conf_int()."]
