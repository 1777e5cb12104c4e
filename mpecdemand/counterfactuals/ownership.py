"""Whose profits count when a price is set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.counterfactuals.rows import row_values
from mpecdemand.data.columns import column
from mpecdemand.data.ids import match_ids
from mpecdemand.errors import InputError, suggestion
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

Totals = Callable[..., Array]


@dataclass(frozen=True)
class Ownership:
    """A firm weighs its own profit by one and each rival's by `rivals`, plus the (firm, firm) entry of `extra`."""

    firm_of: Array
    rivals: float = 0.0
    extra: sparse.csr_array | None = None

    def matrix(self, rows: Array) -> Array:
        """Return the weight on product k's profit in setting product j's price, (M, J, J)."""
        setter, earner = np.broadcast_arrays(self.firm_of[rows][:, :, None], self.firm_of[rows][:, None, :])
        weights = np.where(setter == earner, 1.0, self.rivals)
        if self.extra is not None:
            weights += self.extra[setter.ravel(), earner.ravel()].reshape(weights.shape)
        return weights

    def own_weights(self, rows: Array) -> Array:
        """Return the diagonal of `matrix`, (M, J)."""
        return np.ones(rows.shape) if self.extra is None else 1 + self.extra.diagonal()[self.firm_of[rows]]

    def totals(self, rows: Array, nests: Array | None = None) -> Totals:
        """Return the function that applies `matrix` to (M, J) margins times (M, J, R) values, without forming it.

        The values may have a last row for the outside good, which is ignored. A third argument multiplies the answer by
        (M, 1, R) factors, at next to no cost. With the products' `nests`, only those of one nest count for one another.
        """
        if (key := (rows.tobytes(), rows.shape, nests is None)) not in self._totals:
            self._totals[key] = self._totals_of(rows, nests)
        return self._totals[key]

    @cached_property
    def _totals(self) -> dict[Any, Totals]:
        return {}

    def _totals_of(self, rows: Array, nests: Array | None) -> Totals:
        group, firms = np.indices(rows.shape)[0], self.firm_of.max() + 1
        if nests is not None:
            group = group * (nests.max() + 1) + nests
        groups, group_of = np.unique(group.ravel(), return_inverse=True)
        cells, cell_of = np.unique(group_of * firms + self.firm_of[rows].ravel(), return_inverse=True)
        members, edges = np.argsort(cell_of, kind="stable"), np.append(0, np.cumsum(np.bincount(cell_of)))
        markets, extra = members // rows.shape[1], None
        if self.extra is not None:
            extra = sparse.kron(sparse.eye_array(len(groups)), self.extra, format="csr")[cells][:, cells]

        @cache
        def adding(goods: int) -> sparse.csr_array:
            columns = members + markets * (goods - rows.shape[1])
            return sparse.csr_array((np.ones(rows.size), columns, edges), (len(cells), len(rows) * goods))

        def apply(margins: Array, values: Array, factors: Array | None = None) -> Array:
            matrix = adding(values.shape[1])
            matrix.data = margins.ravel()[members]
            by_firm = matrix @ values.reshape(-1, values.shape[2])
            weighted = by_firm if extra is None else by_firm + extra @ by_firm
            if self.rivals:
                in_group = np.add.reduceat(by_firm, np.searchsorted(cells // firms, np.arange(len(groups))))
                weighted = weighted + self.rivals * (in_group[cells // firms] - by_firm)
            if factors is not None:
                weighted = weighted * (factors[0] if len(factors) == 1 else factors[markets[edges[:-1]], 0])
            return weighted.take(cell_of, axis=0).reshape(*rows.shape, -1)

        return apply

    def portfolios(self, rows: Array, marked: Array) -> list[tuple[Array, Array]]:
        """Return the products in a market of each firm with a marked one, as (B, 1) and (B, n) positions for each n."""
        cell = (np.indices(rows.shape)[0] * (self.firm_of.max() + 1) + self.firm_of[rows]).ravel()
        members, sizes = np.argsort(cell, kind="stable"), np.unique(cell, return_counts=True)[1]
        firsts = np.cumsum(sizes) - sizes
        wanted = np.logical_or.reduceat(marked.ravel()[members], firsts)
        firsts, sizes = firsts[wanted], sizes[wanted]
        places = (np.divmod(members[firsts[sizes == n, None] + np.arange(n)], rows.shape[1]) for n in np.unique(sizes))
        return [(markets[:, :1], products) for markets, products in places]


def read_ownership(model: Model, firms: Any, profit_weights: Any, purpose: str) -> Ownership:
    """Read the `firms` and `profit_weights` of `Result.costs`."""
    firm_of, labels = pd.factorize(_owners(model, firms, purpose))
    if profit_weights is None or isinstance(profit_weights, Real):
        return Ownership(firm_of, _weight(profit_weights or 0.0))
    if isinstance(profit_weights, pd.DataFrame):
        table = profit_weights
        profit_weights = {
            (f, g): table.iat[i, j] for i, f in enumerate(table.index) for j, g in enumerate(table.columns)
        }
    if not isinstance(profit_weights, Mapping) or not all(isinstance(k, tuple) and len(k) == 2 for k in profit_weights):
        raise InputError(
            "`profit_weights` must be a number, a DataFrame of firms by firms, or a mapping such as {('A', 'B'): 0.3}."
        )
    setter, earner = (_find_firms("profit_weights", [pair[k] for pair in profit_weights], labels) for k in (0, 1))
    if pd.MultiIndex.from_arrays([setter, earner]).has_duplicates:
        raise InputError("`profit_weights` names a pair of firms twice. Keep one weight for each pair.")
    weights = np.array([_weight(value) for value in profit_weights.values()]) - (setter == earner)
    return Ownership(firm_of, extra=sparse.csr_array((weights, (setter, earner)), (len(labels), len(labels))))


def _owners(model: Model, firms: Any, purpose: str) -> pd.Series:
    data = model.data
    if firms is None or isinstance(firms, Mapping):
        owners = column(data.products, data.require("firm", purpose))
        return owners if firms is None else _transferred(owners, firms)
    return column(data.products, firms) if isinstance(firms, str) else row_values(model, "firms", firms)


def _transferred(owners: pd.Series, buyers: Mapping[Any, Any]) -> pd.Series:
    """Give each named firm's products to its buyer. All transfers happen at once."""
    codes, labels = pd.factorize(owners)
    renamed = list(labels)
    for sold, buyer in zip(_find_firms("firms", list(buyers), labels), buyers.values(), strict=True):
        # A misspelt buyer would be a new firm, and the merger would silently change nothing.
        if sum(other == buyer for other in buyers.values()) == 1:
            _find_firms("firms", [buyer], labels)
        known = match_ids([buyer], labels, "firm")[0]
        renamed[sold] = buyer if known < 0 else labels[known]
    return pd.Series(renamed, dtype=object).iloc[codes]


def _find_firms(argument: str, wanted: list[Any], labels: pd.Index) -> Array:
    positions = match_ids(wanted, labels, "firm")
    if (positions < 0).any():
        firm = wanted[int(np.argmax(positions < 0))]
        raise InputError(f"`{argument}` names {firm!r}, which owns no product. {suggestion(firm, labels)}")
    return positions


def _weight(value: Any) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"Each of the `profit_weights` must be a finite number, not {value!r}.")
    return float(value)
