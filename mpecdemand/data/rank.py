"""Find collinear columns, and name them."""

from collections.abc import Sequence

import numpy as np

from mpecdemand.errors import InputError, listing
from mpecdemand.runtime import tall
from mpecdemand.runtime.arrays import Array

TOLERANCE = 1e-9


def require_full_rank(kind: str, names: Sequence[str], values: Array, before_absorbing: Array | None = None) -> None:
    """Refuse the first column that is zero, absorbed, or a combination of earlier ones."""
    if not len(names):
        return
    lengths = np.linalg.norm(values if before_absorbing is None else before_absorbing, axis=0)
    if (lengths == 0).any():
        zero = listing(np.array(names)[lengths == 0])
        raise InputError(f"Among the {kind}, these are zero in every row that is used: {zero}. Remove them.")
    if (absorbed := np.linalg.norm(values, axis=0) < TOLERANCE * lengths).any():
        raise InputError(
            f"The fixed effects absorb these {kind}: {listing(np.array(names)[absorbed])}. Remove them, or absorb less."
        )
    if found := first_dependent(values / lengths):
        column, partners = names[found[0]], listing(np.array(names)[found[1]], 8)
        effects = "" if before_absorbing is None else " and the fixed effects"
        raise InputError(f"The {kind} are collinear: {column} is a combination of {partners}{effects}. Remove one.")


def first_dependent(values: Array) -> tuple[int, Array] | None:
    """Return the first column that is a combination of earlier ones, and which those are. Lengths must be near one."""
    triangle = tall.triangle(values)
    pivots = np.zeros(values.shape[1])
    pivots[: len(triangle)] = np.abs(np.diag(triangle))
    if (pivots > TOLERANCE).all():
        return None
    k = int(np.argmax(pivots <= TOLERANCE))
    loadings = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k]))
    return k, np.flatnonzero(loadings > 1e-6 * loadings.max())
