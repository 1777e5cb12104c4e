"""Solve many linear systems at once, given only their matrices' products with vectors.

The method is the generalised conjugate residual (Eisenstat, Elman and Schultz 1983). It needs neither symmetry nor
positive weights, and takes few steps when a matrix is the identity plus a few large terms, as a market's are. SciPy's
solvers take one system at a time, and their overhead would exceed the products.
"""

from collections.abc import Callable

import numpy as np

from mpecdemand.runtime.arrays import Array

MOST_STEPS = 80
PRECISE = 1e-12
# Rounding can keep a residual above its tolerance. It is accepted up to this multiple.
ALLOWANCE = 100


def solve_by_products(
    times: Callable[[Array], Array], matrices: Callable[[], Array], right: Array, tolerance: float = PRECISE
) -> Array:
    """Solve A x = b for each of M matrices and C vectors, with `right` and the answer as (M, C, J).

    `times` multiplies (M, C, J) vectors by the matrices. Only if the iteration fails are the (M, J, J) `matrices`
    formed and factorised. `tolerance` is relative to the length of b.
    """
    allowed = tolerance * np.linalg.norm(right, axis=2)
    with np.errstate(all="ignore"):
        x = _iterate(times, right, allowed)
        errors = np.linalg.norm(times(x) - right, axis=2)
    if (failed := (~(errors <= ALLOWANCE * allowed) & np.isfinite(allowed)).any(axis=1)).any():
        x[failed] = solve_each(matrices()[failed], right[failed].mT).mT
    return np.where(np.isfinite(allowed)[..., None], x, np.nan)


def solve_each(matrices: Array, right: Array) -> Array:
    """Solve (M, J, J) systems for (M, J, C) right-hand sides. One that is singular gets NaN."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(right.shape, np.nan)
        return np.concatenate([solve_each(a[None], b[None]) for a, b in zip(matrices, right, strict=True)])


def _iterate(times: Callable[[Array], Array], right: Array, allowed: Array) -> Array:
    """Each step adds the residual as a direction, with its image under A made orthogonal to the earlier ones."""
    size, residual = right.shape[2], right.copy()
    # A direction and its image are kept side by side, since they undergo the same operations.
    pairs, x = np.empty((*right.shape[:2], 8, 2 * size)), np.zeros(right.shape)
    for step in range(MOST_STEPS):
        if not (is_open := np.vecdot(residual, residual) > allowed**2).any():
            break
        pair, earlier = np.concatenate([residual, times(residual)], axis=2), pairs[:, :, :step]
        pair -= ((pair[:, :, None, size:] @ earlier[..., size:].mT) @ earlier)[:, :, 0]
        direction, image = pair[..., :size], pair[..., size:]
        pair *= np.where(is_open, np.vecdot(image, image) ** -0.5, 0)[..., None]
        length = np.vecdot(image, residual)[..., None]
        x += length * direction
        residual -= length * image
        if step == pairs.shape[2]:
            pairs = np.concatenate([pairs, np.empty_like(pairs)], axis=2)
        pairs[:, :, step] = pair
    return x
