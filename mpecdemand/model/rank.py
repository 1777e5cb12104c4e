"""Find collinear columns, and name them."""

from collections.abc import Sequence

import numpy as np

from mpecdemand.arrays import Array
from mpecdemand.errors import InputError, listing
from mpecdemand.model import tall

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
    triangle = tall.triangle(values / lengths)
    pivots = np.zeros(len(names))
    pivots[: len(triangle)] = np.abs(np.diag(triangle))
    if (pivots > TOLERANCE).all():
        return
    k = int(np.argmax(pivots <= TOLERANCE))
    loadings = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k]))
    partners = listing(np.array(names[:k])[loadings > 1e-6 * loadings.max()], 8)
    effects = "" if before_absorbing is None else " and the fixed effects"
    raise InputError(f"The {kind} are collinear: {names[k]} is a combination of {partners}{effects}. Remove one.")
