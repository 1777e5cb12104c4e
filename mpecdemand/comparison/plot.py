"""The coefficient plot of a comparison."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mpecdemand.comparison.columns import Column
from mpecdemand.escaping import escape_plot

PANELS_ACROSS = 3
TRUTH = {"color": "0.3", "linestyle": "--", "linewidth": 1}
SPANS = {
    "estimated set": (["range_lower", "range_upper"], {"linewidth": 8, "alpha": 0.25, "solid_capstyle": "butt"}),
    "confidence interval": (["lower", "upper"], {"linewidth": 1.6}),
}


class _Picture(Figure):
    """A figure that a notebook shows without pyplot, whose global state a library should leave alone."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def coefficient_plot(columns: Sequence[Column], names: list[str], truth: Mapping[str, float], hidden: int) -> Figure:
    """Draw a panel for each name, on its own scale, with a line for each estimator."""
    across = 2 if len(names) == 4 else min(len(names), PANELS_ACROSS)
    down = -(-len(names) // across)
    labels = [escape_plot(c.label) + ("" if c.status == "converged" else f" [{c.status.lower()}]") for c in columns]
    size = (max(3.0 * across + 0.08 * max(map(len, labels)), 6), (0.32 * len(columns) + 0.8) * down + 0.5)
    figure = _Picture(figsize=size, layout="constrained")
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    drawn: set[str] = set()
    for panel, name in zip(panels, names, strict=False):
        rows = pd.concat([column.estimates.reindex([name]) for column in columns], ignore_index=True)
        drawn |= _draw(panel, rows, truth.get(name, np.nan))
        panel.set_title(escape_plot(name), fontsize=10)
    for panel in panels[len(names) :]:
        panel.remove()
    panels[0].set_yticks(range(len(columns)), labels)
    panels[0].set_ylim(len(columns) - 0.4, -0.6)
    if keys := [key for key in _legend_keys() if key.get_label() in drawn]:
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False, fontsize=8)
    if hidden:
        figure.suptitle(f"The first {len(names)} of {len(names) + hidden} quantities", fontsize=10)
    return figure


def _draw(panel: Axes, rows: pd.DataFrame, truth: float) -> set[str]:
    """Draw one parameter, and return the legend's entries that were used."""
    left, right = _limits(np.append(rows.drop(columns="std_error").to_numpy(float), truth))
    drawn = set()
    if np.isfinite(truth):
        panel.axvline(truth, **TRUTH)  # type: ignore[arg-type]
        drawn.add("truth")
    for place, row in rows.iterrows():
        colour = f"C{place % 10}"
        for label, (ends, style) in SPANS.items():
            if row[ends].notna().all():
                panel.plot(np.clip(row[ends].to_numpy(float), left, right), [place] * 2, color=colour, **style)
                drawn.add(label)
        for end, marker, edge in (("lower", "<", left), ("upper", ">", right)):
            if np.isinf(row[[end, f"range_{end}"]]).any():
                panel.plot(edge, place, marker, color=colour, clip_on=False)
                drawn.add("unbounded")
        if np.isfinite(row["estimate"]):
            panel.plot(row["estimate"], place, "o", color=colour, markersize=5)
            drawn.add("estimate")
    panel.set_xlim(left, right)
    panel.locator_params(axis="x", nbins=5)
    panel.spines[["top", "right", "left"]].set_visible(False)
    panel.tick_params(left=False, labelsize=9)
    panel.grid(axis="x", color="0.92")
    return drawn


def _limits(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return -1.0, 1.0
    # Estimates that agree to rounding must not look far apart.
    margin = max(0.1 * np.ptp(finite), 0.01 * np.abs(finite).max()) or 1.0
    return finite.min() - margin, finite.max() + margin


def _legend_keys() -> list[Line2D]:
    styles: dict[str, dict] = {"estimate": {"marker": "o", "markersize": 5, "linestyle": ""}}
    styles |= {label: style for label, (_, style) in reversed(SPANS.items())}
    styles |= {"unbounded": {"marker": ">", "linestyle": ""}, "truth": TRUTH}
    return [Line2D([], [], label=label, **{"color": "0.3"} | style) for label, style in styles.items()]
