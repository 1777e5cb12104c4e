"""The report's plots, as images embedded in the page."""

import base64
import io
import warnings
from dataclasses import dataclass

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mpecdemand.algebra.evidence import TOLERANCE
from mpecdemand.errors import collected_warnings
from mpecdemand.formulations.counts.result import CountResult
from mpecdemand.reporting.comparison import Comparison
from mpecdemand.results.result import Result
from mpecdemand.runtime.escaping import escape_plot

SIZE = 7.5, 3.2
RESIDUALS = "infeasibility", "stationarity"
SMALLEST_RESIDUAL = 1e-16


@dataclass(frozen=True)
class Image:
    """An image as a `data:` URL, and its caption."""

    address: str
    caption: str


def image(figure: Figure, caption: str) -> Image:
    """Return a figure as SVG. Its text is left to the browser, which has fonts for every script."""
    stream = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "mpecdemand"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return Image("data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode(), caption)


def residual_paths(comparison: Comparison) -> Image | None:
    """Draw the solver's residuals at each iteration of each result's last solve."""
    results = comparison.results
    paths = {label: one.solution.iterations() for label, one in results.items() if one.solution is not None}
    paths = {label: path for label, path in paths.items() if len(path) > 2 and set(RESIDUALS) <= set(path)}
    if not paths:
        return None
    figure = Figure(SIZE, layout="constrained")
    for panel, residual in zip(figure.subplots(1, 2, sharey=True), RESIDUALS, strict=True):
        lines = [
            panel.semilogy(path[residual].clip(lower=SMALLEST_RESIDUAL), color=_colour(label, comparison))[0]
            for label, path in paths.items()
        ]
        panel.axhline(TOLERANCE, color="0.4", linestyle="--", linewidth=1)
        panel.set(title=residual.capitalize(), xlabel="Iteration")
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        panel.spines[["top", "right"]].set_visible(False)
    _legend(figure, lines, list(paths))
    return image(figure, "The residuals that the solver reported in the last solve. The dashed line is the tolerance.")


def elasticity_spread(comparison: Comparison) -> Image | None:
    """Draw the distribution of the own-price elasticities of each converged point estimate."""
    # The page's verdict already has these warnings.
    with collected_warnings():
        points = {
            label: one.own_elasticities().dropna()
            for label, one in comparison.results.items()
            if isinstance(one, Result) and one.converged and "estimate" in one.elasticity_summary()
        }
    points = {label: values for label, values in points.items() if len(values)}
    if not points:
        return None
    figure = Figure(SIZE, layout="constrained")
    panel, percent = figure.subplots(), np.linspace(1, 99, 197)
    lines = [
        panel.plot(np.percentile(values, percent), percent, color=_colour(label, comparison))[0]
        for label, values in points.items()
    ]
    panel.set(xlabel="Own-price elasticity", ylabel="Percent of rows below", ylim=(0, 100))
    panel.grid(color="0.92")
    panel.spines[["top", "right"]].set_visible(False)
    _legend(figure, lines, list(points))
    caption = "Own-price elasticities at the point estimates, from the 1st to the 99th percentile of rows."
    return image(figure, f"{caption} The curves leave out sampling error.")


def small_counts(comparison: Comparison) -> list[Image]:
    """Draw the evidence on the assumption of each CountGMM whose data have small counts."""
    caption = "the rows that sold 0 to 3 units, and the number that its assumption predicts, with the range of chance."
    return [
        image(one.plot_small_counts(), f"{label}: {caption}")
        for label, one in comparison.results.items()
        if isinstance(one, CountResult) and one.converged and one.small_counts().actual.any()
    ]


def _colour(label: str, comparison: Comparison) -> str:
    """The colour of the same estimator in the plot of coefficients."""
    return f"C{comparison.to_frame().columns.get_loc(label) % 10}"


def _legend(figure: Figure, lines: list, labels: list[str]) -> None:
    names = [escape_plot(label) for label in labels]
    figure.legend(lines, names, loc="outside lower center", ncols=3, frameon=False, fontsize=8)
