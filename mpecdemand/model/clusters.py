"""The groups of rows within which xi may be correlated: none, one set of clusters, two, or periods in time."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.data.columns import groups
from mpecdemand.errors import InputError, counted, shown
from mpecdemand.model.periods import periods
from mpecdemand.runtime.arrays import Array, dummies_of


@dataclass(frozen=True)
class Clusters:
    """`codes` numbers each row's cluster, in each of the columns `names`.

    With `lags`, the clusters are periods, numbered in time order, and `times` says when each one is.
    """

    names: tuple[str, ...]
    codes: tuple[Array, ...]
    lags: int = 0
    times: Array | None = None

    @classmethod
    def build(cls, columns: Any, table: pd.DataFrame, lags: Any = None) -> "Clusters":
        """Read None, a column's name, or a list of one or two. `lags` is None, "auto" or a number of periods."""
        names = () if columns is None else tuple(columns) if isinstance(columns, list | tuple) else (columns,)
        if len(names) > 2 or not all(isinstance(name, str | int) for name in names) or len(set(names)) < len(names):
            raise InputError(
                f"`clusters` must be a column, or two different ones such as ['market_ids', 'product_ids'], not "
                f"{columns!r}."
            )
        if lags is not None:
            _require_lags(lags, names)
        if not lags:
            return cls(names, tuple(groups(table, [name])[0] for name in names))
        period_of, times = periods(table, names[0])
        return cls(names, (period_of,), _lag_length(lags, names[0], len(times)), times)

    def __len__(self) -> int:
        return len(self.names)

    def __str__(self) -> str:
        if not self:
            return "robust to heteroskedasticity"
        if self.lags and self.times is not None:
            steps = np.diff(self.times)
            gaps = int(np.sum(steps >= 1.5))
            missing = f", {counted(gaps, 'gap')} of up to {steps.max() - 1:,.0f}" if gaps else ""
            extent = f"{len(self.times):,} periods{missing}"
            return f"clustered by {self.names[0]}, with {counted(self.lags, 'lag')} (Driscoll-Kraay; {extent})"
        return f"clustered by {' and by '.join(map(str, self.names))}"

    @property
    def fewest(self) -> tuple[str, int]:
        """The column with the fewest clusters, and their number."""
        counts = {name: int(codes.max()) + 1 for name, codes in zip(self.names, self.codes, strict=True)}
        return min(counts.items(), key=lambda pair: pair[1])

    @property
    def independent(self) -> int:
        """The number of independent clusters that would estimate a covariance as precisely. Lags lower it."""
        count = self.fewest[1]
        return round(count**2 / (count + 2 * sum(weights @ weights for _, weights in self._lag_weights())))

    def require_independent(self, method: str, remedy: str = "") -> None:
        """Refuse lags, for a method that takes its clusters to be independent."""
        if self.lags:
            raise InputError(
                f"{method} takes the periods of '{self.names[0]}' to be independent, so it cannot allow for the "
                f"dependence over time that `lags` declares. Remove `lags` and cluster by longer spans of "
                f"time{remedy}, or use ProfiledBounds, MPEC or another estimator with sandwich standard errors."
            )

    def covariance(self, by_row: Array) -> Array:
        """Estimate the covariance of the sums of these columns.

        Two-way clusters add the covariance by each, and subtract that by their intersection (Cameron, Gelbach and
        Miller, 2011). The result then need not be positive semidefinite. Lags add the covariances between the
        periods' sums, with Bartlett's weights (Driscoll and Kraay, 1998), and the result stays so even with gaps.
        """
        if not self:
            return by_row.T @ by_row
        if self.lags:
            sums = _cluster_sums(by_row, self.codes[0])
            between = np.zeros((by_row.shape[1], by_row.shape[1]))
            for shift, weights in self._lag_weights():
                between += (weights[:, None] * sums[shift:]).T @ sums[:-shift]
            return np.asarray(sums.T @ sums + between + between.T)
        covariance = sum(_of_cluster_sums(by_row, codes) for codes in self.codes)
        if len(self) == 2:
            first, second = self.codes
            covariance -= _of_cluster_sums(by_row, pd.factorize(first * (second.max() + 1) + second)[0])
        return np.asarray(covariance)

    def _lag_weights(self) -> Iterator[tuple[int, Array]]:
        """Yield each shift in the list of periods, with the weights of the pairs of periods that it makes."""
        if self.times is None:
            return
        for shift in range(1, len(self.times)):
            weights = np.maximum(1 - (self.times[shift:] - self.times[:-shift]) / (self.lags + 1), 0)
            if not weights.any():
                return
            yield shift, weights


def _require_lags(lags: Any, names: tuple[str, ...]) -> None:
    is_count = isinstance(lags, Integral) and not isinstance(lags, bool) and int(lags) >= 0
    if not is_count and not (isinstance(lags, str) and lags == "auto"):
        raise InputError(f"`lags` must be 'auto' or a whole number of periods, such as 4, not {shown(lags)}.")
    if len(names) != 1:
        raise InputError(
            "`lags` needs `clusters` to be the one column of periods, as in clusters='week', lags='auto'. That allows "
            "for any dependence between the markets and products of a period, and of nearby periods."
        )


def _lag_length(lags: Any, name: str, count: int) -> int:
    """As the lags approach the sample's length, the covariance of moments that sum to zero falls to zero."""
    if isinstance(lags, str):
        # The rule of thumb of Newey and West (1994).
        lags = int(4 * (count / 100) ** (2 / 9))
    if 2 * lags > count:
        raise InputError(
            f"With {counted(count, 'period')} of '{name}', {counted(lags, 'lag')} would give standard errors that are "
            "far too small. Use at most half as many lags as periods, or more periods."
        )
    return int(lags)


def _cluster_sums(by_row: Array, codes: Array) -> Array:
    return np.asarray(dummies_of(codes).T @ by_row)


def _of_cluster_sums(by_row: Array, codes: Array) -> Array:
    sums = _cluster_sums(by_row, codes)
    return np.asarray(sums.T @ sums)
