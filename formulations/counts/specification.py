"""Whether the sales look as they would if the shock were normal with the stated variance.

The test is a conditional moment test (Newey 1985, Tauchen 1985). Its moments involve only the rows that may sell
little, since the assumption does not matter for the others.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from mpecdemand.formulations.counts.atom import MEAN, SHARE, VARIANCE, blocks
from mpecdemand.formulations.counts.linearised import Linearised
from mpecdemand.formulations.counts.posterior import posterior
from mpecdemand.results.result import ChiSquaredTest
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.threads import map_threads

SMALL_COUNTS = 4
# A count is tested only if it is expected in this many rows. With fewer, its frequency is far from normal.
FEWEST_EXPECTED = 10
# The estimates fit some combinations of the moments exactly. Those keep less than this part of their variance.
FITTED = 1e-3
# With n clusters the statistic cannot exceed n, so with fewer than this it could hardly reject.
FEWEST_CLUSTERS = 20
# The predictions take each nest's total as known. In simulations, this much crowding adds about one to the statistic.
MOST_CROWDING = 0.2
CROWDED = "the slow sellers are too large a part of their nests"
MOST_SHARE = 1 - 1e-9
GROUPS = 5
# A row has no chance of a small count if, with a shock this far below zero, it still expects this many sales.
SURE_DEVIATIONS, SURE_SALES = 7, 40


@dataclass(frozen=True)
class SmallCounts:
    """The model's chance of each small count in each row, whatever that row sold, and its two derivatives."""

    chances: Array
    by_a: Array
    by_log_spread: Array

    @classmethod
    def at(cls, point: Linearised) -> "SmallCounts":
        """Compute them at a solution."""
        rows = point.problem.rows
        a, log_spread, parts = _without_own_sales(point), point.log_spread, np.zeros((3, len(rows.sales), SMALL_COUNTS))
        possible = np.flatnonzero(a - SURE_DEVIATIONS * np.exp(log_spread) < np.log(SURE_SALES))

        def fill(at: Array) -> None:
            for count in range(0, SMALL_COUNTS, 2):
                given = posterior(np.full(len(a[at]), float(count)), a[at], log_spread[at])
                one_more = given.log_chance + given.log_rate - np.log(count + 1)
                for column, chance in enumerate([given.log_chance.exp(), one_more.exp()], count):
                    parts[:, at, column] = chance.value, chance.x, chance.y

        map_threads(fill, [(possible[at],) for at in blocks(len(possible))])
        return cls(*parts)

    @property
    def tested(self) -> Array:
        """The counts that are common enough to test."""
        return np.flatnonzero(self.chances.sum(axis=0) >= FEWEST_EXPECTED)


def specification_test(point: Linearised, small: SmallCounts, parameter_errors: Array) -> ChiSquaredTest | str:
    """Test the frequency of each small count, and the mean and variance of the shock where a zero is likely.

    Where that cannot be done, return the reason.
    """
    if reason := _why_not(point, small):
        return reason
    sales, tested, rare = point.problem.rows.sales, small.tested, small.chances[:, 0]
    surprises = (sales[:, None] == tested) - small.chances[:, tested]
    parts = [surprises, -small.by_a[:, tested], -small.by_log_spread[:, tested]]
    if tested[0] == 0:
        for jet in point.by_row[MEAN], point.by_row[VARIANCE]:
            added = jet.value, jet.x, jet.y
            parts = [np.column_stack([part, rare * values]) for part, values in zip(parts, added, strict=True)]
    by_row = point.sums(*parts).at_estimate(parameter_errors) / np.linalg.norm(parts[0], axis=0)
    # A row's own sales enter its fixed effects. This removes the bias from that, as in Hahn and Newey (2004).
    by_row *= (1 + point.effect_variances * point.curvatures[0] / 2)[:, None]
    variances, axes = np.linalg.eigh(point.problem.model.clusters.covariance(by_row))
    if not (kept := variances > FITTED).any():
        return "the estimates fit all of its moments exactly"
    statistic = float(np.sum((by_row.sum(axis=0) @ axes[:, kept]) ** 2 / variances[kept]))
    return ChiSquaredTest(statistic, int(kept.sum()), float(chdtrc(kept.sum(), statistic)))


def _why_not(point: Linearised, small: SmallCounts) -> str | None:
    model, rare = point.problem.model, small.chances[:, 0]
    if not len(small.tested):
        return "too few rows could sell so little for the assumption to matter much"
    if model.clusters and model.clusters.independent < FEWEST_CLUSTERS:
        return f"it needs {FEWEST_CLUSTERS} independent clusters"
    if model.nest_of is not None:
        crowding = (1 - point.tau) * _within_nest(point)
        if rare @ crowding > MOST_CROWDING * np.linalg.norm(rare):
            return CROWDED
    return None


def _without_own_sales(point: Linearised) -> Array:
    """Return each row's a as it would be if the row sold little. Its own sales lower c, by crowding its market."""
    a = point.a - np.log1p(-np.minimum(point.by_row[SHARE].value, MOST_SHARE))
    if point.problem.model.nest_of is None:
        return np.asarray(a)
    return np.asarray(a - (1 - point.tau) * np.log1p(-np.minimum(_within_nest(point), MOST_SHARE)))


def _within_nest(point: Linearised) -> Array:
    share, nest = point.by_row[SHARE].value, point.problem.model.demand.market_nests()
    return np.asarray(share / np.bincount(nest, share)[nest])


def sales_table(point: Linearised, small: SmallCounts) -> pd.DataFrame:
    """Count the rows with each small count, and those predicted, in groups from the slowest sellers to the fastest."""
    rows = point.problem.rows
    log_mean = _without_own_sales(point) + np.exp(2 * point.log_spread) / 2
    # Rows that surely sell more would crowd out the others, so the groups have equally many small counts.
    order = np.argsort(log_mean, kind="stable")
    reached = np.cumsum(small.chances.sum(axis=1)[order] + 1e-12)
    edges = log_mean[order][np.searchsorted(reached, reached[-1] * np.arange(1, GROUPS) / GROUPS)]
    group = np.unique(np.searchsorted(edges, log_mean), return_inverse=True)[1]
    sizes, counts = np.bincount(group), range(SMALL_COUNTS)
    table = {
        "rows": np.repeat(sizes, SMALL_COUNTS),
        "actual": np.ravel([np.bincount(group, rows.sales == count) for count in counts], "F").astype(int),
        "predicted": np.ravel([np.bincount(group, chances) for chances in small.chances.T], "F"),
    }
    index = pd.MultiIndex.from_product([range(1, len(sizes) + 1), counts], names=["group", "sales"])
    return pd.DataFrame(table, index)
