"""Whose profits count when a price is set."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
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

    def totals(self, rows: Array, nests: Array | None = None) -> "Totals":
        """Return the sums that `matrix` gives. With the products' `nests`, only those of one nest count together."""
        if (key := (rows.tobytes(), rows.shape, nests is None)) not in self._totals:
            self._totals[key] = Totals(self, rows, nests)
        return self._totals[key]

    @cached_property
    def _totals(self) -> dict[Any, "Totals"]:
        return {}

    def portfolios(self, rows: Array, marked: Array) -> list[tuple[Array, Array]]:
        """Return the products in a market of each firm with a marked one, as (B, 1) and (B, n) positions for each n."""
        cell = (np.indices(rows.shape)[0] * (self.firm_of.max() + 1) + self.firm_of[rows]).ravel()
        members, sizes = np.argsort(cell, kind="stable"), np.unique(cell, return_counts=True)[1]
        firsts = np.cumsum(sizes) - sizes
        wanted = np.logical_or.reduceat(marked.ravel()[members], firsts)
        firsts, sizes = firsts[wanted], sizes[wanted]
        places = (np.divmod(members[firsts[sizes == n, None] + np.arange(n)], rows.shape[1]) for n in np.unique(sizes))
        return [(markets[:, :1], products) for markets, products in places]


class Totals:
    """Sums of margins times values over the products that count for each firm, with no J x J matrix.

    A cell is a firm in one of a chunk's markets, or in one nest there. One thread at a time may use an instance.
    """

    def __init__(self, ownership: Ownership, rows: Array, nests: Array | None) -> None:
        group, firms = np.indices(rows.shape)[0], ownership.firm_of.max() + 1
        if nests is not None:
            group = group * (nests.max() + 1) + nests
        groups, group_of = np.unique(group.ravel(), return_inverse=True)
        cells, self._cell_of = np.unique(group_of * firms + ownership.firm_of[rows].ravel(), return_inverse=True)
        self._shape, self._rivals, self._group_of = rows.shape, ownership.rivals, cells // firms
        self._members = np.argsort(self._cell_of, kind="stable")
        edges, markets = np.append(0, np.cumsum(np.bincount(self._cell_of))), self._members // rows.shape[1]
        self._market_of = markets[edges[:-1]]
        # Each market's outside good has a column too.
        shape = len(cells), rows.size + len(rows)
        self._adding = sparse.csr_array((np.ones(rows.size), self._members + markets, edges), shape)
        self._extra = None
        if ownership.extra is not None:
            self._extra = sparse.kron(sparse.eye_array(len(groups)), ownership.extra, format="csr")[cells][:, cells]

    def __call__(self, margins: Array, values: Array) -> Array:
        """Return the (M, J, R) sums that count in setting each product's price."""
        return self.by_product(self.by_cell(margins, values))

    def by_cell(self, margins: Array, values: Array) -> Array:
        """Return the (cells, R) sums, for (M, J) margins and (M, J + 1, R) values."""
        self._adding.data = margins.ravel()[self._members]
        own = self._adding @ values.reshape(-1, values.shape[2])
        weighted = own if self._extra is None else own + self._extra @ own
        if self._rivals:
            in_group = np.add.reduceat(own, np.flatnonzero(np.diff(self._group_of, prepend=-1)))
            weighted = weighted + self._rivals * (in_group[self._group_of] - own)
        return np.asarray(weighted)

    def of_market(self, values: Array) -> Array:
        """Give each cell its market's (M, 1, R) values."""
        return values[0] if len(values) == 1 else values[self._market_of, 0]

    def by_product(self, values: Array) -> Array:
        """Give each product its cell's (cells, R) values."""
        return values.take(self._cell_of, axis=0).reshape(*self._shape, -1)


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
