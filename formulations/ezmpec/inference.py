"""The test of equation 6, and the projections of the parameters that it accepts (theorem 2).

The test errs if a band fails, with probability alpha, or if the statistic at the true shocks exceeds its critical
value, with probability tau. So tau + alpha = 1 - level.

The weight is taken at the shocks under the null, as in Anderson and Rubin's test. The paper takes it at the estimate,
which rejects the truth far too often when the moments are nearly as many as the markets.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.special import betaincc, betainccinv

from mpecdemand.algebra.solution import Solution
from mpecdemand.data.sales import Shares
from mpecdemand.demand.parameters import named_values
from mpecdemand.errors import InputError, SolveError, listing, require_choice, require_probability, warn
from mpecdemand.formulations.common.bands import Bands, share_bands
from mpecdemand.formulations.common.base import Formulation, new_search, run
from mpecdemand.formulations.common.search import Best, Search
from mpecdemand.formulations.ezmpec.program import declare
from mpecdemand.formulations.ezmpec.projections import FAR, NEAR, SIDES, Accepted, require_converged
from mpecdemand.formulations.ezmpec.ranges import FARTHEST, End
from mpecdemand.formulations.ezmpec.recession import unbounded_ends
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.results.result import Result
from mpecdemand.results.sets import SetResult
from mpecdemand.runtime.arrays import Array

# A box between the two of the projections. It usually settles a test, where solves in the widest are slow or fail.
MIDWAY = {"delta": 200.0, "theta": 10.0}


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
    """Equation 6, minimised over the shocks and over every parameter that the model leaves free.

    Attributes:
        shares: The estimate's fitted shares. The shocks under a null are those that give them.
        units: (markets or clusters, rows), marking the rows of each independent observation.
        basis: The instruments. The statistic is the same in any basis, and this one scales the program well.
    """

    first_step: Result
    bands: Bands
    shares: Shares
    units: sparse.csr_array
    basis: Array
    level: float
    alpha: float

    @classmethod
    def after(cls, first_step: Result, bounds: str, level: float, alpha: float | None) -> "Statistic":
        """Take the fitted shares from a first step, and by default give the bands half of the error."""
        require_probability("level", level)
        alpha = (1 - level) / 2 if alpha is None else alpha
        require_probability("alpha", alpha)
        if alpha >= 1 - level - 1e-12:
            raise InputError(f"alpha={alpha:g} leaves no error for the test at level={level:g}. Lower `alpha`.")
        if not first_step.converged:
            raise SolveError("The estimate did not converge, so its shocks cannot weight the test. Fit again first.")
        model = first_step.model
        bands, units = share_bands(model.data, bounds, alpha), _units(model)
        shares = model.demand.shares(first_step._theta, first_step._delta)
        return cls(first_step, bands, shares, units, _weighted_instruments(first_step, units), level, alpha)

    @property
    def df(self) -> int:
        """The number of moments, K."""
        return int(self.basis.shape[1])

    @property
    def critical_value(self) -> float:
        """The quantile at 1 - tau of Hotelling's distribution, which tends to the chi-squared as markets are added.

        The statistic never exceeds the number of markets, as the chi-squared's quantile does when moments are many.
        """
        return float(self.units.shape[0] * betainccinv(*self._beta_shape, 1 - self.level - self.alpha))

    @property
    def _beta_shape(self) -> tuple[float, float]:
        """With T markets of normal moments, the statistic over T has the beta distribution with these parameters."""
        return self.df / 2, (self.units.shape[0] - self.df) / 2

    @property
    def doubts(self) -> list[str]:
        """What to know before taking comfort from a value that is accepted."""
        if 2 * self.df <= self.units.shape[0]:
            return []
        return [
            f"With {self.df} moments on {self.units.shape[0]} markets or clusters, the test rejects very little, true "
            "or false. Use fewer instruments: under half as many as there are markets or clusters."
        ]

    def program(self, model: Model, name: str) -> Program:
        """Return the program whose least value is g'(A'A)^-1 g, where A holds each market's moments under the null.

        That is the least |w|^2 with A'w = g, so no matrix is inverted and the weight moves with the parameters.
        """
        program = declare(model, self.bands, self.basis, name)
        w = program.variables("w", self.units.shape[0])
        weighted = self._null_shocks(program, model) * program.times("U'", self.units.T, w)
        program.constrain("weight", program["g"] - program.times("Z'", self.basis.T, weighted), equals=0)
        program.minimize(ca.sumsqr(w))
        return program

    def build(self, model: Model, box: dict[str, float] = NEAR) -> Program:
        """Return the statistic's program, in a box around its start.

        Without the box, a zero row's delta drifts off along the flat objective until the solve fails.
        """
        program = self.program(model, "EZ-MPEC statistic")
        for name in ("delta", "theta"):
            block, reach = program.variable_blocks[name], box[name]
            lower, upper = block.start - reach * block.scale, block.start + reach * block.scale
            lower, upper = np.maximum(lower, block.lower), np.minimum(upper, block.upper)
            program.variable_blocks[name] = replace(block, lower=lower, upper=upper)
        return program

    def estimate(self, model: Model, search: Search) -> Best:
        """Minimise the statistic. A value that the box holds up rejects only if it has levelled off."""
        best = search.best(self.build, model)
        is_held = _is_held(model, require_converged(best.solution, "The test's statistic"))
        for box in MIDWAY, FAR:
            if not is_held:
                return best
            wider = search.best(partial(self.build, box=box), model)
            if not wider.solution.converged:
                continue
            moved = abs(wider.solution.objective - best.solution.objective)
            if wider.solution.objective < best.solution.objective:
                best, is_held = wider, _is_held(model, wider.solution)
            # Far out it nears its limit as 1 / distance, so what is left to fall is about what it last moved.
            if best.solution.objective - 2 * moved > self.critical_value:
                return best
        if is_held and best.solution.objective > self.critical_value:
            raise SolveError(
                "The test's statistic was still falling where the search stopped, so its outcome is unknown. Bound the "
                "nonlinear parameters with Model(bounds=...), or test a value nearer the estimate."
            )
        return best

    def test(self, values: Mapping[str, float], **options: Any) -> ParameterTest:
        """Test that the named parameters have these values."""
        model = _holding(self.first_step.model, values)
        statistic = run(self, model.starting_at(self.first_step.params), new_search(**options)).solution.objective
        if statistic <= self.critical_value:
            for doubt in self.doubts:
                warn(doubt)
        tail = betaincc(*self._beta_shape, min(statistic / self.units.shape[0], 1))
        p_value = min(float(tail) + self.alpha, 1.0)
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
        return run(projections, model.starting_at(self.first_step.params), new_search(**options))

    def _null_shocks(self, program: Program, model: Model) -> ca.MX:
        """Fixed effects become variables, since absorbing them would fill the Jacobian."""
        if len(model.theta):
            delta = program.inverse_shares(model, program["theta"], self.shares)
        else:
            delta = program.data("fitted_delta", self.first_step._delta)
        xi = delta - program.times("X", model.linear.values, program["beta"])
        if model.effects:
            dummies = model.effects.dummies
            xi = xi - program.times("D", dummies, program.variables("effects", model.effects.labels))
            program.constrain("absorbed", program.times("D'", dummies.T, xi), equals=0)
        return xi


@dataclass(frozen=True, repr=False, eq=False)
class Projections(Formulation):
    """The least and the greatest value of each named parameter at which the statistic is at most its critical value."""

    statistic: Statistic
    names: tuple[str, ...]

    def build(self, model: Model) -> Program:
        """Return the statistic's program, held to the accepted values. Each end gives it another objective."""
        program = self.statistic.program(model, "EZ-MPEC projection")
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
            notes += statistic.doubts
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
        endless = self._endless(model, ~is_open, search) if wanted else ~is_open
        ends = np.where(endless, accepted.limits, ends)
        # Theta's ends are always sought: a wide sigma can admit coefficients that a search from the estimate misses.
        of_theta = [
            (p, side) for p in range(len(model.beta), len(names)) if model.parameters.free[p] for side in (0, 1)
        ]
        is_needed = not all(endless[end] for end in wanted)
        sought = [end for end in dict.fromkeys([*wanted, *of_theta]) if is_needed and not endless[end]]
        for end, value in accepted.ends(sought, others, search).items():
            ends[end] = value
        if not (infinite := [f"{names[p]} ({SIDES[side]})" for p, side in wanted if np.isinf(ends[p, side])]):
            return ends[positions], []
        note = (
            "The test accepts remote values, or the search was still moving where it stopped, so these ends are given "
            f"as infinite: {listing(infinite)}."
        )
        return ends[positions], [note]

    def _endless(self, model: Model, known: Array, search: Search) -> Array:
        """Add to the `known` infinite ends those that weak instruments leave open.

        The shocks' variance grows with the distance from the estimate, so remote values can be accepted beyond a
        stretch of rejected ones, where a search from the estimate would stop.
        """
        endogenous = np.flatnonzero(model.endogenous & model.beta.free)
        probes = [(p, side) for p in endogenous.tolist() for side in (0, 1) if not known[p, side]]
        answers = search.map(partial(self._accepts_remote, model, search.single()), probes, "Remote values")
        endless = known.copy()
        for end, answer in zip(probes, answers, strict=True):
            endless[end] = answer
        remote = (endless & np.isinf(np.column_stack([model.parameters.lower, model.parameters.upper])))[endogenous]
        # Out there the shocks swamp any change in theta, and if both sides are open any change in beta too.
        if remote.any():
            endless[len(model.beta) :] = True
        if remote.all(axis=1).any():
            endless[:] = True
        return endless & model.parameters.free[:, None]

    def _accepts_remote(self, model: Model, search: Search, end: End) -> bool:
        (p, side), beta = end, model.beta
        step = FARTHEST["beta"] * beta.scale[p] * (1 if side else -1)
        value = np.clip(self.statistic.first_step._beta[p] + step, beta.lower[p], beta.upper[p])
        remote = search.solve(self.statistic.build(_holding(model, {beta.names[p]: value})))
        # A value that cannot be tested is not rejected.
        return not remote.converged or remote.objective <= self.statistic.critical_value


def _units(model: Model) -> sparse.csr_array:
    """Mark the rows of each market, or of each cluster."""
    if len(model.clusters) > 1:
        raise InputError(
            "EZ-MPEC's test needs independent markets or clusters, so it cannot take two-way clusters. Cluster by "
            "one column."
        )
    unit_of = model.clusters.codes[0] if model.clusters else model.data.market_of
    return sparse.csr_array((np.ones(len(unit_of)), (unit_of, np.arange(len(unit_of)))))


def _weighted_instruments(first_step: Result, units: sparse.csr_array) -> Array:
    """Return the basis of the instruments in which the moments' covariance at the estimate is the identity."""
    model = first_step.model
    Z, xi = model.instrument_basis, model.xi(first_step._delta, first_step._beta)
    by_unit, kind = units @ (Z * xi[:, None]), "clusters" if model.clusters else "markets"
    _, spreads, directions = np.linalg.svd(by_unit, full_matrices=False)
    if len(by_unit) <= Z.shape[1] or spreads[-1] <= 1e-7 * spreads[0]:
        raise InputError(
            f"The covariance of {Z.shape[1]} moments is singular on these {len(by_unit)} {kind}, so the test has no "
            f"weight. Use fewer instruments, or more {kind}."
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
