"""A program's expressions outside its atoms. CasADi differentiates them, with the atoms' outputs as symbols."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from itertools import combinations_with_replacement

import casadi as ca
import numpy as np

from mpecdemand.algebra.sparse import Matrix
from mpecdemand.runtime.arrays import Array


class Outer:
    """One vector expression. It reads the current value of each symbol, by name, from the shared `values`.

    Derivatives are taken for one pair of symbols at a time. Each such block is thin or nearly diagonal, which
    CasADi differentiates quickly. The whole matrix, with both dense rows and dense columns, would be slow.
    """

    def __init__(self, expression: ca.MX, values: Mapping[str, Array], constants: Collection[str]) -> None:
        self.expression, self.size = expression, expression.numel()
        self._values, self._constants = values, constants
        self.symbols = {s.name(): s for s in ca.symvar(expression) if s.name() not in constants and s.numel()}
        self.weights = np.zeros(self.size)
        self._weights = ca.MX.sym("weights", self.size)
        self.value = self._evaluator(expression)

    @cached_property
    def partials(self) -> dict[str, Matrix]:
        """The Jacobian in each symbol."""
        if self.expression.is_symbolic():
            return {name: Matrix.diagonal(np.ones(self.size)) for name in self.symbols}
        return {name: self._matrix(ca.jacobian(self.expression, symbol)) for name, symbol in self.symbols.items()}

    def half_hessians(self) -> list[tuple[str, str, Matrix]]:
        """Return blocks that, added to their transposes, give the Hessian of `weights` times the expression."""
        curved = [name for name, partial in self.partials.items() if not partial.is_constant]
        weighted = ca.dot(self._weights, self.expression)
        gradients = {name: ca.gradient(weighted, self.symbols[name]) for name in curved}
        blocks = [
            (a, b, self._matrix(ca.jacobian(gradients[a], self.symbols[b])).scaled(0.5 if a == b else 1))
            for a, b in combinations_with_replacement(curved, 2)
        ]
        return [block for block in blocks if len(block[2].rows)]

    def _matrix(self, derivative: ca.MX) -> Matrix:
        rows, columns = (np.array(index, int) for index in derivative.sparsity().get_triplet())
        evaluate = self._evaluator(derivative)
        varies = any(self._is_weights(s) or s.name() in self.symbols for s in ca.symvar(derivative))
        return Matrix(derivative.shape, rows, columns, evaluate if varies and len(rows) else evaluate())

    def _is_weights(self, symbol: ca.MX) -> bool:
        return hash(symbol) == hash(self._weights)

    def _evaluator(self, expression: ca.MX) -> Callable[[], Array]:
        """Compile an expression's non-zeros into a function that passes memory to CasADi without conversion."""
        size = expression.nnz()
        if not size:
            return lambda: np.empty(0)
        symbols = ca.symvar(expression)
        names = [None if self._is_weights(symbol) else symbol.name() for symbol in symbols]
        if expression.is_symbolic() and names[0] is not None:
            return lambda: self._values[str(names[0])]
        buffer, run = ca.Function("outer", symbols, [expression]).buffer()

        def evaluate() -> Array:
            result = np.empty(size)
            arguments = [np.ascontiguousarray(self.weights if name is None else self._values[name]) for name in names]
            for position, argument in enumerate(arguments):
                buffer.set_arg(position, argument.data)
            buffer.set_res(0, result.data)
            run()
            return result

        return evaluate
