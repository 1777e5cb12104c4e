"""A program: named blocks of variables and constraints, and an objective, all as CasADi expressions."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypeVar

import casadi as ca
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mpecdemand.algebra.atom import Atom, Linear
from mpecdemand.errors import InputError, listing, require_flag, require_type, shown, suggestion
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.latex import for_browser
from mpecdemand.runtime.wrapping import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mpecdemand.algebra.checks import DerivativeCheck
    from mpecdemand.algebra.expansion import Expansion
    from mpecdemand.algebra.solution import Solution

Labels: TypeAlias = int | Sequence[Any] | pd.Index
AnyBlock = TypeVar("AnyBlock", bound="Block")

A_NAME = "one name, such as 'shares'"
AN_EXPRESSION = "numbers or one CasADi vector (join several with casadi.vertcat)"
NO_DERIVATIVES = (
    "casadi.jacobian, gradient, hessian and jtimes give zero for the result of log_shares, inverse_shares, times or "
    "apply, because CasADi does not see its inputs. If you used one, write that derivative out as a formula or an Atom."
)


@dataclass(frozen=True)
class Block:
    """A labelled vector between bounds: variables, or the values of constraints."""

    name: str
    expression: ca.MX
    labels: pd.Index
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Variables(Block):
    """The solver works with `expression / scale`."""

    start: Array
    scale: Array


@dataclass(frozen=True)
class Call:
    """An atom applied to expressions. Its outputs are symbols, which the compiler ties to it by the chain rule."""

    atom: Atom
    inputs: tuple[ca.MX, ...]
    outputs: tuple[ca.MX, ...]
    meanings: tuple[str, ...] = ()


class Program:
    """An optimisation problem that knows no economics. `mpecdemand.Program` adds a model's parameters and shares."""

    def __init__(self, name: str, about: str = "") -> None:
        require_type("about", about, str, "text, such as the equation that the program states")
        self.name, self.about = name, about
        self.meanings: dict[str, str] = {}
        self.variable_blocks: dict[str, Variables] = {}
        self.constraint_blocks: dict[str, Block] = {}
        self.constants: dict[str, Array] = {}
        self.calls: list[Call] = []
        self.definitions: dict[str, tuple[ca.MX, pd.Index]] = {}
        self.objective = ca.MX(0)
        self.objective_scale = 1.0
        self.start_multipliers: Mapping[str, Array] | None = None
        self._symbols: dict[str, ca.MX] = {}
        self._concentrated: dict[str, str] = {}
        self._constant_outputs: set[str] = set()

    def __getitem__(self, name: str) -> ca.MX:
        if name not in self:
            raise InputError(f"The program has no '{name}'. {suggestion(name, [*self.definitions, *self._symbols])}")
        return self.definitions[name][0] if name in self.definitions else self._symbols[name]

    @property
    def most_violation(self) -> float | None:
        """The sum of violations that a solver's step may reach, if the program's atoms limit it."""
        limits = [call.atom.tolerable_violation for call in self.calls if call.atom.tolerable_violation is not None]
        return max(10.0, sum(limits)) if limits else None

    def __copy__(self) -> Self:
        """A copy has its own starts and bounds."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), variable_blocks=dict(self.variable_blocks))
        return other

    def __contains__(self, name: str) -> bool:
        require_type("name", name, Hashable, A_NAME)
        return name in self.definitions or name in self._symbols

    def __repr__(self) -> str:
        from mpecdemand.algebra.printing import as_text

        return printable(as_text(self))

    def _repr_latex_(self) -> str:
        return f"$${for_browser(self.to_latex(symbols=True))}$$"

    def variables(
        self,
        name: str,
        labels: Labels,
        *,
        start: ArrayLike = 0.0,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        scale: ArrayLike = 1.0,
    ) -> ca.MX:
        """Add variables, given their labels or their number. `scale` is the size of a typical change."""
        index = _index(labels)
        vectors = [self._vector(name, values, len(index)) for values in (lower, upper, start, scale)]
        if not np.all((vectors[3] > 0) & (vectors[3] < np.inf)):
            raise InputError(f"The scale of '{name}' must be positive and finite: the size of a typical change.")
        if (np.isinf(vectors[2]) & np.isinf(np.clip(vectors[2], *vectors[:2]))).any():
            raise InputError(f"The start of '{name}' must be finite.")
        self.variable_blocks[name] = _ordered(Variables(name, self._symbol(name, len(index)), index, *vectors))
        return self[name]

    def data(self, name: str, values: ArrayLike) -> ca.MX:
        """Add a constant vector, which prints by its name."""
        vector = _numbers(f"The data '{name}'", values).flatten()
        symbol = self._symbol(name, len(vector))
        self.constants[name] = vector
        return symbol

    def apply(
        self, atom: Atom, inputs: Sequence[Any], names: Sequence[str], meanings: Sequence[str] = ()
    ) -> tuple[ca.MX, ...]:
        """Apply an atom, and name its outputs. `meanings` explain them in the printed program, in a few words each."""
        inputs = tuple(self._column(value) for value in inputs)
        if (sizes := tuple(value.numel() for value in inputs)) != atom.input_sizes:
            raise InputError(f"{atom.name} takes vectors of sizes {atom.input_sizes}, not {sizes}.")
        if not any(atom.output_sizes):
            # An empty symbol has no name, so the compiler could not tie it to the atom.
            return tuple(ca.MX(0, 1) for _ in atom.output_sizes)
        outputs = tuple(self._symbol(name, size) for name, size in zip(names, atom.output_sizes, strict=True))
        self.calls.append(Call(atom, inputs, outputs, tuple(meanings)))
        if any(sizes) and self._is_constant(inputs):
            self._constant_outputs.update(names)
        if (source := self._concentrated_in(inputs)) is not None:
            self._concentrated |= {symbol.name(): source for symbol in outputs}
        return outputs

    def times(self, name: str, matrix: Any, vector: ca.MX) -> ca.MX:
        """Multiply a vector by a constant matrix, dense or sparse, which prints by its name."""
        return self.apply(Linear(name, matrix), [vector], [f"{name}#{len(self.calls)}"])[0]

    def define(self, name: str, expression: Any, labels: Labels | None = None) -> ca.MX:
        """Name an expression, so that its value comes back with the solution."""
        self._claim(name)
        column = self._column(expression)
        if isinstance(expression, ca.MX) and column.numel() and column.is_zero():
            raise InputError(
                f"'{name}' is zero whatever the variables. {NO_DERIVATIVES} If zero is meant, give an array."
            )
        self.definitions[name] = (column, self._labels(name, labels, column))
        return column

    def concentrate(self, name: str, matrix_name: str, matrix: Any, vector: ca.MX, labels: Labels) -> None:
        """Define parameters whose optimum is a matrix times a vector. Constraints and the objective cannot use them."""
        optimum = self.define(name, self.times(matrix_name, matrix, vector), labels)
        self._concentrated |= {symbol.name(): name for symbol in ca.symvar(optimum)}

    def constrain(
        self,
        name: str,
        expression: Any,
        *,
        equals: Any = None,
        lower: Any = None,
        upper: Any = None,
        labels: Labels | None = None,
    ) -> None:
        """Hold an expression equal to, or between, constants: numbers, arrays or `data`."""
        require_type("name", name, Hashable, A_NAME)
        if name in self.constraint_blocks:
            raise InputError(f"The program already has constraints named '{name}'. Choose another name.")
        if (equals is None) == (lower is None and upper is None):
            raise InputError(f"Give the constraints '{name}' either `equals`, or `lower` and `upper` (one will do).")
        written = (lower, upper) if equals is None else (equals, equals)
        column = self._restrictable(expression)
        if column.numel() and self._is_constant([column]):
            raise InputError(f"The constraints '{name}' hold no variable, so they restrict nothing. {NO_DERIVATIVES}")
        low, high = (
            self._vector(name, default if bound is None else bound, column.numel())
            for bound, default in zip(written, (-np.inf, np.inf), strict=True)
        )
        self.constraint_blocks[name] = _ordered(Block(name, column, self._labels(name, labels, column), low, high))

    def minimize(self, objective: Any, *, scale: float = 1.0) -> None:
        """Set the objective. The solver sees it divided by `scale`, and tolerances suit a result of order one."""
        column = self._restrictable(objective)
        if column.numel() != 1:
            raise InputError(f"The objective must be one number, not {column.numel()}. Sum it, as with casadi.sum1.")
        if isinstance(objective, ca.MX) and self._is_constant([column]):
            raise InputError(
                f"The objective holds no variable. {NO_DERIVATIVES} To find any feasible point, call minimize(0)."
            )
        divisor = _numbers("The objective's scale", scale, "a number")
        if divisor.size != 1 or not 0 < divisor.item() < np.inf:
            raise InputError(f"The objective's scale must be positive and finite, not {scale}. To maximise, negate it.")
        self.objective, self.objective_scale = column, divisor.item()

    def start_from(self, solution: "Solution", *, multipliers: bool = False) -> Self:
        """Start the variables that a solution shares with this program at its values, and return the program.

        Taking the `multipliers` too suits a program that differs little from the one solved.
        """
        self.start_multipliers = None
        return self.start_at(solution.arrays, multipliers=solution.multiplier_arrays if multipliers else None)

    def start_at(self, values: Mapping[str, ArrayLike], *, multipliers: Mapping[str, Array] | None = None) -> Self:
        """Start each block of variables at the values under its name, if they are as many, and return the program.

        `multipliers`, under the names of blocks of constraints, suit a start that is very near the solution.
        """
        require_type("multipliers", multipliers, Mapping | None, "arrays by the names of constraints")
        if multipliers is not None:
            self.start_multipliers = multipliers
        require_type("values", values, Mapping, "starting values by name, such as {'theta': [0.5]}")
        for name, block in self.variable_blocks.items():
            if name in values and np.size(values[name]) == len(block.labels):
                start = _numbers(f"The start of '{name}'", values[name]).ravel()
                self.variable_blocks[name] = replace(block, start=start)
        return self

    def restrict(self, name: str, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Self:
        """Keep a block of variables between these bounds as well as its own, and return the program."""
        if name not in self or name not in self.variable_blocks:
            raise InputError(f"The program has no variables named '{name}'. {suggestion(name, self.variable_blocks)}")
        block = self.variable_blocks[name]
        lower, upper = (self._vector(name, side, len(block.labels)) for side in (lower, upper))
        narrower = replace(block, lower=np.maximum(block.lower, lower), upper=np.minimum(block.upper, upper))
        self.variable_blocks[name] = _ordered(narrower)
        return self

    def describe(self, meanings: Mapping[str, str]) -> Self:
        """Say in a few words what each symbol is, for the printed program, and return the program."""
        require_type("meanings", meanings, Mapping, "text by symbol, such as {'w': 'the weight of each row'}")
        self.meanings |= {name: str(meaning) for name, meaning in meanings.items()}
        return self

    def to_latex(self, *, symbols: bool = False) -> str:
        """Return the program as an amsmath `aligned` environment, to be put in mathematics mode.

        `symbols` adds the meaning of each symbol, which can take more than a page.
        """
        from mpecdemand.algebra.printing import as_latex

        require_flag("symbols", symbols)
        return as_latex(self, symbols)

    def to_casadi(self) -> "Expansion":
        """Return the plain NLP in scalar symbols: `casadi.nlpsol(..., nlp.problem)(**nlp.arguments)` solves it."""
        from mpecdemand.algebra.expansion import expand

        return expand(self, for_solver=False)

    def to_pyomo(self) -> Any:
        """Return a Pyomo `ConcreteModel`, with a component for each block and definition, indexed by its labels."""
        from mpecdemand.algebra.translation import require_pyomo, translate

        require_pyomo()
        return translate(self.to_casadi()).model

    def sizes(self) -> dict[str, int]:
        """Count `variables`, `constraints`, `jacobian_nonzeros`, and `hessian_nonzeros` in one triangle."""
        from mpecdemand.algebra.printing import sizes

        return sizes(self)

    def plot_sparsity(self) -> "Figure":
        """Draw where the Jacobian and the Hessian can be non-zero, with the blocks labelled."""
        from mpecdemand.algebra.sparsity import plot_sparsity

        return plot_sparsity(self)

    def check_derivatives(self, *, tolerance: float = 1e-6, seed: int = 0) -> "DerivativeCheck":
        """Compare the gradient, Jacobian and Hessian with central differences, at a random point near the start."""
        from mpecdemand.algebra.checks import check_derivatives

        return check_derivatives(self, tolerance, seed)

    def _claim(self, name: str) -> None:
        if name in self:
            raise InputError(f"The program already has something named '{name}'. Choose another name.")

    def _unused(self, name: str) -> str:
        return f"{name}#{len(self.calls)}" if name in self else name

    def _symbol(self, name: str, size: int) -> ca.MX:
        require_type("name", name, str, A_NAME)
        self._claim(name)
        self._symbols[name] = ca.MX.sym(name, int(size))
        return self._symbols[name]

    def _column(self, expression: Any) -> ca.MX:
        column = expression
        if not isinstance(column, ca.MX):
            column = ca.MX(ca.DM(_numbers("An expression", expression, AN_EXPRESSION).ravel("F")))
        for symbol in ca.symvar(column):
            if symbol.name() not in self._symbols or hash(symbol) != hash(self._symbols[symbol.name()]):
                raise InputError(f"'{symbol.name()}' does not belong to this program. Create it with its methods.")
        return ca.densify(ca.vec(column))

    def _is_constant(self, columns: Sequence[ca.MX]) -> bool:
        """Whether these hold only numbers and data, and what atoms make of them."""
        names = (symbol.name() for column in columns for symbol in ca.symvar(column))
        return all(name in self.constants or name in self._constant_outputs for name in names)

    def _concentrated_in(self, columns: Sequence[ca.MX]) -> str | None:
        names = (symbol.name() for column in columns for symbol in ca.symvar(column))
        return next((self._concentrated[name] for name in names if name in self._concentrated), None)

    def _restrictable(self, expression: Any) -> ca.MX:
        """A restriction on an unrestricted optimum would bend the other variables, and give another estimator."""
        column = self._column(expression)
        if (name := self._concentrated_in([column])) is not None:
            raise InputError(
                f"'{name}' is concentrated out, so it cannot be constrained or enter the objective. Make it a "
                "variable, with MPEC(concentrate=False) or by giving one of its parameters `bounds` in the Model."
            )
        return column

    def _vector(self, name: str, values: Any, size: int) -> Array:
        if isinstance(values, ca.MX):
            if not values.is_symbolic() or values.name() not in self.constants:
                raise InputError(f"The bounds of '{name}' must be constants. Move the rest into the expression.")
            values = self.constants[values.name()]
        vector = _numbers(f"The bounds, start and scale of '{name}'", values).ravel()
        if len(vector) not in (1, size) or np.isnan(vector).any():
            raise InputError(f"'{name}' has {size} entries, so its bounds and start need 1 or {size} numbers, no NaN.")
        return np.broadcast_to(vector, size)

    def _labels(self, name: str, labels: Labels | None, column: ca.MX) -> pd.Index:
        index = _index(column.numel() if labels is None else labels)
        if len(index) != column.numel():
            raise InputError(f"'{name}' has {column.numel()} entries but {len(index)} labels.")
        return index


def _numbers(subject: str, values: Any, wanted: str = "numbers") -> Array:
    """NumPy would read None as NaN."""
    cause = None
    if values is not None:
        try:
            return np.asarray(values, float)
        except Exception as error:  # CasADi raises a bare Exception for a symbol, alone or in a list.
            cause = error
    raise InputError(f"{subject} must be {wanted}, not {shown(values)}.") from cause


def _index(labels: Labels) -> pd.Index:
    if isinstance(labels, pd.Index):
        return labels
    if isinstance(labels, int | np.integer):
        return pd.RangeIndex(int(labels))
    require_type("labels", labels, Iterable, "a list of labels, or their number")
    return pd.Index(list(labels))


def _ordered(block: AnyBlock) -> AnyBlock:
    """Refuse bounds that no value lies between."""
    if (empty := (block.lower > block.upper) | (block.lower == np.inf) | (block.upper == -np.inf)).any():
        raise InputError(
            f"No finite value lies between the bounds of '{block.name}' at {listing(block.labels[empty])}."
        )
    return block
