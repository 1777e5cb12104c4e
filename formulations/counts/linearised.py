"""How each row's sales move a statistic, once the constraints and the first stage have responded.

The constraints determine every variable other than beta and theta. So, to first order, a statistic is a sum over rows
of independent terms, plus a multiple of the error in beta and theta. One adjoint solve gives both.
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.formulations.counts.atom import MEAN, VARIANCE
from mpecdemand.formulations.counts.equations import Equations
from mpecdemand.formulations.counts.jets import Jet
from mpecdemand.formulations.counts.problem import Problem
from mpecdemand.formulations.counts.program import tau
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Response:
    """The first-order behaviour of some statistics, with one column for each.

    Attributes:
        by_row: Each row's term, the first stage's included.
        by_parameter: The derivatives in beta and theta.
        by_utility: The derivatives in each row's X beta.
        by_residual: The weight on each row's residual of the mean.
    """

    by_row: Array
    by_parameter: Array
    by_utility: Array
    by_residual: Array

    def at_estimate(self, parameter_errors: Array) -> Array:
        """Return `by_row` when beta and theta are estimated too, given each row's term in their errors."""
        return np.asarray(self.by_row + parameter_errors @ self.by_parameter)


class Linearised:
    """The program at a solution, with each row's `a` and `log_spread`, and its share and residuals as `by_row`."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self.problem, rows = problem, problem.rows
        self.tau = float(np.mean(tau(problem.model, solution["theta"])))
        self._control = problem.controls @ solution["lambda"]
        self._equations = equations = Equations(problem, problem.model, solution.arrays)
        inputs = equations.inputs(equations.start)
        self.a, self.log_spread = rows.inputs(inputs)
        self._rescaling = rows.rescaling(Jet.of_y(self.log_spread), Jet.exp)
        self.by_row = problem.atom.by_row(inputs)
        self._tangent = equations.tangent(equations.start, self.by_row)

    def without_corrections(self) -> "Linearised":
        """Return the same point without the variance's corrections for small samples, so that its mean is zero."""
        rows, (share, of_mean, of_variance), other = self.problem.rows, self.by_row, copy.copy(self)
        floor = rows.floor(Jet.of_y(self.log_spread), Jet.exp)
        other.by_row = [share, of_mean, of_variance - self._rescaling * floor + of_mean.x * rows.leverage]
        other._tangent = self._equations.tangent(self._equations.start, other.by_row)
        return other

    @property
    def curvatures(self) -> tuple[Array, Array]:
        """With L the chance of a row's sales as a function of a, these are L'' / L and -(log L)''."""
        unit = np.exp(2 * self.log_spread) * self._rescaling.value
        return self.by_row[VARIANCE].value / unit, -self.by_row[MEAN].x / unit

    @cached_property
    def effect_variances(self) -> Array:
        """Roughly the sampling variance of the fixed effects in each row's a."""
        information, total = self.curvatures[1], np.zeros(len(self.a))
        for codes in self.problem.model.effects.codes:
            total += 1 / np.bincount(codes, information)[codes]
        return total

    def moments(self) -> Response:
        """Return the response of the weighted moments."""
        tangent, at = self._tangent, self._equations.moments
        # The constraints are g less the moments.
        return self._response(-tangent.jacobian[at].toarray().T, -tangent.by_sums[at].toarray().T)

    def variables(self, *names: str) -> Response:
        """Return the response of these blocks of variables."""
        wanted = self._equations.columns(*names)
        gradient = np.zeros((len(self._equations.start), len(wanted)))
        gradient[wanted, np.arange(len(wanted))] = 1
        return self._response(gradient)

    def sums(self, by_row: Array, by_a: Array, by_log_spread: Array) -> Response:
        """Return the response of the sums of these columns, given their derivatives in each row's a and log s."""
        rows = self.problem.rows
        gradient = self._tangent.of_inputs.T @ np.vstack([rows.rate.sums(by_a), rows.spread.sums(by_log_spread)])
        return self._response(gradient, 0.0, by_row, by_a)

    def expected_covariance(self, response: Response) -> Array:
        """Return the covariance that the model itself implies, which is far less noisy than the robust one."""
        # The variance of an expected shock is s^2 times minus its derivative in a.
        variances = -self.by_row[MEAN].x * np.exp(2 * self.log_spread) * self._rescaling.value
        own = response.by_residual.T @ (variances[:, None] * response.by_residual)
        first_stage = self._first_stage(response.by_utility)
        return np.asarray(own + np.mean(self._control**2) * first_stage.T @ first_stage)

    def _response(
        self, gradient: Array, by_sums: Array | float = 0.0, by_row: Array | float = 0.0, by_a: Array | float = 0.0
    ) -> Response:
        """`gradient` is in the variables, and `by_sums` in the atom's outputs. The rest is a direct part."""
        tangent, jets = self._tangent, self.by_row
        multipliers = tangent.multipliers(gradient)
        gradient = gradient + tangent.jacobian.T @ multipliers
        weights = self.problem.atom.on_rows(by_sums + tangent.by_sums.T @ multipliers)
        # The expected shares only define c. Its noise is already in the residuals.
        by_row = by_row + sum(weights[kind] * jets[kind].value[:, None] for kind in (MEAN, VARIANCE))
        by_a = by_a + sum(on_rows * jet.x[:, None] for on_rows, jet in zip(weights, jets, strict=True))
        by_utility = np.asarray(by_a) / self.tau
        by_row = by_row - self._first_stage(by_utility) * self._control[:, None]
        return Response(by_row, gradient[self._equations.columns("beta", "theta")], by_utility, weights[MEAN].copy())

    def _first_stage(self, by_utility: Array) -> Array:
        """An error in the first stage moves utility by its projection on the instruments. Effects absorb the rest."""
        basis = self.problem.model.instrument_basis
        return np.asarray(basis @ (basis.T @ by_utility))
