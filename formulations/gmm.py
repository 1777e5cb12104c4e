"""Weights, standard errors and the J test for the moments Z'xi.

A weight matrix W enters as a `basis`, Z W^(1/2), so that the objective is always the squared length of basis'xi.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from mpecdemand.arrays import Array
from mpecdemand.errors import InputError, listing
from mpecdemand.formulations.base import regular_parameters
from mpecdemand.model.model import Model
from mpecdemand.results.result import ChiSquaredTest


@dataclass(frozen=True)
class Inference:
    """The sandwich covariance, and anything that casts doubt on it."""

    covariance: Array
    j_test: ChiSquaredTest | None
    failures: tuple[str, ...] = ()


def contributions(model: Model, by_row: Array) -> Array:
    """Return each independent observation's part of the moments: a row's, or a cluster's."""
    if model.cluster_of is None:
        return by_row
    return sparse.csr_array((np.ones(len(by_row)), (model.cluster_of, np.arange(len(by_row))))) @ by_row


def whitening(model: Model, basis: Array, xi: Array) -> Array | None:
    """Return the inverse square root of the moments' centred covariance, or None if it is singular."""
    by_row = basis * xi[:, None]
    parts = contributions(model, by_row - by_row.mean(axis=0))
    variances, axes = np.linalg.eigh(parts.T @ parts)
    return axes / np.sqrt(variances) if variances[0] > 1e-13 * variances[-1] else None


def efficient_basis(model: Model, xi: Array) -> Array:
    """Return the basis of the second step, given the first step's shocks."""
    if (root := whitening(model, model.instrument_basis, xi)) is None:
        raise InputError(
            "The moments' covariance is singular, as when a dummy marks a single row or cluster, so there is no "
            "second step. Pass steps=1, or absorb such dummies."
        )
    return model.instrument_basis @ root


def require_enough_clusters(model: Model, steps: int) -> None:
    """Refuse clusters that are too few to estimate the moments' covariance."""
    if model.cluster_of is None:
        return
    clusters, moments = model.cluster_of.max() + 1, len(model.instruments)
    if clusters < 2:
        raise InputError(f"All rows are in one cluster of '{model.arguments['clusters']}'. Use finer clusters.")
    if steps > 1 and clusters <= moments and moments > model.parameters.free.sum():
        raise InputError(
            f"A second step needs more clusters ({clusters}) than moments ({moments}). Pass steps=1, or use finer "
            "clusters or fewer instruments."
        )


def fits_exactly(model: Model) -> bool:
    """Whether the parameters and fixed effects use up every row, so that xi is zero whatever the data."""
    return len(model.data) <= int(model.parameters.free.sum()) + max(map(len, model.effects.levels), default=0)


def infer(
    model: Model, basis: Array, beta: Array, theta: Array, xi: Array, slopes: Array, efficient: bool
) -> Inference:
    """Return the inference at an estimate, given the derivative of delta in theta as `slopes`."""
    regular = regular_parameters(model, beta, theta)
    unknown = np.full((len(regular), len(regular)), np.nan)
    if not (np.isfinite(xi).all() and np.isfinite(slopes).all()):
        return Inference(unknown, None, ("The shares cannot be inverted at these parameters. Try another start.",))
    G = (basis.T @ np.hstack([-model.linear.values, slopes]))[:, regular] * model.parameters.scale[regular]
    g = basis.T @ xi
    covariance, failures = sandwich(model, regular, G, g, contributions(model, basis * xi[:, None]))
    if fits_exactly(model):
        return Inference(unknown, None, failures)
    root = np.eye(len(g)) if efficient else whitening(model, basis, xi)
    return Inference(covariance, j_test(model, G, g, root, efficient), failures)


def sandwich(
    model: Model, regular: Array, G: Array, g: Array, parts: Array, further: Array | None = None
) -> tuple[Array, tuple[str, ...]]:
    """Return the parameters' covariance, and any reason to doubt that the estimate is a strict minimum.

    G is the Jacobian of the weighted moments g in the `regular` parameters, over their scales. The first moments sum
    the rows of `parts`. Any others are independent of them, with the covariance `further`.
    """
    scale, names = model.parameters.scale[regular], np.array(model.parameters.names)[regular]
    left, strengths, right = np.linalg.svd(G, full_matrices=False)
    identified = strengths > 1e-10 * strengths.max(initial=0)
    influence = scale[:, None] * (right[identified].T / strengths[identified] @ left[:, identified].T)
    of_first, of_others = np.hsplit(influence, [parts.shape[1]])
    errors = parts @ of_first.T
    variance = errors.T @ errors + (0 if further is None else of_others @ further @ of_others.T)
    # On a plateau the gradient is small far from any optimum, but the Gauss-Newton step is not.
    unsettled = np.abs(influence @ g) > np.maximum(0.01 * np.sqrt(np.diag(variance)), 1e-5 * scale)

    failures = []
    if (flat := np.abs(right[~identified]).max(axis=0, initial=0) > 1e-4).any():
        variance[flat] = variance[:, flat] = np.nan
        failures.append(f"The moments do not identify {listing(names[flat])} here. Fix one, or try another start.")
    if unsettled.any():
        failures.append(
            f"The first-order conditions call for a further step in {listing(names[unsettled])}: the objective is flat "
            "here, or the moments have no root. Try other starts, or more informative moments."
        )
    covariance = np.full((len(regular), len(regular)), np.nan)
    covariance[np.ix_(regular, regular)] = variance
    return covariance, tuple(failures)


def j_test(model: Model, G: Array, g: Array, root: Array | None, efficient: bool) -> ChiSquaredTest | None:
    """Test the overidentifying restrictions. `root` whitens the moments, and is None if their covariance is singular.

    The statistic is the efficient objective. After one step, its minimum over the linearised moments has the same
    distribution.
    """
    if root is None or len(G) <= model.parameters.free.sum():
        return None
    g, G, df = root.T @ g, root.T @ G, len(G) - G.shape[1]
    if not efficient:
        g = g - G @ np.linalg.lstsq(G, g)[0]
    return ChiSquaredTest(float(g @ g), df, float(chdtrc(df, g @ g)))
