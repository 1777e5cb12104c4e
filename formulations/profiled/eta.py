"""The exact corrections to Laplace shares: equations 4.6, 4.9 and B.2 of Gandhi, Lu and Shi (2013).

With iota = 1 + (n + J + 1) eta, and sales N_j and N_0 of a product and the outside good, equation B.2 reads

    E log(N_j + iota) - log(n pi_j) = E log(N_0 + 2 - iota) - log(n pi_0).

The lower bound takes the least iota over probabilities of at least epsilon. By symmetry the upper takes 2 - iota.
"""

import numpy as np
from scipy.optimize.elementwise import find_root

from mpecdemand.errors import SolveError
from mpecdemand.runtime.arrays import Array

# The trapezoid rule in log t, whose error is about exp(-pi^2 / SPACING).
SPACING = 0.35
MARKETS_AT_ONCE = 256


def least_shift(sizes: Array, products: Array, epsilon: float) -> Array:
    """Return the least iota for markets of these sizes and numbers of products."""
    pairs, pair_of = np.unique(np.column_stack([sizes, products]).astype(float), axis=0, return_inverse=True)
    chunks = np.array_split(pairs, -(-len(pairs) // MARKETS_AT_ONCE))
    return np.concatenate([_least_shift(chunk[:, 0], chunk[:, 1], epsilon) for chunk in chunks])[pair_of.ravel()]


def exact_shift(size: Array, inside: Array, outside: Array) -> Array:
    """Return the iota that solves equation B.2 at these choice probabilities."""

    def bias(log_odds: Array, n: Array, p: Array, q: Array) -> Array:
        return log_bias(n, p, 2 / (1 + np.exp(-log_odds))) - log_bias(n, q, 2 / (1 + np.exp(log_odds)))

    # The unknown is log(iota / (2 - iota)), since either of the two can be as small as the expected sales.
    bracket = np.log(np.minimum(size * inside, 1)) - 5, 5 - np.log(np.minimum(size * outside, 1))
    root = find_root(bias, bracket, args=(size, inside, outside), tolerances={"xatol": 1e-9})
    if not root.success.all():
        raise SolveError("The correction to the Laplace shares was not found. Try another `epsilon`.")
    return 2 / (1 + np.exp(-root.x))


def log_bias(size: Array, probability: Array, shift: Array) -> Array:
    """Return E log(N + shift) - log E N for a binomial N, by Frullani's integral over N's Laplace transform."""
    n, p, iota = (np.asarray(values, float)[..., None] for values in (size, probability, shift))
    slowest = min(np.min(iota), np.min(n * p), 1.0)
    t = np.exp(np.arange(-35, 4 - np.log(slowest), SPACING))
    with np.errstate(divide="ignore"):
        transform = np.exp(n * np.log1p(p * np.expm1(-t)) - iota * t)
    return SPACING * np.sum(np.exp(-n * p * t) - transform, axis=-1)


def _least_shift(sizes: Array, products: Array, epsilon: float) -> Array:
    """For iota below 1 the right side of B.2 falls with pi_0, so the rivals sit at epsilon and only pi_j varies."""
    total = 1 - (products - 1) * epsilon
    least = exact_shift(sizes, np.full(len(sizes), epsilon), total - epsilon)
    # Iota rises with the expected sales until it passes a half. Only beyond that can a larger pi_j give less.
    if (unsure := least > 0.45).any():
        n, total = sizes[unsure, None], total[unsure, None]
        low, high = np.full_like(n, np.log(epsilon)), np.log(total / 2)
        for _ in range(3):
            grid = np.linspace(low[:, 0], high[:, 0], 9, axis=1)
            shifts = exact_shift(n, np.exp(grid), total - np.exp(grid))
            best = shifts.argmin(axis=1, keepdims=True)
            low, high = (np.take_along_axis(grid, np.clip(best + side, 0, 8), axis=1) for side in (-1, 1))
        least[unsure] = shifts.min(axis=1)
    return least
