"""Translate any expanded program into Pyomo, one scalar operation at a time."""

import operator
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from mpecdemand.algebra.expansion import Expansion
from mpecdemand.algebra.formulas import OPERATIONS
from mpecdemand.algebra.program import Block
from mpecdemand.errors import InputError, require_extra
from mpecdemand.runtime.interrupts import interruptible

FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")


@dataclass(frozen=True)
class Translation:
    """The `ConcreteModel`, and its variables and constraints in the expansion's order (None for one with no bounds)."""

    model: Any
    variables: list[Any]
    constraints: list[Any]


def require_pyomo() -> Any:
    """Return `pyomo.environ`."""
    return require_extra("pyomo.environ", "Pyomo", "pip install pyomo")


@interruptible()
def translate(expansion: Expansion) -> Translation:
    """Give each block a component of its own name, indexed by its labels."""
    pyomo = require_pyomo()
    model, starts, variables = pyomo.ConcreteModel(name=expansion.name), iter(expansion.start.tolist()), []
    for block in expansion.variables:
        component, keys = _add(model, block.name, block.labels, pyomo.Var, "variables")
        for key, bounds in zip(keys, _bounds(block), strict=True):
            component[key].bounds = bounds
            component[key].set_value(next(starts), skip_validation=True)
            variables.append(component[key])

    shared, _ = _add(model, "shared", None, lambda: pyomo.Expression(pyomo.NonNegativeIntegers), "terms")
    outputs = [expansion.f, expansion.g, *(expression for expression, _ in expansion.definitions.values())]
    objective, bodies, *defined = _scalars(ca.Function("all", [expansion.x], outputs), variables, shared, pyomo)
    _add(model, "objective", None, lambda: pyomo.Objective(expr=objective[0]), "function")
    for (name, (_, labels)), values in zip(expansion.definitions.items(), defined, strict=True):
        component, keys = _add(model, name, labels, pyomo.Expression, "definition")
        for key, value in zip(keys, values, strict=True):
            component[key] = value

    constraints, remaining = [], iter(bodies)
    for block in expansion.constraints:
        component, keys = _add(model, block.name, block.labels, pyomo.Constraint, "constraints")
        for key, (lower, upper) in zip(keys, _bounds(block), strict=True):
            body = next(remaining)
            if bounded := (lower, upper) != (None, None):
                # Pyomo refuses a comparison of plain numbers, but takes one with a named expression.
                body = _named(shared, body) if isinstance(body, float) else body
                component[key] = body == lower if lower == upper else (lower, body, upper)
            constraints.append(component[key] if bounded else None)
    return Translation(model, variables, constraints)


def _add(model: Any, name: str, labels: pd.Index | None, make: Callable[..., Any], kind: str) -> tuple[Any, list[Any]]:
    """Add a component. Pyomo has one set of names for all kinds, and its labels must be distinct and flat."""
    name = re.sub(r"\W", "_", name)
    while hasattr(model, name):
        name = f"{name}_{kind}"
    keys = [] if labels is None else labels.tolist()
    if labels is not None and not (labels.is_unique and all(_is_flat(key) for key in keys) and _same_length(keys)):
        keys = list(range(len(keys)))
    model.add_component(name, make() if labels is None else make(keys))
    return model.component(name), keys


def _is_flat(key: Any) -> bool:
    return all(pd.api.types.is_scalar(part) and pd.notna(part) for part in (key if isinstance(key, tuple) else [key]))


def _same_length(keys: list[Any]) -> bool:
    return len({len(key) if isinstance(key, tuple) else 1 for key in keys}) <= 1


def _bounds(block: Block) -> Iterator[tuple[float | None, float | None]]:
    for lower, upper in zip(block.lower.tolist(), block.upper.tolist(), strict=True):
        yield None if np.isinf(lower) else lower, None if np.isinf(upper) else upper


def _scalars(function: ca.Function, variables: Sequence[Any], shared: Any, pyomo: Any) -> list[list[Any]]:
    """Replay CasADi's instructions on Pyomo's objects. A result with several uses is named, so it is written once."""
    steps, uses = _instructions(function)
    rules, results = _rules(pyomo), [None] * len(steps)
    outputs: list[list[Any]] = [[0.0] * function.nnz_out(k) for k in range(function.n_out())]
    for k, (code, operands) in enumerate(steps):
        if code == ca.OP_CONST:
            results[k] = function.instruction_constant(k)
        elif code == ca.OP_INPUT:
            results[k] = variables[function.instruction_input(k)[1]]
        elif code == ca.OP_OUTPUT:
            which, position = function.instruction_output(k)
            outputs[which][position] = results[operands[0]]
        elif OPERATIONS[code] in rules:
            value = rules[OPERATIONS[code]](*(results[operand] for operand in operands))
            results[k] = _named(shared, value) if uses[k] > 1 else value
        else:
            raise InputError(f"Pyomo has no form of CasADi's '{OPERATIONS[code]}'. Solve this program with Ipopt().")
    return outputs


def _instructions(function: ca.Function) -> tuple[list[tuple[int, list[int]]], Counter[int]]:
    """Return each operation with the instructions that give its operands, and how often each is used."""
    steps, last_writer = [], dict[int, int]()
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        slots = [] if code in (ca.OP_CONST, ca.OP_INPUT) else function.instruction_input(k)
        steps.append((code, [last_writer[slot] for slot in slots]))
        if code != ca.OP_OUTPUT:
            last_writer |= dict.fromkeys(function.instruction_output(k), k)
    return steps, Counter(operand for _, operands in steps for operand in operands)


def _named(shared: Any, value: Any) -> Any:
    shared[position := len(shared)] = value
    return shared[position]


def _rules(pyomo: Any) -> dict[str, Callable[..., Any]]:
    """How each of CasADi's operations is written in Pyomo."""
    return {name: getattr(pyomo, name) for name in FUNCTIONS} | {
        "assign": lambda a: a,
        "add": operator.add,
        "sub": operator.sub,
        "mul": operator.mul,
        "div": operator.truediv,
        "neg": operator.neg,
        "pow": operator.pow,
        "constpow": operator.pow,
        "fabs": abs,
        "sq": lambda a: a**2,
        "twice": lambda a: 2 * a,
        "inv": lambda a: 1 / a,
        "log1p": lambda a: pyomo.log(1 + a),
        "expm1": lambda a: pyomo.exp(a) - 1,
        "fmax": lambda a, b: (a + b + abs(a - b)) / 2,
        "fmin": lambda a, b: (a + b - abs(a - b)) / 2,
    }
