"""The rows that the directions may weigh, when the fixed effects are too many to search over.

Fewer inequalities give a wider set that is still valid, provided that they are not chosen by their outcomes. So the
choice goes by which products are offered where, and never by sales or prices.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.data import Data
from mpecdemand.errors import InputError
from mpecdemand.formulations.common.units import label_ranks
from mpecdemand.formulations.market_size.outside import Curve
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Selection:
    """Some rows, and the fixed effects that the search needs for them.

    Attributes:
        rows: The rows' positions.
        effects: The effects' positions among the model's labels.
        sums_to_zero: Whether every direction must sum to zero in each market, which cancels the markets' own effects.
    """

    rows: Array
    effects: Array
    sums_to_zero: bool = False


def select(curve: Curve, most: int, names: Sequence[str]) -> Selection:
    """Return rows that involve at most `most` fixed effects. Those among `names` come first, and are never left out."""
    model, effects = curve.model, curve.model.effects
    if (count := effects.dummies.shape[1]) <= most:
        return Selection(np.arange(len(model.data)), np.arange(count))
    # Which levels the model normalises to zero depends on the order of the rows, so choose among them all.
    sets = zip(effects.names, effects.levels, strict=True)
    labels = pd.Index([f"{name}[{level}]" for name, levels in sets for level in levels])
    rows = np.arange(len(model.data))
    dummies = sparse.hstack([sparse.csr_array((np.ones(len(rows)), (rows, codes))) for codes in effects.codes], "csr")
    chosen, of_markets = labels.isin(names), _of_markets(model.data, dummies)
    # If the outside share may be anything, no other direction has a finite supremum.
    is_open = np.all((curve.low <= 0) & (curve.high >= 1))
    sums_to_zero = bool(of_markets.any() and (is_open or of_markets.sum() > most // 2))
    needed = ~of_markets if sums_to_zero else np.ones(len(labels), bool)
    if not sums_to_zero:
        chosen |= of_markets
    offered, ranks = dummies.sum(axis=0), label_ranks(labels)
    while (missing := dummies @ (needed & ~chosen).astype(float)).any() and chosen.sum() < most:
        # Directions compare the products of one market, so prefer rows in the markets that have some already.
        nearest = missing == missing[missing > 0].min()
        has_company = model.data.market_totals(missing == 0)[model.data.market_of] > 0
        gained, shared = (needed & ~chosen) * (np.array([nearest, nearest & has_company], float) @ dummies)
        chosen[np.lexsort([ranks, -offered, -gained, -shared])[0]] = True
    if missing.all():
        raise InputError(f"No row has all of its fixed effects among the {most} that are allowed. Raise `effects`.")
    return Selection(
        np.flatnonzero(missing == 0), np.flatnonzero(pd.Index(effects.labels).isin(labels[chosen])), sums_to_zero
    )


def _of_markets(data: Data, dummies: sparse.csr_array) -> Array:
    """Mark the effects that hold whole markets, as those of years and countries do."""
    entries = dummies.tocoo()
    pairs, rows = np.unique(entries.col * np.int64(len(data.markets)) + data.market_of[entries.row], return_counts=True)
    effect, market = np.divmod(pairs, len(data.markets))
    return np.bincount(effect, rows < data.product_counts[market], entries.shape[1]) == 0
