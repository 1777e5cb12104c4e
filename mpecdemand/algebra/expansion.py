"""Expand a program into scalar CasADi symbols, with every atom replaced by its definition."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from mpecdemand.algebra.compiler import NLP
from mpecdemand.arrays import Array, stacked
from mpecdemand.errors import InputError

MOST_TERMS = 100_000


@dataclass(frozen=True)
class Expansion:
    """The same problem as an `NLP`, in its scales. Each implicit atom appends variables, and equations for them."""

    x: ca.SX
    f: ca.SX
    g: ca.SX
    start: Array
    lower: Array
    upper: Array
    constraint_lower: Array
    constraint_upper: Array


def expand(nlp: NLP) -> Expansion:
    """Return the program in plain CasADi, or refuse quickly if that would be too large."""
    program, calls = nlp.program, nlp.calls
    if (terms := sum(call.atom.symbolic_size() for call in calls)) > MOST_TERMS:
        raise InputError(
            f"Expanding this program takes about {terms:,} terms, above the limit of {MOST_TERMS:,}. Solve it with "
            "Ipopt(), which does not expand it, or use fewer markets and draws."
        )
    x = ca.SX.sym("x", nlp.n)
    known = {name: ca.SX(ca.DM(values)) for name, values in program.constants.items()}
    known |= {name: x[at, 0] * nlp.scale[at] for name, at in nlp.variable_slices.items()}

    def substitute(expression: ca.MX) -> ca.SX:
        symbols = ca.symvar(expression)
        arguments = [known.get(symbol.name(), ca.SX(0, 1)) for symbol in symbols]
        return ca.SX(ca.Function("outer", symbols, [expression]).call(arguments)[0])

    unknowns, equations, starts = [], [], []
    for call in calls:
        u, y = ca.vertcat(*map(substitute, call.inputs)), ca.SX.sym(call.atom.name, sum(call.atom.output_sizes))
        if call.atom.is_implicit:
            unknowns.append(y)
            equations.append(call.atom.symbolic(u, y))
            starts.append(nlp.outputs_of(call, nlp.start))
        else:
            y = ca.densify(call.atom.symbolic(u, y))
        parts = ca.vertsplit(y, np.cumsum([0, *call.atom.output_sizes]).tolist())
        known |= {symbol.name(): part for symbol, part in zip(call.outputs, parts, strict=True)}
    added = stacked(starts)
    free, zero = np.full(len(added), np.inf), np.zeros(len(added))
    constraints = [substitute(block.expression) for block in program.constraint_blocks.values()]
    return Expansion(
        x=ca.vertcat(x, *unknowns),
        f=substitute(program.objective) / program.objective_scale,
        g=ca.vertcat(ca.SX(0, 1), *constraints, *equations),
        start=np.append(nlp.start, added),
        lower=np.append(nlp.lower, -free),
        upper=np.append(nlp.upper, free),
        constraint_lower=np.append(nlp.constraint_lower, zero),
        constraint_upper=np.append(nlp.constraint_upper, zero),
    )
