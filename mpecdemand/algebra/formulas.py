"""Read a program's CasADi expressions back as formulas, so that what is printed is what is solved."""

from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

import casadi as ca
import numpy as np

from mpecdemand.algebra.atom import Linear
from mpecdemand.algebra.notation import Text
from mpecdemand.runtime.arrays import Array

if TYPE_CHECKING:
    from mpecdemand.algebra.program import Program

# Beyond these, as for an expression built in a long loop, a part is left out and dots take its place.
MOST_DEPTH, MOST_CHARACTERS, MOST_LISTED = 40, 1000, 6

OPERATIONS = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
FUNCTIONS = {"fabs": "abs", "fmax": "max", "fmin": "min", "mmax": "max", "mmin": "min", "if_else_zero": "if"}
RESHAPINGS = {"project", "sparsity_cast", "reshape", "transpose"}


class Binding(IntEnum):
    """How tightly a formula holds together, which decides where it needs brackets."""

    SUM = 1
    PRODUCT = 2
    MATRIX = 3
    POWER = 4
    WHOLE = 5


class Formula(NamedTuple):
    """Written mathematics."""

    text: str
    binding: Binding = Binding.WHOLE


class Writer:
    """Writes the expressions of one program, and notes the constants and functions that they mention."""

    def __init__(self, program: "Program", notation: Text) -> None:
        self.program, self.notation = program, notation
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.meanings: dict[str, str] = {}
        self.functions: list[str] = []
        self._outputs = {symbol.name(): (call, i) for call in program.calls for i, symbol in enumerate(call.outputs)}
        self._names = {
            hash(expression): name
            for name, (expression, _) in reversed(program.definitions.items())
            if (expression.name() in self._outputs if expression.is_symbolic() else not expression.is_constant())
        }
        self._matrices: dict[str, list[Linear]] = {}
        self._unnamed: dict[bytes, str] = {}
        # Holding each expression keeps its address, which is its hash, from being used again.
        self._written: dict[int, tuple[ca.MX, Formula]] = {}

    def write(self, expression: ca.MX) -> str:
        """Return an expression, with definitions under their names."""
        return self._formula(expression, 0).text

    def spell_out(self, expression: ca.MX) -> str:
        """Return the right-hand side of a definition."""
        return self._operation(expression, 0).text

    def constant(self, values: Array) -> str:
        """Return a number, the name of the data that have these values, or else a new name."""
        if not values.size or np.all(values == values.flat[0]):
            return self.notation.number(values.flat[0] if values.size else 0)
        name = next((name for name, known in self.program.constants.items() if np.array_equal(known, values)), None)
        if name is None:
            unused = (f"c{k}" for k in range(1, 10**6) if f"c{k}" not in self.program and f"c{k}" not in self.shapes)
            name = self._unnamed.setdefault(values.tobytes(), next(unused))
        self.shapes[name] = values.shape
        return self.notation.name(name)

    def propose(self, values: Array, name: str, meaning: str) -> None:
        """Give a name and a meaning to these values, in case they are written and have none."""
        if name not in self.program:
            self._unnamed.setdefault(values.tobytes(), name)
            self.meanings[name] = meaning

    def _formula(self, expression: ca.MX, depth: int) -> Formula:
        key, omitted = hash(expression), Formula(self.notation.write("omitted"))
        if key in self._names:
            return Formula(self.notation.name(self._names[key]))
        if depth > MOST_DEPTH:
            return omitted
        if key not in self._written:
            formula = self._operation(expression, depth + 1)
            self._written[key] = expression, omitted if len(formula.text) > MOST_CHARACTERS else formula
        return self._written[key][1]

    def _operation(self, expression: ca.MX, depth: int) -> Formula:
        if expression.is_symbolic():
            return self._symbol(expression.name(), depth)
        if expression.is_constant():
            values = ca.evalf(expression).full()
            text = self.constant(values[:, 0] if values.shape[1] == 1 else values)
            return Formula(text, Binding.SUM if text[0] == "-" else Binding.PRODUCT if " " in text else Binding.WHOLE)
        operands = [expression.dep(k) for k in range(expression.n_dep())]
        if expression.is_output():
            return self._output(operands[0], expression.which_output(), depth)
        operation = OPERATIONS.get(expression.op(), "function")
        if operation == "mtimes":
            return self._matrix_product(operands, depth)
        if operation in ("vertcat", "horzcat"):
            return self._stack(operands, "; " if operation == "vertcat" else ", ", depth)
        parts = [self._formula(operand, depth) for operand in operands]
        if operation == "getnonzeros":
            return self._entries(operands[0], parts[0], _positions(expression))
        if operation in RESHAPINGS and expression.shape == operands[0].shape and operation != "transpose":
            return parts[0]
        if operation in RESHAPINGS and (
            operation == "transpose" or (expression.is_vector() and operands[0].is_vector())
        ):
            return self._join("transpose", Binding.POWER, (parts[0], Binding.WHOLE))
        if operation == "mul" and any(operand.is_scalar() for operand in operands):
            operation = "scale"
        if operation == "dot" and ca.is_equal(*operands):
            operation = "sumsqr"
        return self._arithmetic(operation, parts)

    def _arithmetic(self, operation: str, parts: list[Formula]) -> Formula:
        a, b, one, two = parts[0], parts[-1], Formula("1"), Formula("2")
        match operation:
            case "add" if b.text[0] != "-":
                return Formula(f"{a.text} + {b.text}", Binding.SUM)
            case "add" | "sub":
                sign = "+" if operation == "add" else "-"
                return Formula(f"{a.text} {sign} {self._within(b, Binding.PRODUCT)}", Binding.SUM)
            case "neg":
                return Formula(f"-{self._within(a, Binding.PRODUCT)}", Binding.SUM)
            case "mul":
                return self._join("times", Binding.PRODUCT, (a, Binding.POWER), (b, Binding.POWER))
            case "scale" | "twice":
                left = two if operation == "twice" else a
                return self._join("scaled", Binding.PRODUCT, (left, Binding.PRODUCT), (b, Binding.MATRIX))
            case "div" | "inv":
                top = one if operation == "inv" else a
                return self._join("over", Binding.PRODUCT, (top, Binding.PRODUCT), (b, Binding.POWER))
            case "pow" | "constpow" | "sq":
                exponent = two if operation == "sq" else b
                return self._join("power", Binding.POWER, (a, Binding.WHOLE), (exponent, Binding.WHOLE))
            case "normf" | "norm2":
                return Formula(self.notation.write("norm", a.text))
            case "sumsqr":
                return self._arithmetic("sq", [self._arithmetic("normf", [a])])
            case "dot":
                row = self._join("transpose", Binding.POWER, (a, Binding.WHOLE))
                return self._join("matrix", Binding.MATRIX, (row, Binding.POWER), (b, Binding.MATRIX))
        return Formula(self.notation.call(FUNCTIONS.get(operation, operation), [part.text for part in parts]))

    def _symbol(self, name: str, depth: int) -> Formula:
        if name not in self._outputs:
            if name in self.program.constants:
                self.shapes[name] = self.program.constants[name].shape
            return Formula(self.notation.name(name))
        call, position = self._outputs[name]
        inputs = [self._formula(value, depth) for value in call.inputs if value.numel()]
        if isinstance(call.atom, Linear):
            if not inputs:
                return Formula("0")
            matrix = Formula(self.notation.name(self._matrix_name(call.atom)))
            return self._join("matrix", Binding.MATRIX, (matrix, Binding.WHOLE), (inputs[0], Binding.MATRIX))
        name = name.partition("#")[0]
        self.functions.append(name)
        if position < len(call.meanings):
            self.meanings[name] = call.meanings[position]
        return Formula(self.notation.call(name, [part.text for part in inputs]) if inputs else self.notation.name(name))

    def _matrix_name(self, atom: Linear) -> str:
        """Number different matrices that were given one name."""
        namesakes = self._matrices.setdefault(atom.name, [])
        number = next((k for k, other in enumerate(namesakes) if _same_matrix(atom, other)), len(namesakes))
        if number == len(namesakes):
            namesakes.append(atom)
        stem = atom.name.rstrip("'")
        name = f"{stem}{number + 1 if number else ''}{atom.name[len(stem) :]}"
        self.shapes[name] = atom.matrix.shape
        return name

    def _matrix_product(self, operands: list[ca.MX], depth: int) -> Formula:
        added, left, right = operands
        vector = self._formula(right, depth)
        if left.is_one() and left.size1() == 1:
            product = Formula(self.notation.call("sum", [vector.text]))
        else:
            matrix = self._formula(left, depth)
            if left.is_constant() and np.ptp(ca.evalf(left).full()) == 0:
                ones = Formula(self.notation.call("ones", [str(size) for size in left.shape]))
                matrix = ones if left.is_one() else self._arithmetic("scale", [matrix, ones])
            product = self._join("matrix", Binding.MATRIX, (matrix, Binding.MATRIX), (vector, Binding.MATRIX))
        return product if added.is_zero() else self._arithmetic("add", [self._formula(added, depth), product])

    def _output(self, node: ca.MX, position: int, depth: int) -> Formula:
        """One of several results: a part of a split vector, or an output of a CasADi function."""
        parts = [self._formula(node.dep(k), depth) for k in range(node.n_dep())]
        if node.op() == ca.OP_VERTSPLIT:
            return self._entries(node.dep(0), parts[0], np.arange(*node.info()["offset"][position : position + 2]))
        name = node.which_function().name() if node.is_call() else OPERATIONS.get(node.op(), "function")
        call = self.notation.call(name, [part.text for part in parts])
        return Formula(self.notation.write("entries", call, str(position)) if node.n_out() > 1 else call)

    def _stack(self, operands: list[ca.MX], separator: str, depth: int) -> Formula:
        shown = operands if len(operands) <= MOST_LISTED else [*operands[:2], None, operands[-1]]
        texts = [self.notation.write("omitted") if part is None else self._formula(part, depth).text for part in shown]
        return Formula(self.notation.write("stack", separator.join(texts)))

    def _entries(self, vector: ca.MX, whole: Formula, positions: Array) -> Formula:
        """Some entries: by label if there is just one, as a range, as a short list, or through an index vector."""
        block = self.program.variable_blocks.get(vector.name()) if vector.is_symbolic() else None
        labels = self.program.definitions[self._names[hash(vector)]][1] if hash(vector) in self._names else None
        labels = labels if block is None else block.labels
        if len(positions) == 1 and labels is not None and isinstance(labels[positions[0]], str):
            index = self.notation.words(labels[positions[0]])
        elif len(positions) > 1 and np.all(np.diff(positions) == 1):
            index = f"{positions[0]}:{positions[-1] + 1}"
        else:
            index = ", ".join(map(str, positions)) if len(positions) <= MOST_LISTED else self.constant(positions)
        return Formula(self.notation.write("entries", self._within(whole, Binding.WHOLE), index))

    def _join(self, form: str, binding: Binding, *parts: tuple[Formula, Binding]) -> Formula:
        return Formula(self.notation.write(form, *(self._within(*part) for part in parts)), binding)

    def _within(self, formula: Formula, needed: Binding) -> str:
        return formula.text if formula.binding >= needed else self.notation.write("group", formula.text)


def _positions(selection: ca.MX) -> Array:
    """Return which of its operand's entries a selection takes."""
    return np.array(selection.mapping().nonzeros(), int)


def _same_matrix(a: Linear, b: Linear) -> bool:
    return a.matrix.shape == b.matrix.shape and not (a.matrix != b.matrix).sum()
