"""Array types, and small helpers on arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]


def frozen(values: ArrayLike) -> Array:
    """Return a read-only copy in floating point."""
    copy = np.array(values, dtype=float)
    copy.flags.writeable = False
    return copy


def stacked(parts: list[Array], dtype: type = float) -> Array:
    """Flatten and concatenate any number of arrays, none included."""
    return np.concatenate([part.ravel() for part in parts]) if parts else np.empty(0, dtype)


def ranks_within(counts: Array) -> Array:
    """Number the members of consecutive groups from zero: [2, 3] gives [0, 1, 0, 1, 2]."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def dummies_of(codes: Array) -> sparse.csr_array:
    """Return one column for each group, which marks its members."""
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (len(codes), codes.max() + 1))


def largest_by_group(values: Array, codes: Array) -> Array:
    """Return the largest value in each group, or -inf in an empty one."""
    largest = np.full(codes.max() + 1, -np.inf)
    np.maximum.at(largest, codes, values)
    return largest
