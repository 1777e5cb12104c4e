"""Statistics over replications, each with its simulation error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binom, norm

from mpecdemand.runtime.arrays import Array


class Figure(NamedTuple):
    """A statistic, its standard error from simulation, and the number of replications behind it."""

    value: float
    error: float
    replications: int


MISSING = Figure(np.nan, np.nan, 0)


def mean(values: Array) -> Figure:
    """Return the mean."""
    n = len(values)
    return Figure(float(values.mean()), float(values.std(ddof=1) / np.sqrt(n)) if n > 1 else np.nan, n)


def standard_deviation(values: Array) -> Figure:
    """Return the standard deviation. Its error allows for heavy tails, through the fourth moment."""
    if (n := len(values)) < 2:
        return Figure(np.nan, np.nan, n)
    variance, fourth = values.var(ddof=1), np.mean((values - values.mean()) ** 4)
    # A small sample understates its kurtosis, so use at least the normal's, which is 3.
    kurtosis = max(fourth / values.var() ** 2, 3) if variance > 0 else 3
    return Figure(float(np.sqrt(variance)), float(np.sqrt(variance * (kurtosis - (n - 3) / (n - 1)) / n) / 2), n)


def root_mean_square(values: Array) -> Figure:
    """Return the root of the mean square."""
    square = mean(values**2)
    root = float(np.sqrt(square.value))
    return Figure(root, square.error / (2 * root) if root else square.error, square.replications)


def median(values: Array) -> Figure:
    """Return the median. Its error comes from the order statistics that bound a 95% interval."""
    ordered, n = np.sort(values), len(values)
    middle = float((ordered[(n - 1) // 2] + ordered[n // 2]) / 2)
    if n < 2:
        return Figure(middle, np.nan, n)
    rank = max(int(binom.ppf(0.025, n, 0.5)), 1)
    length = ordered[n - rank] - ordered[rank - 1]
    return Figure(middle, float(length / (2 * norm.isf(binom.cdf(rank - 1, n, 0.5)))), n)


def percentile_90(values: Array) -> Figure:
    """Return the 90th percentile. Its error is like the median's, and unknown with under 30 values."""
    ordered, n = np.sort(values), len(values)
    value = float(np.quantile(ordered, 0.9, method="median_unbiased"))
    if n < 30:
        return Figure(value, np.nan, n)
    # The value at index k exceeds the true percentile when at most k fall below it.
    indices = np.minimum(binom.ppf([0.025, 0.975], n, 0.9).astype(int) + np.array([-1, 0]), n - 1)
    (low, high), (low_score, high_score) = ordered[indices], norm.ppf(binom.cdf(indices, n, 0.9))
    return Figure(value, float((high - low) / (high_score - low_score)), n)


def proportion(events: Array) -> Figure:
    """Return the fraction of events. The error is Agresti and Coull's, which is not zero when all or none occur."""
    n = len(events)
    adjusted = (events.sum() + 2) / (n + 4)
    return Figure(float(events.mean()), float(np.sqrt(adjusted * (1 - adjusted) / (n + 4))), n)


def _error(draws: pd.DataFrame) -> pd.Series:
    return draws.estimate - draws.truth


def _covers(lower: pd.Series, upper: pd.Series, truth: pd.Series) -> pd.Series:
    """An empty or missing interval misses the truth. Leaving it out would overstate the coverage."""
    return ((lower <= truth) & (truth <= upper)).astype(float).where(truth.notna())


def _events(values: pd.Series) -> pd.Series:
    """A quantity that is ever other than 0 or 1 has no proportion."""
    return values if values.dropna().isin([0, 1]).all() else values.iloc[:0]


def _width(lower: pd.Series, upper: pd.Series) -> pd.Series:
    return (upper - lower).where(lower <= upper)


class Statistic(NamedTuple):
    """`summarise` is applied to the `values` of one estimator and quantity, if it reports the column `needs`."""

    needs: str
    values: Callable[[pd.DataFrame], pd.Series]
    summarise: Callable[[Array], Figure]

    def of(self, draws: pd.DataFrame) -> Figure:
        """Return the figure over the replications in which it is defined."""
        values = self.values(draws).dropna().to_numpy(float)
        with np.errstate(invalid="ignore", over="ignore"):
            return self.summarise(values) if len(values) else MISSING


STATISTICS = {
    "mean": Statistic("estimate", lambda d: d.estimate, mean),
    "median": Statistic("estimate", lambda d: d.estimate, median),
    "percentile_90": Statistic("estimate", lambda d: d.estimate, percentile_90),
    "proportion": Statistic("estimate", lambda d: _events(d.estimate), proportion),
    "bias": Statistic("estimate", _error, mean),
    "median_bias": Statistic("estimate", _error, median),
    "sd": Statistic("estimate", lambda d: d.estimate - d.truth.fillna(0), standard_deviation),
    "rmse": Statistic("estimate", _error, root_mean_square),
    "mean_absolute_error": Statistic("estimate", lambda d: _error(d).abs(), mean),
    "median_absolute_error": Statistic("estimate", lambda d: _error(d).abs(), median),
    "median_std_error": Statistic("std_error", lambda d: d.std_error, median),
    "coverage": Statistic("lower", lambda d: _covers(d.lower, d.upper, d.truth), proportion),
    "median_width": Statistic("lower", lambda d: _width(d.lower, d.upper), median),
    "median_lower": Statistic("lower", lambda d: d.lower, median),
    "median_upper": Statistic("upper", lambda d: d.upper, median),
    "range_coverage": Statistic("range_lower", lambda d: _covers(d.range_lower, d.range_upper, d.truth), proportion),
    "median_range_width": Statistic("range_lower", lambda d: _width(d.range_lower, d.range_upper), median),
}
