"""A user's function of the parameters, written as a formula such as "x / prices". It is never run as Python.

The formula is kept as a numerator over a denominator, and a test of the value v holds numerator - v denominator at
zero. For a ratio of coefficients that is linear, and it stays valid where the denominator may be zero.
"""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mpecdemand.errors import InputError, suggestion
from mpecdemand.inference.intervals import Interval
from mpecdemand.model.model import Model
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array

FUNCTIONS = "exp", "log", "sqrt"
ALLOWED = "A formula can use the parameters' names, numbers, + - * / **, exp, log and sqrt."
PLACEHOLDER = "_parameter_"
WHOLE_LINE = -np.inf, np.inf
MOST_STEPS, MOST_HALVINGS = 100, 40
# In units of utility: no parameter is moved farther than this to give the formula a value.
FARTHEST = 1e8


class Part(NamedTuple):
    """A part of a formula, and limits that it cannot pass while the parameters keep to their bounds."""

    numerator: ca.SX
    denominator: ca.SX
    limits: Interval

    @classmethod
    def of(cls, expression: Any, limits: Interval) -> "Part":
        """Return a part with no denominator."""
        return cls(ca.SX(expression), ca.SX(1), limits)


class Formula:
    """A function of beta and theta, with exact derivatives. Its methods take both in one vector, over their scales.

    Attributes:
        limits: The formula cannot pass these. It need not reach them.
        used: Marks the free parameters in it.
        curved: Marks those that must be held for a test's restriction to be linear in the others.
    """

    def __init__(self, text: str, model: Model) -> None:
        parameters, space = model.parameters, ParameterSpace(model)
        x, value = ca.SX.sym("x", len(parameters)), ca.SX.sym("value")
        leaves = [
            Part.of(x[k] * parameters.scale[k], space.bounds(name)) if is_free else _number(parameters.lower[k])
            for k, (name, is_free) in enumerate(zip(parameters.names, parameters.free, strict=True))
        ]
        numerator, denominator, self.limits = _read(text, parameters.names, leaves)
        gap = numerator - value * denominator
        self.used = np.array(ca.which_depends(numerator / denominator, x, 1, False))
        if not self.used.any():
            raise InputError(f"No free parameter moves '{text}', so it has no confidence set. Leave it out.")
        hessian, linear = ca.DM.ones(ca.hessian(gap, x)[0].sparsity()).full(), np.zeros(len(parameters), bool)
        for k in np.flatnonzero(self.used):
            linear[k] = not hessian[k, k] and not hessian[k, linear].any()
        self.curved = self.used & ~linear
        self._value = ca.Function("formula", [x], [numerator / denominator])
        self._gap = ca.Function("gap", [x, value], [gap, ca.gradient(gap, x), value * denominator])

    def value(self, x: Array) -> float:
        """Return the formula's value, which is NaN or infinite where it is undefined."""
        return float(self._value(x))

    def gap(self, value: float, x: Array) -> tuple[float, Array]:
        """Return what a test of this value holds at zero, and its gradient."""
        gap, gradient, _ = self._gap(x, value)
        return float(gap), gradient.full().ravel()

    def restriction(self, value: float, x: ca.MX) -> ca.MX:
        """Return the same as an expression in a program's variables."""
        return self._gap.call([x, ca.MX(value)], True, False)[0]

    def reach(self, value: float, x: Array, lower: Array, upper: Array) -> Array | None:
        """Return a point near x and within bounds at which the formula has this value, or None if none is found."""
        lower, upper = np.maximum(lower, -FARTHEST), np.minimum(upper, FARTHEST)
        x = np.where(self.used, np.clip(x, lower, upper), x)
        gap, gradient = self.gap(value, x)
        with np.errstate(all="ignore"):
            for _ in range(MOST_STEPS):
                if not np.isfinite(gap):
                    return None
                if abs(gap) <= 1e-10 * self._size(value, x, gap):
                    return x
                # Newton's step, in the parameters that no bound stops.
                gradient = np.where(np.where(gap * gradient > 0, x <= lower, x >= upper), 0, gradient)
                step = -gap * gradient / (gradient @ gradient)
                if not np.isfinite(step).all():
                    return None
                for _ in range(MOST_HALVINGS):
                    moved = np.where(self.used, np.clip(x + step, lower, upper), x)
                    if abs((there := self.gap(value, moved))[0]) < abs(gap):
                        break
                    step /= 2
                else:
                    return None
                x, (gap, gradient) = moved, there
        return None

    def _size(self, value: float, x: Array, gap: float) -> float:
        """Return a size to compare the gap with: that of its terms, and of its change for a small step."""
        steps = 0.1 * (1 + np.abs(x)) * np.eye(len(x))[self.used]
        gaps = self._gap(np.vstack([x + steps, x - steps]).T, value)[0].full().reshape(2, -1)
        changes = np.nan_to_num(np.fmin(*np.abs(gaps - gap)), nan=0, posinf=0)
        return abs(float(self._gap(x, value)[2])) + float(changes.sum())


def _read(text: str, names: Sequence[str], leaves: list[Part]) -> Part:
    """Put a placeholder for each parameter's name, the longest first, and read the rest as arithmetic."""
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))

    def placeholder(match: re.Match[str]) -> str:
        if (name := match[1] or match[2]) not in names:
            raise unknown(name)
        return f" {PLACEHOLDER}{names.index(name)} "

    def unknown(name: str) -> InputError:
        return InputError(f"In '{text}', '{name}' is not a parameter. {suggestion(name, names)} {ALLOWED}")

    def part(node: ast.expr) -> Part:
        match node:
            case ast.Name(name) if name in by_placeholder:
                return by_placeholder[name]
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                return _number(float(number))
            case ast.UnaryOp(ast.UAdd(), operand):
                return part(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return _negative(part(operand))
            case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                return OPERATORS[type(operator)](part(left), part(right))
            case ast.BinOp(op=ast.BitXor()):
                raise InputError(f"In '{text}', ^ is not a power. For a power, write ** in place of ^.")
            case ast.Call(function, [argument], []) if (name := ast.unparse(function).removeprefix("np.")) in FUNCTIONS:
                return _increasing(name, part(argument))
        raise unknown(re.sub(rf"{PLACEHOLDER}(\d+)", lambda match: names[int(match[1])], ast.unparse(node)))

    by_placeholder = {f"{PLACEHOLDER}{k}": leaf for k, leaf in enumerate(leaves)}
    code = re.sub(rf"`([^`]+)`|(?<![\w.])({known})(?!\w)", placeholder, text)
    try:
        with np.errstate(all="ignore"):
            return part(ast.parse(" ".join(code.split()), mode="eval").body)
    except (SyntaxError, RecursionError, OverflowError) as error:
        raise InputError(f"'{text}' is not a parameter, nor a formula. {suggestion(text, names)} {ALLOWED}") from error


def _number(value: float) -> Part:
    return Part.of(value, (value, value))


def _between(values: Any) -> Interval:
    return WHOLE_LINE if np.isnan(values).any() else (float(np.min(values)), float(np.max(values)))


def _negative(a: Part) -> Part:
    return Part(-a.numerator, a.denominator, (-a.limits[1], -a.limits[0]))


def _sum(a: Part, b: Part) -> Part:
    limits = _between(np.add(a.limits, b.limits))
    # Multiplying out a common denominator would let it be zero whatever the value.
    if ca.is_equal(a.denominator, b.denominator, 10):
        return Part(a.numerator + b.numerator, a.denominator, limits)
    return Part(a.numerator * b.denominator + b.numerator * a.denominator, a.denominator * b.denominator, limits)


def _product(a: Part, b: Part) -> Part:
    corners = np.outer(a.limits, b.limits)
    limits = _between(np.where(np.isnan(corners), 0, corners))
    if ca.is_equal(a.denominator, b.numerator, 10):
        return Part(a.numerator, b.denominator, limits)
    if ca.is_equal(a.numerator, b.denominator, 10):
        return Part(b.numerator, a.denominator, limits)
    return Part(a.numerator * b.numerator, a.denominator * b.denominator, limits)


def _reciprocal(a: Part) -> Part:
    low, high = a.limits
    limits = WHOLE_LINE if low < 0 < high else (1 / high if high else -np.inf, 1 / low if low else np.inf)
    return Part(a.denominator, a.numerator, limits)


def _power(a: Part, b: Part) -> Part:
    if b.limits[0] != b.limits[1]:
        return _increasing("exp", _product(b, _increasing("log", a)))
    if (power := b.limits[0]) < 0:
        return _reciprocal(_power(a, _negative(b)))
    limits = np.array(a.limits) if power % 1 == 0 else np.maximum(a.limits, 0)
    extremes = np.append(limits, np.clip(0, *limits)) ** power
    return Part.of((a.numerator / a.denominator) ** power, _between(extremes))


def _increasing(name: str, a: Part) -> Part:
    limits = getattr(np, name)(a.limits if name == "exp" else np.maximum(a.limits, 0))
    return Part.of(getattr(ca, name)(a.numerator / a.denominator), _between(limits))


OPERATORS: dict[type, Callable[[Part, Part], Part]] = {
    ast.Add: _sum,
    ast.Sub: lambda a, b: _sum(a, _negative(b)),
    ast.Mult: _product,
    ast.Div: lambda a, b: _product(a, _reciprocal(b)),
    ast.Pow: _power,
}
