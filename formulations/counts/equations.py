"""The program's constraints as a system that, given beta and theta, determines every other variable."""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from mpecdemand.algebra.compiler import NLP
from mpecdemand.errors import SolveError
from mpecdemand.formulations.counts.jets import Jet
from mpecdemand.formulations.counts.problem import Problem
from mpecdemand.formulations.counts.program import constrain, unknowns
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array, stacked

# Three or more sets of fixed effects can be collinear. This picks one of the solutions, which all move the rows alike.
RIDGE = 1e-11
# The factorisation keeps its order unless a pivot is below this part of its column.
LEAST_PIVOT = 1e-6


class Equations:
    """The program with the atom's outputs as variables, so that the compiler gives every other link of the chain rule.

    A point is a vector like `start`, in the program's own units.

    Attributes:
        moments: The positions of the constraints that define g.
        binding: Those of the others.
        determined: The positions of the variables that the binding constraints determine.
    """

    def __init__(self, problem: Problem, model: Model, start: Mapping[str, Array]) -> None:
        self.problem = problem
        program, inputs = unknowns(problem, model, start)
        sums = {name: program.variables(name, weights.width) for name, (_, weights) in problem.sums.items()}
        constrain(program, problem, model, sums, start)
        program.constrain("inputs", ca.vertcat(*inputs), equals=0)
        self._nlp = nlp = NLP(program.start_at(start))
        self.start = nlp.start * nlp.scale
        self._rows = {name: np.arange(nlp.m)[at] for name, at in nlp.constraint_slices.items()}
        self.moments, self._inputs = self._rows["moments"], self._rows["inputs"]
        self.binding, self.determined = self._paired()

    def columns(self, *names: str) -> Array:
        """Return the positions of these blocks of variables."""
        return stacked([np.arange(self._nlp.n)[self._nlp.variable_slices[name]] for name in names], int)

    def by_name(self, point: Array, multipliers: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return a point and the constraints' multipliers under the names of their blocks."""
        values = {name: point[at] for name, at in self._nlp.variable_slices.items()}
        return values, {name: multipliers[at] for name, at in self._rows.items()}

    def inputs(self, point: Array) -> Array:
        """Return the atom's inputs."""
        return self._nlp.constraints(point / self._nlp.scale)[self._inputs]

    def residuals(self, point: Array) -> Array:
        """Return how far each constraint is from holding."""
        return np.asarray(self._nlp.constraints(self._with_sums(point)) - self._nlp.constraint_lower)

    def tangent(self, point: Array, by_row: list[Jet] | None = None) -> "Tangent":
        """Differentiate the constraints, with `by_row` in place of what the atom sums if it is given."""
        nlp, atom = self._nlp, self.problem.atom
        direct = sparse.csr_array((nlp.jacobian(self._with_sums(point)), nlp.jacobian_pattern), (nlp.m, nlp.n))
        direct = direct @ sparse.diags_array(1 / nlp.scale)
        of_inputs, by_sums = direct[self._inputs], direct[:, self.columns(*self.problem.sums)]
        values = atom.jacobian_of(by_row or atom.by_row(self.inputs(point)))
        jacobian = direct + by_sums @ sparse.csr_array((values, atom.jacobian_pattern())) @ of_inputs
        square = jacobian[self.binding][:, self.determined]
        if len(self.problem.model.effects.names) > 2:
            square -= sparse.diags_array(RIDGE * np.isin(self.determined, self.columns("effects")))
        try:
            factor = splu(sparse.csc_array(square), permc_spec="NATURAL", diag_pivot_thresh=LEAST_PIVOT)
        except RuntimeError as error:
            raise SolveError(
                "CountGMM's equations do not determine the fixed effects and the variance of the shock here. Use "
                "coarser effects, or a shorter `variance` formula."
            ) from error
        return Tangent(self, jacobian, by_sums, of_inputs, factor)

    def _paired(self) -> tuple[Array, Array]:
        """Pair each binding constraint with its own variable, in an order that keeps their factorisation sparse.

        Each market's variables come first, then the effects from the rarest on, and then what enters every row.
        """
        of_shares: str = next(name for name in ("delta", "log_s0", "c") if name in self._nlp.variable_slices)
        own = {"offsets": "c", "shares": of_shares}
        own |= {"nest_inclusive_values": "nest_inclusive", "inclusive_values": "inclusive"}
        local = [name for name in own if name in self._rows]
        sizes = np.append(np.full(len(self.problem.control_names), np.inf), self.problem.model.effects.dummies.sum(0))
        order, controls = np.argsort(sizes, kind="stable"), self._rows.get("controls", np.empty(0, int))
        rows = [*(self._rows[name] for name in local), controls[order], self._rows["variance"]]
        columns = [
            self.columns(*(own[name] for name in local)),
            self.columns("lambda", "effects")[order],
            self.columns("gamma"),
        ]
        return stacked(rows, int), stacked(columns, int)

    def _with_sums(self, point: Array) -> Array:
        """Return the compiled program's x, with the atom's outputs at their values."""
        point = point.copy()
        point[self.columns(*self.problem.sums)] = self.problem.atom.value(self.inputs(point))
        return np.asarray(point / self._nlp.scale)


@dataclass(frozen=True)
class Tangent:
    """The derivatives of the constraints in the variables and in the atom's outputs, and those of its inputs."""

    equations: Equations
    jacobian: sparse.csr_array
    by_sums: sparse.csr_array
    of_inputs: sparse.csr_array
    factor: SuperLU

    def multipliers(self, gradient: Array) -> Array:
        """Return the multipliers of the binding constraints that cancel a gradient in the determined variables."""
        multipliers = np.zeros((self.jacobian.shape[0], *gradient.shape[1:]))
        multipliers[self.equations.binding] = -self.factor.solve(gradient[self.equations.determined], "T")
        return multipliers

    def offsetting(self, residuals: Array) -> Array:
        """Return the change in the determined variables that cancels these residuals of the binding constraints."""
        change = np.zeros((self.jacobian.shape[1], *residuals.shape[1:]))
        change[self.equations.determined] = -self.factor.solve(residuals[self.equations.binding])
        return change
