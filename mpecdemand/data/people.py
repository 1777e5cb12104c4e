"""The agents (a market's distribution of demographics) and the sampled consumers (with their choices)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.data.columns import groups, numbers, rows
from mpecdemand.data.ids import match_ids
from mpecdemand.data.totals import refuse_totals
from mpecdemand.errors import InputError, listing
from mpecdemand.runtime.arrays import Array

OUTSIDE = -1


@dataclass(frozen=True)
class Agents:
    """The agents' table, and each agent's market and weight."""

    table: pd.DataFrame
    market_of: Array
    weights: Array


@dataclass(frozen=True)
class Consumers:
    """The consumers' table, each one's market, and the product row chosen (`OUTSIDE` for the outside good)."""

    table: pd.DataFrame
    market_of: Array
    chosen_row: Array


def read_agents(table: pd.DataFrame, names: Sequence[str], markets: pd.Index, importance_weights: bool) -> Agents:
    """Match agents to markets and check their weights. Agents of markets with no products are ignored."""
    codes, labels = groups(table, names, "agents")
    market_of = match_ids(labels, markets, "market")[codes]
    table, market_of = table[market_of >= 0], market_of[market_of >= 0]
    counts = np.bincount(market_of, minlength=len(markets))
    if (counts == 0).any():
        raise InputError(
            f"The agents table has no rows for markets {listing(markets[counts == 0])} (its own markets are "
            f"{listing(labels, 3)}). Add agents for them, or remove them from the products."
        )
    if "weights" not in table.columns:
        return Agents(table, market_of, 1 / counts[market_of])
    weights = numbers(table, "weights", "agents")
    totals = np.bincount(market_of, weights)
    if (np.abs(totals - 1) > 1e-6).any() and not importance_weights:
        refuse_totals(table, "weights", np.abs(weights), names, None, "agents")
    if (off := (totals <= 0) if importance_weights else (np.abs(totals - 1) > 1e-6)).any():
        raise InputError(
            f"The agents' weights do not sum to one in markets {listing(markets[off])} (the first sums to "
            f"{totals[off][0]:.8g}). Divide them by each market's total or, for importance sampling with a positive "
            "total, pass importance_weights=True to keep them."
        )
    return Agents(table, market_of, weights)


def read_consumers(
    table: pd.DataFrame, names: Sequence[str], markets: pd.Index, row_market: Array, products: pd.Series, outside: Any
) -> Consumers:
    """Match each consumer to a market, and to the product row that the consumer chose."""
    codes, labels = groups(table, names, "consumers")
    market_of = match_ids(labels, markets, "market")[codes]
    if (lost := market_of < 0).any():
        raise InputError(
            f"The consumers in {rows(table, lost)} belong to markets that have no products: "
            f"{listing(labels[np.unique(codes[lost])])}. Correct their market or remove them."
        )
    product_of, product_ids = pd.factorize(products.astype(object))
    if match_ids([outside], product_ids, "product")[0] >= 0:
        raise InputError(f"The outside good's label {outside!r} is also a product id. Choose another `outside`.")
    codes, choices = groups(table, ["choice"], "consumers")
    choice_of = match_ids(choices, [*product_ids, outside], "product")[codes]
    chosen_row = pd.MultiIndex.from_arrays([row_market, product_of]).get_indexer(
        pd.MultiIndex.from_arrays([market_of, choice_of])
    )
    if (lost := (chosen_row < 0) & (choice_of != len(product_ids))).any():
        raise InputError(
            f"The consumers in {rows(table, lost)} chose what their market did not offer: "
            f"{listing(choices[np.unique(codes[lost])])}. Add these products to the products table, correct the "
            f"choices, or name the outside good's label with `outside` (now {outside!r})."
        )
    return Consumers(table, market_of, chosen_row)
