"""The picture of predicted against actual zeros and small counts."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mpecdemand.runtime.figures import Picture

ACTUAL, PREDICTED = "#9ecae1", "#08306b"


def small_counts(table: pd.DataFrame) -> Figure:
    """Draw one panel for each group of rows. The whiskers are two binomial standard deviations."""
    groups = table.index.unique("group")
    figure = Picture(figsize=(2 + 1.5 * len(groups), 3.4), layout="constrained")
    panels = figure.subplots(1, len(groups), sharey=True, squeeze=False)[0]
    for axes, group in zip(panels, groups, strict=True):
        part = table.loc[group]
        chance = part.predicted / part.rows
        margin = 2 * np.sqrt(part.predicted * np.maximum(1 - chance, 0))
        axes.bar(part.index, part.actual, color=ACTUAL, label="actual")
        axes.errorbar(part.index, part.predicted, margin, fmt="o", color=PREDICTED, markersize=4, label="predicted")
        axes.set(xticks=part.index, xlabel="units sold")
        axes.set_title(f"{part.rows.iloc[0]:,} rows", fontsize=9)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set(ylabel="number of rows", ylim=(0, None))
    figure.suptitle("From the slowest sellers to the fastest, by predicted sales", fontsize=10)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure
