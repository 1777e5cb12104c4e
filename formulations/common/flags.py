"""Notes that warn about a model or its estimates, shared by all estimators."""

import numpy as np

from mpecdemand.errors import listing
from mpecdemand.model.identification import nest_shares_are_absorbed
from mpecdemand.model.model import RHO, Model
from mpecdemand.model.nodes import spare_node_notes
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array

FEW_CLUSTERS = 20


def model_notes(model: Model) -> list[str]:
    """Return notes on the model itself, which apply to set estimates too."""
    notes = []
    if model.arguments["nodes"] is None:
        notes += spare_node_notes(model.node_columns, model.data.agents)
    if len(model.tastes) and (negative := model.draws.weights < 0).any():
        notes.append(
            f"{negative.mean():.1%} of the integration weights are negative, as a sparse grid's are. Where tastes vary "
            "widely, the model's shares can then be negative or have no inverse, and averages over consumers, such as "
            "surplus, can be far off. Compare with a rule whose weights are all positive."
        )
    if model.node_columns and model.integration is not None and model.data.consumers is None:
        notes.append(
            f"integration={model.integration} is not used, because the agents bring their own nodes. To use it, "
            "remove their node columns."
        )
    return notes


def estimate_notes(model: Model, beta: Array, theta: Array) -> list[str]:
    """Return notes on point estimates."""
    notes = []
    consequence = "Normal inference fails there, and any inference on the others treats this as known."
    if (at_bound := model.parameters.at_bound(np.append(beta, theta))).any():
        notes.append(f"At a bound: {listing(np.array(model.parameters.names)[at_bound], 12)}. {consequence}")
    if (at_zero := ParameterSpace(model).zero_sigmas(theta)).any():
        notes.append(f"Estimated at zero: {listing(np.array(model.theta.names)[at_zero], 12)}. {consequence}")
    if model.nest_of is not None:
        notes += _rho_notes(model, theta)
    if model.arguments["endogenous"] is None and not model.endogenous_terms and len(model.instruments) > len(beta):
        notes.append(
            "No regressor is treated as endogenous, though there are excluded instruments. If one is a price, name "
            "it with Data(price=...) or Model(endogenous=...)."
        )
    return notes


def cluster_notes(model: Model, covariance: Array) -> list[str]:
    """Return notes on a clustered sandwich covariance."""
    if not model.clusters:
        return []
    (column, count), notes = model.clusters.fewest, []
    if model.clusters.lags and model.clusters.independent < FEW_CLUSTERS:
        notes.append(
            f"With their lags, the {count:,} periods of '{column}' are worth only about {model.clusters.independent} "
            "independent ones, so the standard errors are probably too small."
        )
    elif count < FEW_CLUSTERS:
        notes.append(f"There are only {count} clusters of '{column}', so the standard errors are probably too small.")
    known = np.isfinite(np.diag(covariance))
    scale = model.parameters.scale[known]
    variances = np.linalg.eigvalsh(np.nan_to_num(covariance[np.ix_(known, known)]) / np.outer(scale, scale))
    if len(model.clusters) == 2 and known.any() and variances[0] < -1e-12 * variances[-1]:
        notes.append(
            "The two-way covariance is not positive semidefinite, as happens with few clusters. It is left as it is: "
            "a parameter whose variance is negative has no standard error, and joint tests are unreliable."
        )
    return notes


def _rho_notes(model: Model, theta: Array) -> list[str]:
    part = model.tastes.rho_slice
    (rho,) = theta[part]
    has_default_bounds = (model.theta.lower[part] == RHO.lower) & (model.theta.upper[part] == RHO.upper)
    if np.any(model.theta.at_bound(theta)[part] & has_default_bounds) and model.demand.is_closed_form:
        return ["For the estimate of rho without bounds, fit MPEC with Model(bounds={'rho': (None, None)})."]
    if rho < 0 or rho >= 1:
        return [
            f"rho is {rho:.3g}, outside [0, 1), so the model is not one of consumers who maximise utility, and its "
            "elasticities, costs and surplus cannot be trusted. Reconsider the nests or the instruments."
        ]
    if model.theta.free[part].any() and len(model.tastes.demographics) and nest_shares_are_absorbed(model):
        return [
            "The fixed effects absorb the total share of every nest, so the market shares cannot tell rho from the "
            "scale of the other coefficients. Its estimate rests on the consumer data, or on what is held fixed."
        ]
    return []
