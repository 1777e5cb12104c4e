"""The sandwich covariance and the J test, for product-level and micro moments together."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from mpecdemand.arrays import Array
from mpecdemand.errors import InputError, listing
from mpecdemand.formulations import gmm
from mpecdemand.formulations.base import regular_parameters
from mpecdemand.formulations.micro.population import Population
from mpecdemand.formulations.micro.variance import Prediction
from mpecdemand.model.model import Model
from mpecdemand.results.result import ChiSquaredTest


@dataclass(frozen=True)
class Weights:
    """The objective is |basis'xi|^2 + |root (predicted - observed)|^2. `at` is the prediction that gave `root`."""

    basis: Array
    root: Array
    at: Prediction


def micro_root(population: Population, covariance: Array) -> Array:
    """Return an inverse square root of the micro moments' covariance, or name those that make it singular."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    if variances[0] < 1e-10:
        names = listing(np.array(population.columns.labels)[np.abs(axes[:, 0]) > 1e-4])
        raise InputError(f"These micro moments are constant, or repeat one another: {names}. Remove one.")
    return (axes / np.sqrt(variances)).T / spread


def infer(
    population: Population,
    weights: Weights,
    beta: Array,
    theta: Array,
    xi: Array,
    slopes: Array,
    fitted: Prediction,
    efficient: bool,
) -> gmm.Inference:
    """Return the inference at an estimate, given the derivative of delta in theta as `slopes`."""
    model, basis, root = population.model, weights.basis, weights.root
    regular = regular_parameters(model, beta, theta)
    scale, names = model.parameters.scale[regular], np.array(model.parameters.names)[regular]
    by_theta = root @ fitted.jacobian @ np.vstack([np.eye(len(theta)), slopes])
    G = np.vstack([basis.T @ np.hstack([-model.linear.values, slopes]), np.pad(by_theta, [(0, 0), (len(beta), 0)])])
    G, g = G[:, regular] * scale, np.append(basis.T @ xi, root @ (fitted.averages - population.observed))
    by_row = basis * xi[:, None]
    parts, micro = gmm.contributions(model, by_row - by_row.mean(axis=0)), root @ fitted.covariance @ root.T

    left, strengths, right = np.linalg.svd(G, full_matrices=False)
    identified = strengths > 1e-10 * strengths.max(initial=0)
    influence = scale[:, None] * (right[identified].T / strengths[identified] @ left[:, identified].T)
    sandwich = influence @ block_diag(parts.T @ parts, micro) @ influence.T
    failures = []
    # On a plateau the gradient is small far from any optimum, but the Gauss-Newton step is not.
    if (unsettled := np.abs(influence @ g) > np.maximum(0.01 * np.sqrt(np.diag(sandwich)), 1e-5 * scale)).any():
        failures.append(
            f"The first-order conditions call for a further step in {listing(names[unsettled])}: the objective is flat "
            "here, or the moments have no root. Try other starts, or more moments."
        )
    if (flat := np.abs(right[~identified]).max(axis=0, initial=0) > 1e-4).any():
        sandwich[flat] = sandwich[:, flat] = np.nan
        failures.append(f"The moments do not identify {listing(names[flat])} here. Fix one, or try another start.")
    covariance = np.full((len(regular), len(regular)), np.nan)
    covariance[np.ix_(regular, regular)] = sandwich
    return gmm.Inference(covariance, _j_test(model, basis, xi, micro, G, g, efficient), tuple(failures))


def _j_test(
    model: Model, basis: Array, xi: Array, micro: Array, G: Array, g: Array, efficient: bool
) -> ChiSquaredTest | None:
    """The efficient objective. After one step, its minimum over the linearised moments has the same distribution."""
    if len(G) <= model.parameters.free.sum():
        return None
    if not efficient:
        variances, axes = np.linalg.eigh(micro)
        if (of_products := gmm.whitening(model, basis, xi)) is None or variances[0] <= 0:
            return None
        root = block_diag(of_products, axes / np.sqrt(variances))
        g, G = root.T @ g, root.T @ G
        g = g - G @ np.linalg.lstsq(G, g)[0]
    df = len(G) - G.shape[1]
    return ChiSquaredTest(float(g @ g), df, float(chdtrc(df, g @ g)))
