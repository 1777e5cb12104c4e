"""The weights that the bootstrap and subsampling give to markets (section 5.3 and appendix G)."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.errors import InputError, listing
from mpecdemand.formulations.common.units import independent_units
from mpecdemand.inference.resampling import bootstrap_counts, run_counts, subsample_counts
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Resamples:
    """One row of weights for each resample, and how they were drawn."""

    weights: Array
    description: str


def units_of(model: Model) -> Array:
    """Number what a resample draws for each row: its market, its cluster, or with lags its period in time order."""
    if not model.clusters.lags:
        return independent_units(model, "ProfiledBounds", "use `block` for dependence over time")
    data, (period_of,) = model.data, model.clusters.codes
    of_market = np.empty(len(data.markets), int)
    of_market[data.market_of] = period_of
    if (differs := of_market[data.market_of] != period_of).any():
        raise InputError(
            f"ProfiledBounds resamples whole markets, and the periods of '{model.clusters.names[0]}' cut across "
            f"markets {listing(data.markets[np.unique(data.market_of[differs])])}. Give each market one period."
        )
    return period_of


def shrinking_bootstrap(units: int, draws: int, block: int, shrinkage: float, seed: int) -> Resamples:
    """Return the weights of equation 5.14, with kappa = T / (c log T)."""
    if shrinkage * np.log(units) <= 1:
        raise InputError(
            f"With {units} independent markets and shrinkage={shrinkage:g}, kappa is at least T, so the bootstrap "
            "shrinks nothing and no value could be rejected. Use more markets."
        )
    if 2 * block > units:
        raise InputError(
            f"block={block} is more than half of the {units} independent markets. Shorten it, or the model's `lags`."
        )
    ratio = 1 / (shrinkage * np.log(units))
    blocks = "" if block == 1 else f" in blocks of {block}"
    return Resamples(
        bootstrap_counts(units, draws, block, seed) - 1 + np.sqrt(ratio),
        f"{draws:,} bootstrap draws of {units:,}{blocks}, kappa = {ratio * units:.4g}",
    )


def subsampling(units: int, draws: int, size: int, consecutive: bool, seed: int) -> Resamples:
    """Return the weights that turn the statistic into a subsample's own."""
    if 2 * size > units:
        raise InputError(
            f"Subsamples of {size} are more than half of the {units} independent markets. Use more markets, or a "
            "smaller `subsample` or `block`."
        )
    counts = (run_counts if consecutive else subsample_counts)(units, draws, size, seed)
    kind = "runs" if consecutive else "subsamples"
    return Resamples(counts * np.sqrt(units / size), f"{len(counts):,} {kind} of {size:,} among {units:,}")
