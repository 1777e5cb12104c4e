"""The test of equation 6, and the projections of the parameters that it accepts (theorem 2).

The test errs if a band fails, with probability alpha, or if the statistic at the true shocks exceeds its chi-squared
quantile, with probability tau. So tau + alpha = 1 - level.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri

from mpecdemand.algebra.program import Program
from mpecdemand.algebra.solution import Solution
from mpecdemand.arrays import Array
from mpecdemand.errors import InputError, SolveError, listing, require_choice, require_probability
from mpecdemand.estimation import fit
from mpecdemand.formulations.base import Formulation
from mpecdemand.formulations.ezmpec.bands import Bands, share_bands
from mpecdemand.formulations.ezmpec.program import declare
from mpecdemand.formulations.ezmpec.projections import FAR, NEAR, SIDES, Accepted, require_converged
from mpecdemand.formulations.ezmpec.recession import unbounded_ends
from mpecdemand.model.model import Model
from mpecdemand.model.parameters import named_values
from mpecdemand.results.result import Result
from mpecdemand.results.sets import SetResult
from mpecdemand.search import Best, Search


@dataclass(frozen=True)
class ParameterTest:
    """The outcome of EZ-MPEC's test. The `p_value` includes `alpha`, the chance that a band fails."""

    statistic: float
    df: int
    critical_value: float
    p_value: float
    alpha: float
    rejected: bool


@dataclass(frozen=True, repr=False, eq=False)
class Statistic(Formulation):
    """Equation 6, minimised over the shocks and over every parameter that the model leaves free."""

    first_step: Result
    bands: Bands
    basis: Array
    level: float
    alpha: float

    @classmethod
    def after(cls, first_step: Result, bounds: str, level: float, alpha: float | None) -> "Statistic":
        """Take the weight from a first step, and by default give the bands half of the error."""
        require_probability("level", level)
        alpha = (1 - level) / 2 if alpha is None else alpha
        require_probability("alpha", alpha)
        if alpha >= 1 - level - 1e-12:
            raise InputError(f"alpha={alpha:g} leaves no error for the test at level={level:g}. Lower `alpha`.")
        if not first_step.converged:
            raise SolveError("The estimate did not converge, so its shocks cannot weight the test. Fit again first.")
        bands = share_bands(first_step.model.data, bounds, alpha)
        return cls(first_step, bands, _weighted_instruments(first_step), level, alpha)

    @property
    def df(self) -> int:
        """The number of moments, K."""
        return int(self.basis.shape[1])

    @property
    def critical_value(self) -> float:
        """The chi-squared quantile at 1 - tau."""
        return float(chdtri(self.df, 1 - self.level - self.alpha))

    def build(self, model: Model, box: dict[str, float] = NEAR) -> Program:
        """Return the estimator's program under the test's weight and bands, in a box around its start.

        Without the box, a zero row's delta drifts off along the flat objective until the solve fails.
        """
        program = declare(model, self.bands, self.basis, "EZ-MPEC statistic")
        for name, reach in box.items():
            block = program.variable_blocks[name]
            lower, upper = block.start - reach * block.scale, block.start + reach * block.scale
            lower, upper = np.maximum(lower, block.lower), np.minimum(upper, block.upper)
            program.variable_blocks[name] = replace(block, lower=lower, upper=upper)
        return program

    def estimate(self, model: Model, search: Search) -> Best:
        """Minimise the statistic. A value that the box holds up is good enough to accept, but never to reject."""
        near = search.best(self.build, model)
        if not _is_held(model, require_converged(near.solution, "The test's statistic")):
            return near
        far = search.best(partial(self.build, box=FAR), model)
        best = far if far.solution.converged and far.solution.objective < near.solution.objective else near
        if best.solution.objective > self.critical_value and (best is near or _is_held(model, best.solution)):
            raise SolveError(
                "The test's statistic was still falling where the search stopped, so its outcome is unknown. Bound the "
                "nonlinear parameters with Model(bounds=...), or test a value nearer the estimate."
            )
        return best

    def test(self, values: Mapping[str, float], **options: Any) -> ParameterTest:
        """Test that the named parameters have these values."""
        model = _holding(self.first_step.model, values)
        statistic = fit(model, self, start=self.first_step.params, **options).solution.objective
        p_value = min(float(chdtrc(self.df, statistic)) + self.alpha, 1.0)
        return ParameterTest(
            statistic, self.df, self.critical_value, p_value, self.alpha, statistic > self.critical_value
        )

    def confidence_set(self, parameters: str | Sequence[str] | None, **options: Any) -> SetResult:
        """Project the accepted values on each named parameter."""
        model = self.first_step.model
        names = model.parameters.names if parameters is None else parameters
        if not isinstance(names := [names] if isinstance(names, str) else names, list | tuple) or not names:
            raise InputError(f"`parameters` must be names, such as ['prices'], not {parameters!r}.")
        for name in names:
            require_choice("parameters", name, model.parameters.names)
        projections = Projections(self, tuple(dict.fromkeys(names)))
        return fit(model, projections, start=self.first_step.params, **options)


@dataclass(frozen=True, repr=False, eq=False)
class Projections(Formulation):
    """The least and the greatest value of each named parameter at which the statistic is at most its critical value."""

    statistic: Statistic
    names: tuple[str, ...]

    def build(self, model: Model) -> Program:
        """Return the statistic's program, held to the accepted values. Each end gives it another objective."""
        program = declare(model, self.statistic.bands, self.statistic.basis, "EZ-MPEC projection")
        program.constrain("accepted", program.objective, upper=self.statistic.critical_value)
        return program

    def estimate(self, model: Model, search: Search) -> SetResult:
        """Minimise the statistic from each start, and if it is accepted move outwards to each end."""
        statistic, first_step = self.statistic, self.statistic.first_step
        best = statistic.estimate(model, search)
        least = best.solution
        intervals, notes = np.full((len(self.names), 2), np.nan), list[str]()
        if least.objective <= statistic.critical_value:
            optima = best.optima[best.optima.converged & (best.optima.objective <= statistic.critical_value)]
            thetas = optima[list(model.theta.names)].drop(optima.objective.idxmin()).to_dict("records")
            others = [search.solve(statistic.build(model.starting_at(theta))) for theta in thetas]
            others = [other for other in others if other.converged and other.objective <= statistic.critical_value]
            accepted = Accepted(model, self.build, first_step.solution or least, least)
            intervals, notes = self._intervals(accepted, others, search)
        if failed := int((~best.optima.converged).sum()):
            notes.append(f"{failed} of {len(best.optima)} starts did not converge, and the others gave these ends.")
        test = f"at most {statistic.critical_value:.4g} on {statistic.df} degrees of freedom"
        return SetResult(
            method=f"Confidence set of {first_step.method}",
            citation=first_step.citation,
            model=first_step.model,
            objective=least.objective,
            solves=(least.evidence,),
            notes=tuple(notes),
            details=(
                ("Bands", f"all holding with probability {1 - statistic.alpha:g}"),
                ("Statistic", f"accepted if {test}; its least value is {least.objective:.4g}"),
            ),
            level=statistic.level,
            quantities=self.names,
            _intervals=intervals,
        )

    def _intervals(self, accepted: Accepted, others: list[Solution], search: Search) -> tuple[Array, list[str]]:
        model, names = accepted.model, accepted.model.parameters.names
        ends = np.tile(accepted.values(accepted.inside)[:, None], 2)
        ends[: len(model.beta)] += np.where(unbounded_ends(model, self.statistic.bands), [-np.inf, np.inf], 0)
        positions, is_open = [names.index(name) for name in self.names], np.isfinite(ends)
        wanted = [(p, side) for p in positions for side in (0, 1) if model.parameters.free[p] and is_open[p, side]]
        for end, value in accepted.ends(wanted, others, search).items():
            ends[end] = value
        if not (endless := [f"{names[p]} ({SIDES[side]})" for p, side in wanted if np.isinf(ends[p, side])]):
            return ends[positions], []
        note = f"These ends were still moving where the search stopped, and are given as infinite: {listing(endless)}."
        return ends[positions], [note]


def _weighted_instruments(first_step: Result) -> Array:
    """Return B such that |B'xi|^2 is equation 6, whose weight inverts the sum of Z_t' xi_t xi_t' Z_t."""
    model = first_step.model
    Z, xi = model.instrument_basis, model.xi(first_step._delta, first_step._beta)
    unit_of, units = (model.data.market_of, "markets") if model.cluster_of is None else (model.cluster_of, "clusters")
    by_unit = np.column_stack([np.bincount(unit_of, column) for column in Z.T * xi])
    _, spreads, directions = np.linalg.svd(by_unit, full_matrices=False)
    if len(by_unit) <= Z.shape[1] or spreads[-1] <= 1e-7 * spreads[0]:
        raise InputError(
            f"The covariance of {Z.shape[1]} moments is singular on these {len(by_unit)} {units}, so the test has no "
            f"weight. Use fewer instruments, or more {units}."
        )
    return Z @ directions.T / spreads


def _holding(model: Model, values: Mapping[str, float]) -> Model:
    """Return the model under the null hypothesis."""
    parameters, held = model.parameters, copy.copy(model)
    values = named_values("values", values, parameters.names)
    for name, low, high in zip(parameters.names, parameters.lower, parameters.upper, strict=True):
        if name in values and not low <= values[name] <= high:
            raise InputError(
                f"The model holds '{name}' in [{low:g}, {high:g}], so it cannot be {values[name]:g}. Test another "
                "value, or change Model(bounds=..., fixed=...)."
            )
    limits = {name: (value, value) for name, value in values.items()}
    held.beta, held.theta = model.beta.bounded(limits), model.theta.bounded(limits)
    return held


def _is_held(model: Model, solution: Solution) -> bool:
    """Whether the box, and not a bound of the model, stops the statistic from falling."""
    held = solution.variables("theta").active.to_numpy() & model.theta.free & ~model.theta.at_bound(solution["theta"])
    return bool(held.any() or solution.variables("delta").active.any())
