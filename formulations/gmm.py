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


def infer(
    model: Model, basis: Array, beta: Array, theta: Array, xi: Array, slopes: Array, efficient: bool
) -> Inference:
    """Return the inference at an estimate, given the derivative of delta in theta as `slopes`."""
    parameters, regular = model.parameters, regular_parameters(model, beta, theta)
    covariance = np.full((len(parameters), len(parameters)), np.nan)
    if not (np.isfinite(xi).all() and np.isfinite(slopes).all()):
        return Inference(covariance, None, ("The shares cannot be inverted at these parameters. Try another start.",))
    scale, names = parameters.scale[regular], np.array(parameters.names)[regular]
    G, g = (basis.T @ np.hstack([-model.linear.values, slopes]))[:, regular] * scale, basis.T @ xi
    left, strengths, right = np.linalg.svd(G, full_matrices=False)
    identified = strengths > 1e-10 * strengths.max(initial=0)
    influence = right[identified].T / strengths[identified] @ left[:, identified].T
    errors = contributions(model, basis * xi[:, None]) @ influence.T * scale
    covariance[np.ix_(regular, regular)] = errors.T @ errors

    failures = []
    if (flat := np.abs(right[~identified]).max(axis=0, initial=0) > 1e-4).any():
        at = np.flatnonzero(regular)[flat]
        covariance[at] = covariance[:, at] = np.nan
        failures.append(f"The moments do not identify {listing(names[flat])} here. Fix one, or try another start.")
    # On a plateau the gradient is small far from any optimum, but the Gauss-Newton step is not.
    remaining = np.abs(influence @ g) * scale
    if (unsettled := remaining > np.maximum(0.01 * np.linalg.norm(errors, axis=0), 1e-5 * scale)).any():
        failures.append(
            f"The first-order conditions call for a further step in {listing(names[unsettled])}: the objective is flat "
            "here, or the moments have no root. Try other starts, or stronger instruments."
        )
    return Inference(covariance, _j_test(model, basis, xi, G, efficient), tuple(failures))


def _j_test(model: Model, basis: Array, xi: Array, G: Array, efficient: bool) -> ChiSquaredTest | None:
    """The efficient objective. After one step, its minimum over the linearised moments has the same distribution."""
    g, df = basis.T @ xi, len(G) - G.shape[1]
    if len(G) <= model.parameters.free.sum():
        return None
    if not efficient:
        if (root := whitening(model, basis, xi)) is None:
            return None
        g, G = root.T @ g, root.T @ G
        g = g - G @ np.linalg.lstsq(G, g)[0]
    return ChiSquaredTest(float(g @ g), df, float(chdtrc(df, g @ g)))
