"""Critical values for the largest of many studentised moments (Chernozhukov, Chetverikov and Kato, 2019).

The null is that no moment has a positive mean. `moments` has one row for each independent observation.
"""

import numpy as np
from scipy.special import ndtri

from mpecdemand.runtime.arrays import Array


def upper_quantile(draws: Array, level: float) -> float:
    """Return the smallest draw that at least a share `level` of the draws do not exceed."""
    return float(np.quantile(draws, level, method="inverted_cdf"))


def studentised(moments: Array) -> Array:
    """Return sqrt(n) mean / sd for each moment. A constant one gives zero, or an infinity of its sign."""
    mean, sd = moments.mean(axis=0), moments.std(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(mean == 0, 0.0, np.sqrt(len(moments)) * mean / sd)


def self_normalised(count: int, observations: int, alpha: float) -> float:
    """Return the critical value for `count` moments. It is infinite when the observations are too few to reject."""
    if not count:
        return 0.0
    q = -ndtri(alpha / count)
    return float(q / np.sqrt(1 - q**2 / observations)) if q**2 < observations else np.inf


def multipliers(replications: int, observations: int, seed: int) -> Array:
    """Return the bootstrap's normal weights. Draw them once, so that the critical value is smooth in the parameter."""
    return np.random.default_rng(seed).standard_normal((replications, observations))


def bootstrap(moments: Array, weights: Array, alpha: float, selection: float = 0.0) -> float:
    """Return the multiplier bootstrap's critical value.

    With a positive `selection` (the paper's beta, such as alpha / 50) it has two steps: the first drops the
    moments that are clearly slack.
    """
    sd = moments.std(axis=0)
    varying = moments[:, sd > 0]
    if not varying.size:
        return 0.0
    draws = weights @ ((varying - varying.mean(axis=0)) / (sd[sd > 0] * np.sqrt(len(moments))))
    if selection:
        draws = draws[:, studentised(varying) > -2 * upper_quantile(draws.max(axis=1), 1 - selection)]
    return upper_quantile(draws.max(axis=1), 1 - alpha + 2 * selection) if draws.size else 0.0
