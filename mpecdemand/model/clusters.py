"""The groups of rows within which xi may be correlated: none, one set of clusters, or two."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.data.columns import groups
from mpecdemand.errors import InputError
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Clusters:
    """`codes` numbers each row's cluster, in each of the columns `names`."""

    names: tuple[str, ...]
    codes: tuple[Array, ...]

    @classmethod
    def build(cls, columns: Any, table: pd.DataFrame) -> "Clusters":
        """Read None, a column's name, or a list of one or two."""
        names = () if columns is None else tuple(columns) if isinstance(columns, list | tuple) else (columns,)
        if len(names) > 2 or not all(isinstance(name, str | int) for name in names) or len(set(names)) < len(names):
            raise InputError(
                f"`clusters` must be a column, or two different ones such as ['market_ids', 'product_ids'], not "
                f"{columns!r}."
            )
        return cls(names, tuple(groups(table, [name])[0] for name in names))

    def __len__(self) -> int:
        return len(self.names)

    def __str__(self) -> str:
        if not self:
            return "robust to heteroskedasticity"
        return f"clustered by {' and by '.join(map(str, self.names))}"

    @property
    def fewest(self) -> tuple[str, int]:
        """The column with the fewest clusters, and their number."""
        counts = {name: int(codes.max()) + 1 for name, codes in zip(self.names, self.codes, strict=True)}
        return min(counts.items(), key=lambda pair: pair[1])

    def covariance(self, by_row: Array) -> Array:
        """Estimate the covariance of the sums of these columns.

        Two-way clusters add the covariance by each, and subtract that by their intersection (Cameron, Gelbach and
        Miller, 2011). The result then need not be positive semidefinite.
        """
        if not self:
            return by_row.T @ by_row
        covariance = sum(_of_cluster_sums(by_row, codes) for codes in self.codes)
        if len(self) == 2:
            first, second = self.codes
            covariance -= _of_cluster_sums(by_row, pd.factorize(first * (second.max() + 1) + second)[0])
        return np.asarray(covariance)


def _of_cluster_sums(by_row: Array, codes: Array) -> Array:
    sums = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ by_row
    return np.asarray(sums.T @ sums)
