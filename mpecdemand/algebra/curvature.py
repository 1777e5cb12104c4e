"""The second-order check: at a minimum, the Lagrangian does not curve down along the active constraints."""

import numpy as np
from scipy import linalg, sparse

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.evidence import CURVATURE_TOLERANCE
from mpecdemand.runtime.arrays import Array

# The check uses dense matrices. With more variables off their bounds, it would cost about as much as the solve.
MOST_VARIABLES = 400
STEP = 1e-4


def least_curvature(nlp: NLP, x: Array, multipliers: Array, is_active: Array) -> tuple[float, Array] | None:
    """Return the reduced Hessian's least eigenvalue and its direction, or None if that is too costly or none is free.

    `is_active` marks the variables at a bound, and then the active constraints. Like the first-order conditions, the
    eigenvalue is divided by the size of the objective's gradient, if that exceeds one.
    """
    free, active = np.flatnonzero(~is_active[: nlp.n]), np.flatnonzero(is_active[nlp.n :])
    if not len(active) < len(free) <= MOST_VARIABLES:
        return None
    upper = sparse.csr_array((nlp.hessian(x, 1.0, multipliers), nlp.hessian_pattern), (nlp.n, nlp.n))
    upper = upper[free][:, free].toarray()
    hessian, directions = upper + np.triu(upper, 1).T, np.eye(len(free))
    if len(active):
        jacobian = sparse.csr_array((nlp.jacobian(x), nlp.jacobian_pattern), (nlp.m, nlp.n))
        directions = np.linalg.qr(jacobian[active][:, free].toarray().T, mode="complete")[0][:, len(active) :]
        hessian = directions.T @ hessian @ directions
    if not np.isfinite(hessian).all():
        return None
    (least,), vector = linalg.eigh(hessian, subset_by_index=[0, 0])
    direction = np.zeros(nlp.n)
    direction[free] = directions @ vector[:, 0]
    # The second term allows for rounding in a Hessian that is very large in other directions.
    size = max(np.abs(nlp.gradient(x)[free]).max(initial=1), 1e-4 * np.abs(hessian).max())
    if least < -CURVATURE_TOLERANCE * size:
        # An atom may give no Hessian, so a failure must also show in the gradients.
        ahead, behind = (nlp.gradient(x + step * direction, multipliers) for step in (STEP, -STEP))
        least = np.fmax(least, direction @ (ahead - behind) / (2 * STEP))
    return float(least / size), direction / direction[np.argmax(np.abs(direction))]
