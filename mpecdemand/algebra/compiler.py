"""Compile a program into a nonlinear program with exact sparse derivatives.

With y = A(u) for each atom, and D the derivative of each symbol in the variables x, the chain rule gives

    Jacobian = sum over symbols of (dg / dsymbol) D,        D_y = A' D_u,
    Hessian  = D' (outer Hessian) D + sum over atoms of D_u' (sum_k dL/dy_k A_k'') D_u.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from mpecdemand.algebra.outer import Outer
from mpecdemand.algebra.program import Block, Call, Program
from mpecdemand.algebra.sparse import Matrix, stack, total
from mpecdemand.errors import InputError
from mpecdemand.runtime.arrays import Array, stacked


class NLP:
    """A compiled program, as `Solver.iterate` receives it: minimise f(x) subject to bounds on x and on g(x).

    x is the program's variables, block after block, divided by their scales. f is its objective divided by its
    `objective_scale`, and g is its constraints, unscaled. All vectors are flat arrays. Where a function is not defined
    its value is NaN or infinite, and the solver should try a shorter step.

    A pattern is a pair of integer arrays, `(rows, columns)`, sorted by column and then by row. So the Jacobian is
    `scipy.sparse.csc_array((nlp.jacobian(x), nlp.jacobian_pattern), (nlp.m, nlp.n))`.

    Attributes:
        n (int): The number of variables.
        m (int): The number of constraints, which can be zero.
        start (Array): The starting point, of length n, within the bounds.
        lower (Array): The n lower bounds of x, with -inf for none.
        upper (Array): The n upper bounds of x, with inf for none. A fixed variable has equal bounds.
        constraint_lower (Array): The m lower bounds of g, with -inf for none.
        constraint_upper (Array): The m upper bounds of g, with inf for none. An equation has equal bounds.
        scale (Array): `x * scale` is the variables in the program's own units.
        variable_slices (dict): Each block's slice of x, by name.
        constraint_slices (dict): Each block's slice of g, by name.
        program (Program): The program that was compiled.
        evaluations (Counter): How often "objective", "gradient" and each other function has been called.
        seconds (float): The time spent in those calls.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        variables, constraints = program.variable_blocks.values(), program.constraint_blocks.values()
        self.variable_slices, self.constraint_slices = _slices(variables), _slices(constraints)
        self.scale = stacked([block.scale for block in variables])
        self.lower = stacked([block.lower for block in variables]) / self.scale
        self.upper = stacked([block.upper for block in variables]) / self.scale
        self.start = np.clip(stacked([block.start for block in variables]) / self.scale, self.lower, self.upper)
        self.constraint_lower = stacked([block.lower for block in constraints])
        self.constraint_upper = stacked([block.upper for block in constraints])
        self.n, self.m = len(self.start), len(self.constraint_lower)
        self.evaluations: Counter[str] = Counter()
        self.seconds = 0.0

        self._x: Array | None = None
        self._values: dict[str, Array] = dict(program.constants)
        self._objective = self._outer(program.objective / program.objective_scale)
        self._constraints = [self._outer(block.expression) for block in constraints]
        self._all_steps = [_Step(call, [self._outer(value) for value in call.inputs]) for call in program.calls]
        self._steps = self._needed([self._objective, *self._constraints])
        self.calls = [step.call for step in self._steps]
        self._step_of = {name: step for step in self._steps for name in step.outputs}
        self._derivatives = {
            name: Matrix.diagonal(self.scale[at], self.n, at.start) for name, at in self.variable_slices.items()
        }
        self._varying_steps = self._varying()

    @property
    def jacobian_pattern(self) -> tuple[Array, Array]:
        """The rows and columns at which the m x n Jacobian of g can be non-zero."""
        return self._jacobian.rows, self._jacobian.columns

    @property
    def hessian_pattern(self) -> tuple[Array, Array]:
        """The rows and columns at which the Lagrangian's n x n Hessian can be non-zero: its upper triangle only."""
        return self._hessian.rows, self._hessian.columns

    def objective(self, x: Array) -> float:
        """Return f(x)."""
        with self._at(x, "objective"):
            return float(self._objective.value()[0])

    def constraints(self, x: Array) -> Array:
        """Return g(x), of length m."""
        with self._at(x, "constraints"):
            return stacked([outer.value() for outer in self._constraints])

    def gradient(self, x: Array, multipliers: Array | None = None) -> Array:
        """Return the gradient of f, of length n. Given m `multipliers`, return that of f + multipliers'g."""
        with self._at(x, "gradient"):
            adjoints = self._propagate_back(1.0, multipliers, to_variables=True)
            return stacked([adjoints[name] for name in self.variable_slices]) * self.scale

    def jacobian(self, x: Array) -> Array:
        """Return the Jacobian of g, as one value for each entry of `jacobian_pattern`."""
        with self._at(x, "jacobian"):
            return self._jacobian.values()

    def hessian(self, x: Array, sigma: float, multipliers: Array) -> Array:
        """Return the Hessian of sigma f + multipliers'g, as one value for each entry of `hessian_pattern`."""
        with self._at(x, "hessian"):
            self._propagate_back(sigma, multipliers, to_variables=False)
            return self._hessian.values()

    def named_values(self, x: Array) -> dict[str, Array]:
        """Return the program's variables and definitions, in its own units."""
        definitions = {name: self._outer(expression) for name, (expression, _) in self.program.definitions.items()}
        with self._at(x, "definitions"):
            for step in self._needed(definitions.values()):
                step.evaluate(self._values)
            variables = {name: self._values[name].copy() for name in self.variable_slices}
            return variables | {name: outer.value().copy() for name, outer in definitions.items()}

    def _outer(self, expression: ca.MX) -> Outer:
        return Outer(expression, self._values, self.program.constants)

    def _needed(self, outers: Iterable[Outer]) -> list["_Step"]:
        """Return the atoms that these expressions depend on, in the order of evaluation."""
        wanted, needed = {name for outer in outers for name in outer.symbols}, []
        for step in reversed(self._all_steps):
            if wanted & step.outputs.keys():
                needed.append(step)
                wanted.update(*(outer.symbols for outer in step.inputs))
        return needed[::-1]

    def _varying(self) -> list["_Step"]:
        """Return the atoms that depend on the variables. Others, such as the logit's inverse, have no derivative."""
        moving, steps = set(self.variable_slices), []
        for step in self._steps:
            if any(moving & outer.symbols.keys() for outer in step.inputs):
                steps.append(step)
                moving.update(step.outputs)
            else:
                self._derivatives |= {
                    name: total((at.stop - at.start, self.n), []) for name, at in step.outputs.items()
                }
        return steps

    @contextmanager
    def _at(self, x: Array, purpose: str) -> Iterator[None]:
        """Evaluate the atoms at x, unless x is the last point, and count the call and its time."""
        began = time.perf_counter()
        self.evaluations[purpose] += 1
        with np.errstate(all="ignore"):
            if self._x is None or not np.array_equal(x, self._x):
                if len(x) != self.n:
                    raise InputError(f"The program has {self.n} variables, not {len(x)}.")
                self._x = None
                unscaled = x * self.scale
                self._values.update({name: unscaled[at] for name, at in self.variable_slices.items()})
                for step in self._steps:
                    step.evaluate(self._values)
                self._x = np.array(x)
            yield
        self.seconds += time.perf_counter() - began

    def _propagate_back(self, sigma: float, multipliers: Array | None, to_variables: bool) -> dict[str, Array]:
        """Give every expression and atom its weight in the Lagrangian, and return each symbol's."""
        adjoints = {name: np.zeros(len(values)) for name, values in self._values.items()}

        def push(outer: Outer, weights: Array) -> None:
            outer.weights = weights
            if weights.any():
                for name, partial in outer.partials.items():
                    adjoints[name] += partial.left_product(weights)

        push(self._objective, np.array([sigma], float))
        for outer, at in zip(self._constraints, self.constraint_slices.values(), strict=True):
            push(outer, np.zeros(outer.size) if multipliers is None else multipliers[at])
        for step in reversed(self._varying_steps):
            step.weights = stacked([adjoints[name] for name in step.outputs])
            matters = step.weights.any() and (to_variables or step.has_nonlinear_inputs(self._step_of))
            weights = step.jacobian.left_product(step.weights) if matters else np.zeros(len(step.u))
            for outer, part in zip(step.inputs, np.split(weights, np.cumsum(step.atom.input_sizes)[:-1]), strict=True):
                push(outer, part)
        return adjoints

    def _derivative(self, outer: Outer) -> Matrix:
        """Return the derivative of an expression in x."""
        terms = [partial @ self._symbol_derivative(name) for name, partial in outer.partials.items()]
        return total((outer.size, self.n), terms)

    def _input_derivative(self, step: "_Step") -> Matrix:
        return stack(self.n, [self._derivative(outer) for outer in step.inputs])

    def _symbol_derivative(self, name: str) -> Matrix:
        if name not in self._derivatives:
            step = self._step_of[name]
            at = step.outputs[name]
            derivative = step.jacobian.row_slice(at.start, at.stop) @ self._input_derivative(step)
            self._derivatives[name] = step.cached(derivative)
        return self._derivatives[name]

    @cached_property
    def _jacobian(self) -> Matrix:
        return stack(self.n, [self._derivative(outer) for outer in self._constraints]).compressed()

    @cached_property
    def _hessian(self) -> Matrix:
        outers = [
            self._objective,
            *self._constraints,
            *(outer for step in self._varying_steps for outer in step.inputs),
        ]
        halves = [
            self._symbol_derivative(a).T @ (block @ self._symbol_derivative(b))
            for outer in outers
            for a, b, block in outer.half_hessians()
        ]
        for step in self._varying_steps:
            if not step.atom.is_affine:
                inner = self._input_derivative(step)
                halves.append(inner.T @ (step.half_hessian() @ inner))
        half = total((self.n, self.n), halves)
        rows, columns = np.minimum(half.rows, half.columns), np.maximum(half.rows, half.columns)
        return replace(half, rows=rows, columns=columns).scaled(1.0 + (rows == columns)).compressed()


class _Step:
    """An atom inside a compiled program, at the current point."""

    def __init__(self, call: Call, inputs: list[Outer]) -> None:
        self.call, self.atom, self.inputs = call, call.atom, inputs
        edges = np.cumsum([0, *call.atom.output_sizes]).tolist()
        self.outputs = {symbol.name(): slice(*edges[i : i + 2]) for i, symbol in enumerate(call.outputs)}
        self.u, self.weights = np.zeros(sum(call.atom.input_sizes)), np.zeros(edges[-1])
        self._cache: dict[Callable[[], Array], Array] = {}

    def evaluate(self, values: dict[str, Array]) -> None:
        self._cache.clear()
        self.u = stacked([outer.value() for outer in self.inputs])
        y = self.atom.value(self.u)
        values.update({name: y[at] for name, at in self.outputs.items()})

    def has_nonlinear_inputs(self, atom_outputs: Iterable[str]) -> bool:
        """Whether an input is nonlinear or comes from another atom, so that the Hessian needs the inputs' weights."""
        partials = [item for outer in self.inputs for item in outer.partials.items()]
        return any(name in atom_outputs or not partial.is_constant for name, partial in partials)

    def cached(self, matrix: Matrix) -> Matrix:
        """Return the matrix, computed at most once for each point."""
        compute = matrix.source
        if not callable(compute):
            return matrix

        def cached_values() -> Array:
            if compute not in self._cache:
                self._cache[compute] = compute()
            return self._cache[compute]

        return replace(matrix, source=cached_values)

    @cached_property
    def jacobian(self) -> Matrix:
        source = self.atom.jacobian(self.u) if self.atom.is_affine else lambda: self.atom.jacobian(self.u)
        return self.cached(Matrix((len(self.weights), len(self.u)), *self.atom.jacobian_pattern(), source))

    def half_hessian(self) -> Matrix:
        rows, columns = self.atom.hessian_pattern()
        whole = Matrix((len(self.u), len(self.u)), rows, columns, lambda: self.atom.hessian(self.u, self.weights))
        return whole.scaled(np.where(rows == columns, 0.5, 1))


def _slices(blocks: Iterable[Block]) -> dict[str, slice]:
    slices, start = {}, 0
    for block in blocks:
        slices[block.name] = slice(start, start + len(block.labels))
        start += len(block.labels)
    return slices
