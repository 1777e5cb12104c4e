"""The sandwich covariance and the J test, for product-level and micro moments together."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from mpecdemand.arrays import Array
from mpecdemand.errors import InputError, listing
from mpecdemand.formulations import gmm
from mpecdemand.formulations.base import regular_parameters
from mpecdemand.formulations.micro.population import Population
from mpecdemand.formulations.micro.variance import Prediction
from mpecdemand.model.model import Model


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
    scale = model.parameters.scale[regular]
    by_theta = root @ fitted.jacobian @ np.vstack([np.eye(len(theta)), slopes])
    G = np.vstack([basis.T @ np.hstack([-model.linear.values, slopes]), np.pad(by_theta, [(0, 0), (len(beta), 0)])])
    G, g = G[:, regular] * scale, np.append(basis.T @ xi, root @ (fitted.averages - population.observed))
    by_row = basis * xi[:, None]
    parts, micro = gmm.contributions(model, by_row - by_row.mean(axis=0)), root @ fitted.covariance @ root.T
    covariance, failures = gmm.sandwich(model, regular, G, g, parts, micro)
    whitening = np.eye(len(g)) if efficient else _whitening(model, basis, xi, micro)
    return gmm.Inference(covariance, gmm.j_test(model, G, g, whitening, efficient), failures)


def _whitening(model: Model, basis: Array, xi: Array, micro: Array) -> Array | None:
    variances, axes = np.linalg.eigh(micro)
    if (of_products := gmm.whitening(model, basis, xi)) is None or variances[0] <= 0:
        return None
    return block_diag(of_products, axes / np.sqrt(variances))
