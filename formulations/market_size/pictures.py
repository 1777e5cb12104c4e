"""Pictures of the two sets: on a plane of parameters, and against the radius."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mpecdemand.runtime.escaping import escape_plot
from mpecdemand.runtime.figures import Picture

CONFIDENCE, IDENTIFIED, INK = "#c6dbef", "#4292c6", "#08306b"


def plane(statistic: pd.Series, identified: float, critical: float, level: float) -> Figure:
    """Shade where a statistic on a grid of two parameters is below each set's level."""
    table = statistic[~statistic.index.duplicated()].unstack(0).sort_index().sort_index(axis=1)
    figure, axes = _blank(*map(str, statistic.index.names))
    heights = np.minimum(table.to_numpy(), 10 * max(critical, identified))
    for top, colour in sorted([(critical, CONFIDENCE), (identified, IDENTIFIED)], reverse=True):
        axes.contourf(table.columns, table.index, heights, [-1, top], colors=[colour])
    _legend(figure, level, [])
    return figure


def curve(table: pd.DataFrame, quantity: str, level: float) -> Figure:
    """Draw the intervals against the radius. An infinite end runs off the picture, under an arrow."""
    figure, axes = _blank("radius around the benchmark outside share", quantity)
    radii, ends = table.index.to_numpy(), table.to_numpy()
    finite = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
    margin = 0.15 * (np.ptp(finite) or np.abs(finite).max() or 1)
    bottom, top = finite.min() - margin, finite.max() + margin
    for (lower, upper), colour in (ends.T[:2], CONFIDENCE), (ends.T[2:], IDENTIFIED):
        axes.fill_between(radii, np.clip(lower, bottom, top), np.clip(upper, bottom, top), color=colour, linewidth=0)
    axes.plot(radii, np.where(np.isfinite(ends), ends, np.nan), ".", color=INK, markersize=4)
    keys = {}
    marks = [
        ((ends == -np.inf).any(axis=1), bottom, "v", INK, "unbounded"),
        ((ends == np.inf).any(axis=1), top, "^", INK, "unbounded"),
        (np.isnan(ends[:, 0]), (bottom + top) / 2, "x", "C3", "model rejected"),
    ]
    for where, height, marker, colour, label in marks:
        if where.any():
            (keys[label],) = axes.plot(
                radii[where], [height] * where.sum(), marker, color=colour, clip_on=False, label=label
            )
    axes.set_ylim(bottom, top)
    _legend(figure, level, list(keys.values()))
    return figure


def _blank(across: str, up: str) -> tuple[Figure, Axes]:
    figure = Picture(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=escape_plot(across), ylabel=escape_plot(up))
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _legend(figure: Figure, level: float, others: list) -> None:
    sets = [
        Patch(color=IDENTIFIED, label="estimated identified set"),
        Patch(color=CONFIDENCE, label=f"{100 * level:g}% confidence set"),
    ]
    figure.legend(handles=[*sets, *others], loc="outside lower center", ncols=4, frameon=False, fontsize=8)
