"""How each row's sales move a statistic, once the constraints and the first stage have responded.

The constraints determine every variable other than beta and theta. So, to first order, a statistic is a sum over rows
of independent terms, plus a multiple of the error in beta and theta. One adjoint solve gives both.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.solution import Solution
from mpecdemand.formulations.counts.atom import MEAN, VARIANCE
from mpecdemand.formulations.counts.problem import Problem
from mpecdemand.formulations.counts.program import constrain, tau, unknowns
from mpecdemand.runtime.arrays import Array, stacked

# Three or more sets of fixed effects can be collinear. This picks one of the solutions, which all move the rows alike.
RIDGE = 1e-11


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
    """The program's equations at a solution. `inputs` are the atom's, and `by_row` is what it sums there."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self.problem, model, atom = problem, problem.model, problem.atom
        self.tau = float(np.mean(tau(model, solution["theta"])))
        self.inputs = stacked([solution["b"], solution["gamma" if model.nest_of is None else "log_sd"]])
        self.by_row = atom.by_row(self.inputs)
        self._control = problem.controls @ solution["lambda"]

        # With the atom's outputs as variables, the compiler gives every other link of the chain rule.
        program, inputs = unknowns(problem, model, solution.arrays)
        values = np.split(atom.value(self.inputs), np.cumsum(atom.output_sizes)[:-1])
        sums = {name: program.variables(name, len(at), start=at) for name, at in zip(problem.sums, values, strict=True)}
        constrain(program, problem, model, sums, solution.arrays)
        program.constrain("inputs", ca.vertcat(*inputs), equals=0)
        nlp = NLP(program.start_from(solution))
        self._variables = {name: np.arange(nlp.n)[at] for name, at in nlp.variable_slices.items()}
        equations = {name: np.arange(nlp.m)[at] for name, at in nlp.constraint_slices.items()}
        direct = sparse.csr_array((nlp.jacobian(nlp.start), nlp.jacobian_pattern), (nlp.m, nlp.n))
        direct = direct @ sparse.diags_array(1 / nlp.scale)
        self._of_inputs, self._of_sums = direct[equations.pop("inputs")], direct[:, self._columns(*problem.sums)]
        of_atom = sparse.csr_array((atom.jacobian(self.inputs), atom.jacobian_pattern()))
        self._jacobian = direct + self._of_sums @ of_atom @ self._of_inputs

        self._moments, self._binding = equations.pop("moments"), stacked(list(equations.values()), int)
        self._determined = self._columns(*(self._variables.keys() - {"beta", "theta", "g", *problem.sums}))
        square = self._jacobian[self._binding][:, self._determined]
        if len(model.effects.names) > 2:
            effects = np.searchsorted(self._determined, self._variables["effects"])
            own = np.searchsorted(self._binding, equations["controls"][-len(effects) :])
            square -= sparse.csr_array((np.full(len(own), RIDGE), (own, effects)), square.shape)
        self._factor = splu(sparse.csc_array(square))

    def moments(self) -> Response:
        """Return the response of the weighted moments."""
        # The constraints are g less the moments.
        return self._response(-self._jacobian[self._moments].toarray().T, -self._of_sums[self._moments].toarray().T)

    def variables(self, *names: str) -> Response:
        """Return the response of these blocks of variables."""
        wanted = stacked([self._variables[name] for name in names], int)
        gradient = np.zeros((self._jacobian.shape[1], len(wanted)))
        gradient[wanted, np.arange(len(wanted))] = 1
        return self._response(gradient)

    def sums(self, by_row: Array, by_a: Array, by_log_spread: Array) -> Response:
        """Return the response of the sums of these columns, given their derivatives in each row's a and log s."""
        rows = self.problem.rows
        gradient = self._of_inputs.T @ np.vstack([rows.rate.sums(by_a), rows.spread.sums(by_log_spread)])
        return self._response(gradient, own=(by_row, by_a))

    def _response(
        self, gradient: Array, of_sums: Array | float = 0.0, own: tuple[Array, Array] | None = None
    ) -> Response:
        """`gradient` is in the variables, and `of_sums` in the atom's outputs. `own` is a direct part, as in `sums`."""
        multipliers = np.zeros((self._jacobian.shape[0], gradient.shape[1]))
        multipliers[self._binding] = self._factor.solve(gradient[self._determined], "T")
        gradient = gradient - self._jacobian.T @ multipliers
        weights, jets = self.problem.atom.on_rows(of_sums - self._of_sums.T @ multipliers), self.by_row
        # The expected shares only define c. Its noise is already in the residuals.
        by_row = sum(weights[kind] * jets[kind].value[:, None] for kind in (MEAN, VARIANCE))
        by_a = sum(on_rows * jet.x[:, None] for on_rows, jet in zip(weights, jets, strict=True))
        if own is not None:
            by_row, by_a = by_row + own[0], by_a + own[1]
        by_utility = np.asarray(by_a) / self.tau
        by_row = by_row - self.first_stage(by_utility) * self._control[:, None]
        by_parameter = gradient[stacked([self._variables["beta"], self._variables["theta"]], int)]
        return Response(by_row, by_parameter, by_utility, weights[MEAN].copy())

    def first_stage(self, by_utility: Array) -> Array:
        """An error in the first stage moves utility by its projection on the instruments. Effects absorb the rest."""
        basis = self.problem.model.instrument_basis
        return np.asarray(basis @ (basis.T @ by_utility))

    def expected_covariance(self, response: Response) -> Array:
        """Return the covariance that the model itself implies, which is far less noisy than the robust one."""
        rows, first_stage = self.problem.rows, self.first_stage(response.by_utility)
        variances = -self.by_row[MEAN].x * (np.exp(2 * rows.inputs(self.inputs)[1]) + 1 / rows.sales.mean())
        own = response.by_residual.T @ (variances[:, None] * response.by_residual)
        return np.asarray(own + np.mean(self._control**2) * first_stage.T @ first_stage)

    def _columns(self, *names: str) -> Array:
        return np.sort(stacked([self._variables[name] for name in names], int))
