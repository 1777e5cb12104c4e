"""The programs: the least violation of the inequalities, and the ends of the set at one level of the statistic."""

from collections.abc import Sequence
from functools import partial, reduce
from operator import add
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.algebra.stacked import Stacked
from mpecdemand.formulations.common.projection import Region
from mpecdemand.formulations.common.symbols import new_program
from mpecdemand.formulations.market_size.atoms import SharedInverse, Supremum
from mpecdemand.formulations.market_size.coordinates import BLOCKS
from mpecdemand.formulations.market_size.inequalities import TINY_SQUARES, Inequalities, regression
from mpecdemand.model.program import Program
from mpecdemand.model.space import COEFFICIENT_LIMIT, Box
from mpecdemand.results.ends import Side
from mpecdemand.runtime.arrays import Array

SOURCE = "Bugni, Horowitz and Zhang (2026), theorem 1 and equation 2.6: E[m g(z)] <= 0 for each direction v and each g."
MEANINGS = {
    "r": "the largest ratio, or zero if none is positive",
    "m": "v' xi at its least over the outside share, for each direction v in each market",
    "delta": "the mean utility of each row, at each of some outside shares that are allowed",
    "h": "the supremum of v' delta over the outside share",
    "ratio": "each moment's sum over its root sum of squares, which rises with the paper's t statistic",
    "level": "the critical value, or the cut-off of the estimated set, as a ratio",
    "VX": "v' X, for each direction v in each market",
    "VD": "v' times the dummies of the fixed effects",
    "G": "the instrument functions g(z): each row sums one direction over the markets in one cube",
    "tiny": "keeps a ratio defined where a moment fits exactly",
}
# The boxes around a start, in units of utility. A constant that the outside share leaves unbounded would otherwise
# drift without limit, since an interior-point method moves away from the inequalities.
REACHES = (5.0, 50.0, COEFFICIENT_LIMIT)


def least_violation(
    inequalities: Inequalities, x: Array | None = None, rows: Array | None = None, reach: float = REACHES[1]
) -> Program:
    """Return the program that minimises the largest ratio, over all moments or those in `rows`, in a box around x."""
    coordinates = inequalities.coordinates
    x = regression(inequalities, coordinates.start[coordinates.linear :]) if x is None else x
    about = f"{SOURCE} This finds the parameters that violate them least, in a box around the start."
    program = new_program("Unknown market size", about, MEANINGS)
    ratio, labels = _ratios(program, inequalities, [rows])
    r = program.variables("r", 1, lower=0, start=max(inequalities.largest(x), 0))
    program.constrain("inequalities", ratio - r, upper=0, labels=labels)
    program.minimize(r)
    for block, box in boxes_around(inequalities, x, reach).items():
        program.restrict(block, box.lower, box.upper)
    return program.start_at(coordinates.blocks(x))


def accepted_region(inequalities: Inequalities, level: float, x: Array) -> Region:
    """Return the parameters at which no ratio exceeds the level, with boxes that widen around x."""
    boxes = [boxes_around(inequalities, x, reach) for reach in REACHES]
    return Region(inequalities.coordinates.space, partial(accepted, inequalities, level), boxes)


def accepted(inequalities: Inequalities, level: float, rows: Array | None = None) -> Program:
    """Return the program whose constraints hold all ratios, or those in `rows`, to the level."""
    about = f"{SOURCE} This is solved for each end that is left, and for all with accelerate=False."
    program = new_program("Unknown market size, an end", about, MEANINGS)
    ratio, labels = _ratios(program, inequalities, [rows])
    program.constrain("inequalities", ratio - program.data("level", level), upper=0, labels=labels)
    return program


def boxes_around(inequalities: Inequalities, x: Array, reach: float) -> dict[str, Box]:
    """Return the limits of the search for theta, and boxes of this reach for the coefficients."""
    coordinates, centre = inequalities.coordinates, inequalities.coordinates.blocks(x)
    boxes = {block: coordinates.space.box(block, centre[block], reach) for block in ("beta", "effects")}
    return boxes | {"theta": coordinates.limits["theta"]}


def all_ends(inequalities: Inequalities, ends: Sequence[tuple[float, Array, str, Side]], weight: float) -> Program:
    """Return the programs of several ends as one. Each end is a level, its inequalities, a parameter and a side."""
    about = f"{SOURCE} This confirms the ends that the search found, each with its own copy of every parameter."
    program, space = new_program("Unknown market size, the ends", about, MEANINGS), inequalities.coordinates.space
    ratio, labels = _ratios(program, inequalities, [rows for _, rows, _, _ in ends])
    levels = np.concatenate([np.full(len(rows), level) for level, rows, _, _ in ends])
    program.constrain("inequalities", ratio - program.data("level", levels), upper=0, labels=labels)
    signs = {block: np.zeros((len(ends), program[block].numel() // len(ends))) for block in BLOCKS}
    for copy, (_, _, name, side) in enumerate(ends):
        block, k = space.locate(name)
        signs[block][copy, k] = -side * weight / space.scale(name)
    c = program.data("c", np.concatenate([signs[block].ravel() for block in BLOCKS]))
    program.describe({"c": "picks out each copy's parameter, with the sign that moves it to its end"})
    program.minimize(ca.dot(c, ca.vertcat(*(program[block] for block in BLOCKS))))
    return program


def _ratios(program: Program, inequalities: Inequalities, copies: Sequence[Array | None]) -> tuple[ca.MX, pd.Index]:
    """Add the parameters, and return the ratios. Each of the `copies` has its own, and lists its moments or has all."""
    model, moments, Vs, Gs = inequalities.model, inequalities.moments, [], []
    for rows in copies:
        G = moments.G if rows is None else moments.G[rows]
        cells = np.flatnonzero(np.bincount(G.indices))
        Vs.append(moments.V[cells])
        Gs.append(G[:, cells])
    every = np.arange(len(moments.labels))
    labels = moments.labels[np.concatenate([every if rows is None else rows for rows in copies])]

    theta = program.parameters("theta", reduce(add, len(copies) * [model.theta]))
    beta = program.parameters("beta", reduce(add, len(copies) * [model.beta]))
    effects = program.variables("effects", len(copies) * list(inequalities.coordinates.space.effects))
    fitted = program.times("VX", _diagonal([V @ model.linear.values for V in Vs]), beta)
    if effects.numel():
        fitted += program.times("VD", _diagonal([V @ inequalities.dummies for V in Vs]), effects)
    inverse = Stacked(len(copies) * [SharedInverse(inequalities)])
    supremum = Stacked([Supremum(V, inequalities.curve.nodes.shape[1]) for V in Vs])
    (delta,) = program.apply(inverse, [theta], ["delta"])
    m, G = program.define("m", fitted - program.apply(supremum, [delta], ["h"])[0]), _diagonal(Gs)
    squares = program.times("G", G, m**2) + program.data("tiny", TINY_SQUARES)
    return program.define("ratio", program.times("G", G, m) / ca.sqrt(squares), labels), labels


def _diagonal(blocks: list[Any]) -> Any:
    return blocks[0] if len(blocks) == 1 else sparse.block_diag(blocks, "csr")
