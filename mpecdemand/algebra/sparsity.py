"""Pictures of where a program's Jacobian and Hessian can be non-zero."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.program import Block, Program
from mpecdemand.runtime.arrays import Array, ranks_within, stacked
from mpecdemand.runtime.escaping import escape_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PIXELS = 400
# A block of three parameters beside thousands of mean utilities would otherwise be invisible.
LEAST_WIDTH = 0.07


@dataclass(frozen=True)
class _Axis:
    """One axis of a picture. `covers` marks the pixels of each entry, and `edges` are the borders of the blocks."""

    names: list[str]
    edges: Array
    covers: sparse.csr_array
    is_stretched: bool


def plot_sparsity(program: Program) -> "Figure":
    """Draw both patterns, or the Hessian's alone if there are no constraints."""
    from matplotlib.figure import Figure

    nlp = NLP(program)
    variables, constraints = _axis(program.variable_blocks.values()), _axis(program.constraint_blocks.values())
    rows, columns = nlp.hessian_pattern
    panels = [("Jacobian of the constraints", constraints, *nlp.jacobian_pattern)] if nlp.m else []
    below = rows != columns
    panels.append(
        ("Hessian of the Lagrangian", variables, np.append(rows, columns[below]), np.append(columns, rows[below]))
    )
    figure = Figure(figsize=(5.8 * len(panels), 5.8), layout="constrained")
    for axes, (title, side, *pattern) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        _draw(axes, title, side, variables, *pattern)
    figure.suptitle(escape_plot(program.name), fontweight="bold")
    if variables.is_stretched or constraints.is_stretched:
        figure.supxlabel("Small blocks are drawn wider than their share.", fontsize="small", color="0.4")
    return figure


def _axis(blocks: Iterable[Block]) -> _Axis:
    """Give each entry its pixels, with the rows of a market side by side."""
    blocks = [block for block in blocks if len(block.labels)]
    counts = np.array([len(block.labels) for block in blocks], int)
    widths = np.maximum(counts / max(counts.sum(), 1), LEAST_WIDTH)
    edges = np.round(np.append(0, np.cumsum(widths / widths.sum())) * PIXELS)
    steps = np.repeat(np.diff(edges) / counts, counts)
    begins = np.repeat(edges[:-1], counts) + stacked([_places(block.labels) for block in blocks]) * steps
    first = np.floor(begins + 1e-9).astype(int)
    spans = np.maximum(np.floor(begins + steps + 1e-9).astype(int) - first, 1)
    pixels, entries = np.repeat(first, spans) + ranks_within(spans), np.repeat(np.arange(len(first)), spans)
    covers = sparse.csr_array((np.ones(len(pixels)), (np.minimum(pixels, PIXELS - 1), entries)), (PIXELS, len(first)))
    return _Axis(
        [f"{escape_plot(b.name)} ({len(b.labels):,})" for b in blocks], edges, covers, bool(widths.sum() > 1 + 1e-9)
    )


def _places(labels: pd.Index) -> Array:
    """Labels such as (market, product) are grouped by all but their last part, in order of first appearance."""
    if labels.nlevels == 1:
        return np.arange(len(labels))
    return np.argsort(np.argsort(pd.factorize(labels.droplevel(-1))[0], kind="stable"))


def _draw(axes: "Axes", title: str, side: _Axis, top: _Axis, rows: Array, columns: Array) -> None:
    from matplotlib.colors import ListedColormap

    height, width = side.covers.shape[1], top.covers.shape[1]
    pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (height, width))
    image = (side.covers @ pattern @ top.covers.T).toarray() > 0
    colours = ListedColormap(["white", "#1f4e79"])
    axes.imshow(image, colours, vmin=0, vmax=1, extent=(0, PIXELS, PIXELS, 0), interpolation="nearest")
    axes.vlines(top.edges[1:-1], 0, PIXELS, color="#e08214", linewidth=0.8)
    axes.hlines(side.edges[1:-1], 0, PIXELS, color="#e08214", linewidth=0.8)
    axes.set_xticks((top.edges[1:] + top.edges[:-1]) / 2, top.names, rotation=40, ha="right", rotation_mode="anchor")
    axes.set_yticks((side.edges[1:] + side.edges[:-1]) / 2, side.names)
    density = 100 * len(rows) / max(height * width, 1)
    axes.set_title(f"{title}\n{height:,} x {width:,}, {density:.3g}% non-zero", fontsize="medium")
