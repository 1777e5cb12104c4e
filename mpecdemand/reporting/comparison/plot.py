"""The coefficient plot of a comparison."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mpecdemand.reporting.comparison.columns import Column
from mpecdemand.results.outcome import ELASTICITY
from mpecdemand.runtime.escaping import escape_plot
from mpecdemand.runtime.figures import Picture

PANELS_ACROSS = 3
# Sets run off a panel's scale if they are this many times as wide as the point estimates' intervals.
WIDEST = 8
TRUTH: dict[str, Any] = {"color": "0.3", "linestyle": "--", "linewidth": 1}
SPANS: dict[str, tuple[list[str], dict[str, Any]]] = {
    "estimated set": (["range_lower", "range_upper"], {"linewidth": 8, "alpha": 0.25, "solid_capstyle": "butt"}),
    "approximate range": (["range_lower", "range_upper"], {"linewidth": 8, "alpha": 0.25, "dashes": (0.3, 0.3)}),
    "confidence interval": (["lower", "upper"], {"linewidth": 1.6}),
}


def coefficient_plot(columns: Sequence[Column], names: list[str], truth: Mapping[str, float], hidden: int) -> Figure:
    """Draw a panel for each name, on its own scale, with a line for each estimator."""
    across = 2 if len(names) == 4 else min(len(names), PANELS_ACROSS)
    down = math.ceil(len(names) / across)
    labels = [escape_plot(c.label) + ("" if c.status == "converged" else f" [{c.status.lower()}]") for c in columns]
    size = (max(3.0 * across + 0.08 * max(map(len, labels)), 6), (0.32 * len(columns) + 0.8) * down + 0.5)
    figure = Picture(figsize=size, layout="constrained")
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    drawn: set[str] = set()
    for panel, name in zip(panels, names, strict=False):
        rows = pd.concat([column.estimates.reindex([name]) for column in columns], ignore_index=True)
        approximate = [name == ELASTICITY and column.has_approximate_range for column in columns]
        drawn |= _draw(panel, rows, truth.get(name, np.nan), approximate)
        panel.set_title(escape_plot(name), fontsize=10)
    for panel in panels[len(names) :]:
        panel.remove()
    panels[0].set_yticks(range(len(columns)), labels)
    panels[0].set_ylim(len(columns) - 0.4, -0.6)
    if keys := [key for key in _legend_keys() if key.get_label() in drawn]:
        figure.legend(handles=keys, loc="outside lower center", ncols=min(len(keys), 4), frameon=False, fontsize=8)
    if hidden:
        figure.suptitle(f"The first {len(names)} of {len(names) + hidden} quantities", fontsize=10)
    return figure


def _draw(panel: Axes, rows: pd.DataFrame, truth: float, approximate: list[bool]) -> set[str]:
    """Draw one parameter, and return the legend's entries that were used. `approximate` marks approximate ranges."""
    left, right = _limits(rows, truth)
    drawn = set()
    if np.isfinite(truth):
        panel.axvline(truth, **TRUTH)
        drawn.add("truth")
    for place, row in rows.iterrows():
        colour = f"C{place % 10}"
        for label in ("approximate range" if approximate[place] else "estimated set", "confidence interval"):
            ends, style = SPANS[label]
            if row[ends].notna().all():
                panel.plot(np.clip(row[ends].to_numpy(float), left, right), [place] * 2, color=colour, **style)
                drawn.add(label)
        for end, marker, edge in (("lower", "<", left), ("upper", ">", right)):
            values = row[[end, f"range_{end}"]]
            if np.isinf(values).any():
                panel.plot(edge, place, marker, color=colour, clip_on=False)
                drawn.add("unbounded")
            elif (values < left if end == "lower" else values > right).any():
                panel.plot(edge, place, marker, color=colour, markerfacecolor="white", clip_on=False)
                drawn.add("ends off the scale")
        if np.isfinite(row["estimate"]):
            panel.plot(row["estimate"], place, "o", color=colour, markersize=5)
            drawn.add("estimate")
    panel.set_xlim(left, right)
    panel.locator_params(axis="x", nbins=5)
    panel.spines[["top", "right", "left"]].set_visible(False)
    panel.tick_params(left=False, labelsize=9)
    panel.grid(axis="x", color="0.92")
    return drawn


def _limits(rows: pd.DataFrame, truth: float) -> tuple[float, float]:
    """Show everything, unless a very wide set would shrink the point estimates' intervals to dots."""
    finite = _finite(np.append(rows.drop(columns="std_error"), truth))
    if not finite.size:
        return -1.0, 1.0
    points = rows[["estimate", "lower", "upper"]][rows.estimate.notna()]
    if np.isfinite(points.lower).any() and np.ptp(finite) > WIDEST * np.ptp(core := _finite(np.append(points, truth))):
        # Some of each set stays in view.
        near_ends = [
            rows[["lower", "range_lower"]].clip(lower=core.min()),
            rows[["upper", "range_upper"]].clip(upper=core.max()),
        ]
        core = _finite(np.append(core, near_ends))
        finite = np.clip(finite, core.min() - np.ptp(core) / 2, core.max() + np.ptp(core) / 2)
    # Estimates that agree to rounding must not look far apart.
    margin = max(0.1 * np.ptp(finite), 0.01 * np.abs(finite).max()) or 1.0
    return finite.min() - margin, finite.max() + margin


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _legend_keys() -> list[Line2D]:
    styles: dict[str, dict[str, Any]] = {"estimate": {"marker": "o", "markersize": 5, "linestyle": ""}}
    styles |= {label: style for label, (_, style) in reversed(SPANS.items())}
    arrow: dict[str, Any] = {"marker": ">", "linestyle": ""}
    styles |= {"unbounded": arrow, "ends off the scale": arrow | {"markerfacecolor": "white"}, "truth": TRUTH}
    grey: dict[str, Any] = {"color": "0.3"}
    return [Line2D([], [], label=label, **grey | style) for label, style in styles.items()]
