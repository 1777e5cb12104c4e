"""QR decompositions of tall matrices, by blocks of rows that fit in the cache.

The factors equal LAPACK's, signs included. The signs depend on the leading square block and on the other rows' inner
products, so that block is kept as it is, and each other block is replaced by its own R.
"""

import numpy as np

from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.threads import single_threaded_blas

BLOCK_ROWS = 2048


def triangle(values: Array) -> Array:
    """Return R."""
    if blocks := _blocks(values):
        with single_threaded_blas():
            values = np.vstack([values[: values.shape[1]], *(np.linalg.qr(values[rows], mode="r") for rows in blocks)])
    return np.asarray(np.linalg.qr(values, mode="r"))


def orthonormal(values: Array) -> Array:
    """Return Q, which has the shape of `values`."""
    if not (blocks := _blocks(values)):
        return np.linalg.qr(values)[0]
    basis, squares = np.empty(values.shape), [values[: values.shape[1]]]
    with single_threaded_blas():
        for rows in blocks:
            basis[rows], square = np.linalg.qr(values[rows])
            squares.append(square)
        basis[: values.shape[1]], *rotations = np.split(np.linalg.qr(np.vstack(squares))[0], len(squares))
        for rows, rotation in zip(blocks, rotations, strict=True):
            basis[rows] = basis[rows] @ rotation
    return basis


def _blocks(values: Array) -> list[slice]:
    """Divide the rows below the leading square. A matrix that is too short to gain has no blocks."""
    length, width = values.shape
    if not width or (count := (length - width) // max(BLOCK_ROWS, 16 * width)) < 4:
        return []
    edges = np.linspace(width, length, count + 1).astype(int).tolist()
    return list(map(slice, edges[:-1], edges[1:]))
