"""The independent observations that a resample draws, numbered so that the order of the rows does not matter."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.errors import InputError, listing
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array


def label_ranks(labels: pd.Index) -> Array:
    """Return each label's place in sorted order. Digits in text count as numbers, so week 2 comes before week 10."""
    if labels.dtype.kind in "iufM":
        return np.argsort(labels.argsort())
    keys = [_key(label) for label in labels]
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))


def independent_units(model: Model, method: str, remedy: str) -> Array:
    """Number each row's market in the order of the markets' ids, or its cluster where clusters hold whole markets.

    `method` and `remedy` are for the refusal of clusters that cut across markets.
    """
    data = model.data
    ranks = label_ranks(data.markets)
    market_of = ranks[data.market_of]
    if model.cluster_of is None:
        return market_of
    clusters = model.cluster_of.max() + 1
    markets, their_clusters = np.divmod(np.unique(market_of * clusters + model.cluster_of), clusters)
    if len(markets) == clusters:
        return market_of
    if len(markets) > len(ranks):
        raise InputError(
            f"{method} resamples whole markets, and the clusters of '{model.clusters.names[0]}' cut across markets "
            f"{listing(data.markets[np.bincount(markets)[ranks] > 1])}. Cluster by a column that is constant in each "
            f"market, such as the store, or {remedy}."
        )
    first_market = np.unique(their_clusters, return_index=True)[1]
    return np.argsort(np.argsort(first_market))[model.cluster_of]


def _key(label: Any) -> tuple[Any, ...]:
    if isinstance(label, tuple):
        return 2, [_key(part) for part in label]
    if isinstance(label, Real):
        return 0, label
    parts = re.split(r"([0-9]+)", str(label))
    return 1, [int(part) if place % 2 else part for place, part in enumerate(parts)], str(label)
