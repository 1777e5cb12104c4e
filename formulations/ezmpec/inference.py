"""The test of equation 6, of whether some parameters have given values.

The test errs if a band fails, with probability alpha, or if the statistic at the true shocks exceeds its critical
value, with probability tau. So tau + alpha = 1 - level.

The weight is taken at the shocks under the null, as in Anderson and Rubin's test. The paper takes it at the estimate,
which rejects the truth far too often when the moments are nearly as many as the markets.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.special import betaincc, betainccinv

from mpecdemand.algebra.solution import Solution
from mpecdemand.data.sales import Shares
from mpecdemand.demand.parameters import named_values
from mpecdemand.errors import InputError, SolveError, require_probability, warn
from mpecdemand.formulations.common.bands import Bands, share_bands
from mpecdemand.formulations.common.base import Formulation, new_search, run
from mpecdemand.formulations.common.search import Best, Search
from mpecdemand.formulations.ezmpec.effects import fixed_effects
from mpecdemand.formulations.ezmpec.program import declare, has_inclusive_values
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import COEFFICIENT_LIMIT, THETA_LIMIT
from mpecdemand.results.result import Result
from mpecdemand.runtime.arrays import Array

# Boxes around the estimate, in units of utility. In the wider ones, shares underflow and solves are slow or fail.
NEAR = {"delta": 50.0, "theta": THETA_LIMIT / 2, "beta": 100.0}
FAR = {"delta": 1000.0, "theta": THETA_LIMIT, "beta": COEFFICIENT_LIMIT}
# To reject a value, the statistic must have stopped falling, and that can take a look beyond the usual limit.
WIDER = ({"delta": 200.0, "theta": THETA_LIMIT}, {"delta": 1000.0, "theta": 2 * THETA_LIMIT})
ABOUT = "Lieber and Wiemann (2025), equation 6, with the weight taken at the shocks under the null."
MEANINGS = {
    "w": "a weight for each market or cluster, whose least squared length is the test's statistic",
    "U'": "gives each row the weight of its market or cluster",
    "D'": "the dummies of the fixed effects, transposed",
    "fitted_delta": "the mean utilities at the estimate",
}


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
        """What to know before relying on a value that is accepted."""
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
        program = declare(model, self.bands, has_inclusive_values(self.first_step.solution), self.basis, name, ABOUT)
        program.describe(MEANINGS)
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
            block = program.variable_blocks[name]
            program.restrict(name, block.start - box[name] * block.scale, block.start + box[name] * block.scale)
        return program

    def estimate(self, model: Model, search: Search) -> Best:
        """Minimise the statistic. If the box holds it back, it rejects only once it has levelled off."""
        best = search.best(self.build, model)
        is_held = _is_held(model, require_converged(best.solution, "The test's statistic"))
        for box in WIDER:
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

    def _null_shocks(self, program: Program, model: Model) -> ca.MX:
        """Fixed effects become variables, since absorbing them would fill the Jacobian."""
        if len(model.theta):
            delta = program.inverse_shares(model, program["theta"], self.shares)
        else:
            delta = program.data("fitted_delta", self.first_step._delta)
        xi = delta - program.times("X", model.linear.values, program["beta"])
        if model.effects:
            xi = xi - fixed_effects(program, model)
            program.constrain("absorbed", program.times("D'", model.effects.dummies.T, xi), equals=0)
        return xi


def _units(model: Model) -> sparse.csr_array:
    """Mark the rows of each market, or of each cluster."""
    model.clusters.require_independent("EZ-MPEC's test")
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
    parameters = model.parameters
    values = named_values("values", values, parameters.names)
    for name, low, high in zip(parameters.names, parameters.lower, parameters.upper, strict=True):
        if name in values and not low <= values[name] <= high:
            raise InputError(
                f"The model holds '{name}' in [{low:g}, {high:g}], so it cannot be {values[name]:g}. Test another "
                "value, or change Model(bounds=..., fixed=...)."
            )
    return model.holding(values)


def _is_held(model: Model, solution: Solution) -> bool:
    """Whether the box, and not a bound of the model, stops the statistic from falling."""
    held = solution.variables("theta").active.to_numpy() & model.theta.free & ~model.theta.at_bound(solution["theta"])
    return bool(held.any() or solution.variables("delta").active.any())


def require_converged(solution: Solution, subject: str) -> Solution:
    """Return a solution, or say that `subject` is unknown."""
    if not solution.converged:
        raise SolveError(
            f"{subject} is unknown, since its solve failed ({solution.evidence.reason}). Allow the solver more "
            "iterations, or bound the nonlinear parameters with Model(bounds=...)."
        )
    return solution
