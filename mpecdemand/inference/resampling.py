"""Resamples of markets, as counts: one row for each resample, and one column for each market in time order."""

import numpy as np

from mpecdemand.runtime.arrays import Array


def bootstrap_counts(markets: int, draws: int, block: int, seed: int) -> Array:
    """Draw overlapping blocks of consecutive markets with replacement, and cut the last to the sample's length."""
    starts = np.random.default_rng(seed).integers(markets - block + 1, size=(draws, -(-markets // block)))
    chosen = (starts[..., None] + np.arange(block)).reshape(draws, -1)[:, :markets]
    return np.array([np.bincount(row, minlength=markets) for row in chosen], float)


def subsample_counts(markets: int, draws: int, size: int, seed: int) -> Array:
    """Draw `size` markets without replacement."""
    marks = np.tile(np.arange(markets) < size, (draws, 1))
    return np.random.default_rng(seed).permuted(marks, axis=1).astype(float)


def run_counts(markets: int, draws: int, size: int, seed: int) -> Array:
    """Take every run of `size` consecutive markets, or `draws` of the runs at random where there are more."""
    starts = np.random.default_rng(seed).permutation(markets - size + 1)[:draws, None]
    return ((starts <= np.arange(markets)) & (np.arange(markets) < starts + size)).astype(float)
