"""Expand a program into scalar CasADi symbols, with every atom replaced by its definition."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from mpecdemand.algebra.program import Block, Call, Program
from mpecdemand.errors import InputError
from mpecdemand.runtime.arrays import Array, stacked
from mpecdemand.runtime.interrupts import interruptible
from mpecdemand.runtime.wrapping import printable

# At this size CasADi takes some twenty seconds, and most of a gigabyte, to differentiate twice.
MOST_TERMS = 50_000


@dataclass(frozen=True, repr=False, eq=False)
class Expansion:
    """Minimise `f` over `x` between `lower` and `upper`, with `g` between `constraint_lower` and `constraint_upper`.

    `variables` and `constraints` list the blocks of `x` and `g` in order, each with its `expression` and `labels`. An
    atom with no explicit form, such as the inverse shares, appends variables of its own and equations for them.
    """

    name: str
    f: ca.SX
    start: Array
    variables: tuple[Block, ...]
    constraints: tuple[Block, ...]
    definitions: Mapping[str, tuple[ca.SX, pd.Index]]

    def __repr__(self) -> str:
        sizes = f"{len(self.start):,} variables, {len(self.constraint_lower):,} constraints"
        return printable(f"{self.name} in plain CasADi: {sizes}")

    @property
    def x(self) -> ca.SX:
        """The variables."""
        return ca.vertcat(ca.SX(0, 1), *(block.expression for block in self.variables))

    @property
    def g(self) -> ca.SX:
        """The constraints."""
        return ca.vertcat(ca.SX(0, 1), *(block.expression for block in self.constraints))

    @property
    def lower(self) -> Array:
        """The lower bounds of `x`."""
        return stacked([block.lower for block in self.variables])

    @property
    def upper(self) -> Array:
        """The upper bounds of `x`."""
        return stacked([block.upper for block in self.variables])

    @property
    def constraint_lower(self) -> Array:
        """The lower bounds of `g`."""
        return stacked([block.lower for block in self.constraints])

    @property
    def constraint_upper(self) -> Array:
        """The upper bounds of `g`."""
        return stacked([block.upper for block in self.constraints])

    @property
    def problem(self) -> dict[str, ca.SX]:
        """What `casadi.nlpsol` takes."""
        return {"x": self.x, "f": self.f, "g": self.g}

    @property
    def arguments(self) -> dict[str, Array]:
        """What the solver from `casadi.nlpsol` is called with."""
        bounds = {"lbx": self.lower, "ubx": self.upper, "lbg": self.constraint_lower, "ubg": self.constraint_upper}
        return {"x0": self.start} | bounds

    def values(self, x: Any) -> dict[str, pd.Series]:
        """Return each block of variables, and each definition, at a point."""
        named = {block.name: (block.expression, block.labels) for block in self.variables} | dict(self.definitions)
        found = ca.Function("values", [self.x], [expression for expression, _ in named.values()]).call([x])
        pairs = zip(named.items(), found, strict=True)
        return {name: pd.Series(values.full().ravel(), labels, name=name) for (name, (_, labels)), values in pairs}


@interruptible()
def expand(program: Program, *, for_solver: bool) -> Expansion:
    """Return the program in plain CasADi, or refuse quickly if that would be too large.

    For a solver it has the scales of the `NLP`, and no definitions. Otherwise it is in the program's own units.
    """
    definitions = {} if for_solver else program.definitions
    calls = require_expandable(program, [expression for expression, _ in definitions.values()])
    expander = _Expander(program, for_solver)
    for call in calls:
        expander.apply(call)
    constraints = [replace(b, expression=expander.substitute(b.expression)) for b in program.constraint_blocks.values()]
    taken = {block.name for block in expander.variables}
    return Expansion(
        program.name,
        expander.substitute(program.objective) / (program.objective_scale if for_solver else 1),
        stacked(expander.starts),
        tuple(expander.variables),
        (*constraints, *expander.equations),
        {name: (expander.substitute(e), labels) for name, (e, labels) in definitions.items() if name not in taken},
    )


def require_expandable(program: Program, also: Iterable[ca.MX] = ()) -> list[Call]:
    """Return the atoms that the objective, the constraints and these expressions need, if they are small enough."""
    constraints = [block.expression for block in program.constraint_blocks.values()]
    calls = _needed(program, [program.objective, *constraints, *also])
    if (terms := sum(call.atom.symbolic_size() for call in calls)) > MOST_TERMS:
        raise InputError(
            f"Expanding this program takes about {terms:,} terms, above the limit of {MOST_TERMS:,}. Solve it with "
            "Ipopt() or CyIpopt(), which do not expand it, or use fewer markets and draws."
        )
    return calls


class _Expander:
    """Holds the scalar expression of every symbol that has been reached."""

    def __init__(self, program: Program, scaled: bool) -> None:
        self.known = {name: ca.SX(ca.DM(values)) for name, values in program.constants.items()}
        self.variables: list[Block] = []
        self.equations: list[Block] = []
        self.starts: list[Array] = []
        self._aliases = {
            e.name(): (name, labels) for name, (e, labels) in program.definitions.items() if e.is_symbolic()
        }
        for name, block in program.variable_blocks.items():
            scale = block.scale if scaled else np.ones(len(block.labels))
            start, lower, upper = np.clip(block.start, block.lower, block.upper), block.lower, block.upper
            self.known[name] = self._variables(name, block.labels, start / scale, lower / scale, upper / scale) * scale

    def substitute(self, expression: ca.MX) -> ca.SX:
        symbols = ca.symvar(expression)
        arguments = [self.known.get(symbol.name(), ca.SX(0, 1)) for symbol in symbols]
        return ca.densify(ca.SX(ca.Function("outer", symbols, [expression]).call(arguments)[0]))

    def apply(self, call: Call) -> None:
        atom, u = call.atom, ca.vertcat(ca.SX(0, 1), *map(self.substitute, call.inputs))
        edges = np.cumsum([0, *atom.output_sizes]).tolist()
        if atom.is_implicit:
            parts = self._unknowns(call, np.split(atom.value(self._at_start(u)), edges[1:-1]))
            equations, zero = ca.densify(atom.symbolic(u, ca.vertcat(*parts))), np.zeros(edges[-1])
            labels = self.variables[-1].labels if len(parts) == 1 else pd.RangeIndex(edges[-1])
            self.equations.append(Block(atom.name, equations, labels, zero, zero))
        else:
            parts = ca.vertsplit(ca.densify(atom.symbolic(u, ca.SX.sym("y", edges[-1]))), edges)
        self.known |= {symbol.name(): part for symbol, part in zip(call.outputs, parts, strict=True)}

    def _unknowns(self, call: Call, starts: list[Array]) -> list[ca.SX]:
        """Add variables for an implicit atom's outputs, under the program's name for each if it has one."""
        parts = []
        for symbol, start in zip(call.outputs, starts, strict=True):
            name, labels = self._aliases.get(symbol.name(), (symbol.name(), pd.RangeIndex(len(start))))
            free = np.full(len(start), np.inf)
            parts.append(self._variables(name, labels, start, -free, free))
        return parts

    def _variables(self, name: str, labels: pd.Index, start: Array, lower: Array, upper: Array) -> ca.SX:
        self.variables.append(Block(name, ca.SX.sym(name, len(labels)), labels, lower, upper))
        self.starts.append(start)
        return self.variables[-1].expression

    def _at_start(self, expression: ca.SX) -> Array:
        x = ca.vertcat(ca.SX(0, 1), *(block.expression for block in self.variables))
        with np.errstate(all="ignore"):
            return ca.Function("start", [x], [expression])(stacked(self.starts)).full().ravel()


def _needed(program: Program, expressions: Iterable[ca.MX]) -> list[Call]:
    """Return the atoms that these expressions depend on, in the order of evaluation."""
    wanted, needed = {symbol.name() for expression in expressions for symbol in ca.symvar(expression)}, []
    for call in reversed(program.calls):
        if any(symbol.name() in wanted for symbol in call.outputs):
            needed.append(call)
            wanted.update(symbol.name() for value in call.inputs for symbol in ca.symvar(value))
    return needed[::-1]
