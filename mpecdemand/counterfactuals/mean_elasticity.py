"""The mean own-price elasticity, with what the uncertainty of the parameters implies for it.

As in the bootstrap, delta is recomputed at other parameters so that the fitted shares do not change.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from mpecdemand.counterfactuals.fitted import FittedDemand
from mpecdemand.counterfactuals.substitution import own_elasticities
from mpecdemand.errors import InputError, SolveError
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

STEP = 1e-5
Z = float(ndtri(0.975))
UNBOUNDED = (-np.inf, np.inf)


def mean_elasticity(demand: FittedDemand) -> float:
    """Return the unweighted mean over the rows."""
    return float(own_elasticities(demand, demand.price).mean())


def elasticity_parameters(demand: FittedDemand) -> Array:
    """Mark the parameters that move price effects at given shares: the price's coefficients, and all of theta."""
    return np.append(demand.model.linear.using(demand.model.data.names.price), np.ones(len(demand.theta), bool))


def price_coefficients(model: Model) -> Array:
    """Mark the parameters of the price's mean coefficient: its linear terms, its pi and a lognormal's location."""
    tastes, price, of_theta = model.tastes, model.data.names.price, np.zeros(len(model.theta), bool)
    on_price = tastes.characteristics.using(price)[tastes.characteristic_of]
    of_theta[tastes.taste_slice] = on_price & (tastes.variable_of >= tastes.dimensions)
    return np.append(model.linear.using(price), of_theta)


def normal_interval(demand: FittedDemand, covariance: Array) -> dict[str, float]:
    """Return the delta method's `std_error`, and the `lower` and `upper` ends at 95%, or nothing if there are none."""
    model, variances = demand.model, np.diag(covariance)
    moving = elasticity_parameters(demand) & model.parameters.free
    # A sigma at zero is taken as known, as in the other standard errors. The price's own coefficient cannot be.
    if (moving & price_coefficients(model) & np.isnan(variances)).any():
        return {}
    is_rho, values = np.zeros(len(moving), bool), np.append(demand.beta, demand.theta)
    is_rho[len(demand.beta) :][model.tastes.rho_slice] = True
    # The elasticity grows as 1 / (1 - rho), so with rho at its upper bound it reflects the bound and not the data.
    if (moving & is_rho & np.isnan(variances) & (model.parameters.upper - values < 1e-3)).any():
        return {}
    if not (moving := moving & ~np.isnan(variances)).any():
        return {}
    if np.isinf(variances[moving]).any():
        return {"std_error": np.inf, "lower": -np.inf, "upper": np.inf}
    gradient = _gradient(demand, moving, np.sqrt(variances[moving]))
    with_parameters = gradient @ covariance[np.ix_(moving, moving)]
    if not (variance := float(with_parameters @ gradient)) >= 0:
        return {}
    below, above = -Z * np.sqrt(variance), Z * np.sqrt(variance)
    if (moving & is_rho).any():
        tau, with_rho = 1 - values[is_rho].item(), with_parameters[is_rho[moving]].item()
        below, above = _fieller(variance, with_rho / tau, variances[is_rho].item() / tau**2)
    estimate = mean_elasticity(demand)
    return {"std_error": float(np.sqrt(variance)), "lower": float(estimate + below), "upper": float(estimate + above)}


def _fieller(variance: float, covariance: float, rho_variance: float) -> tuple[float, float]:
    """Return the distances to the ends of Fieller's interval for a ratio whose denominator is 1 - rho.

    The last two arguments are the ratio's covariance with rho and the variance of rho, with rho in units of 1 - rho.
    The distance d is accepted if d^2 <= Z^2 (variance + 2 d covariance + d^2 rho_variance).
    """
    roots = np.roots([1 - Z**2 * rho_variance, -2 * Z**2 * covariance, -(Z**2) * variance])
    roots = roots[np.isreal(roots)].real
    return float(roots[roots <= 0].max(initial=-np.inf)), float(roots[roots >= 0].min(initial=np.inf))


def over_ranges(demand: FittedDemand, ranges: Array) -> tuple[tuple[float, float], bool]:
    """Return the elasticity's ends as each parameter runs over its own range, and whether they are exact.

    The elasticity is affine in beta, so they are exact if one coefficient alone has a range. Otherwise the parameters
    need not reach their ends together, and theta is tried at only a few points.
    """
    betas, shaping = len(demand.beta), elasticity_parameters(demand)
    wide = shaping & ~(ranges[:, 0] == ranges[:, 1])
    is_exact = bool(wide.sum() <= 1 and not wide[betas:].any())
    if np.isnan(ranges[wide]).any():
        return (np.nan, np.nan), False
    if np.isnan(demand.theta).any() or np.isinf(ranges[betas:]).any():
        return UNBOUNDED, False
    try:
        ends = [_over_beta(demand, ranges[:betas])]
        lowest, highest = demand.theta.copy(), demand.theta.copy()
        for p in np.flatnonzero(wide[betas:]):
            values, is_moved = ranges[betas + p], np.arange(len(demand.theta)) == p
            found = [_over_beta(_at_theta(demand, np.where(is_moved, v, demand.theta)), ranges[:betas]) for v in values]
            lowest[p], highest[p] = values[np.argmin(found, axis=0)[0]], values[np.argmax(found, axis=0)[1]]
            ends += found
        if wide[betas:].sum() > 1:
            ends += [_over_beta(_at_theta(demand, theta), ranges[:betas]) for theta in (lowest, highest)]
    except (InputError, SolveError):
        return UNBOUNDED, False
    return (float(np.min(ends)), float(np.max(ends))), is_exact


def _at_theta(demand: FittedDemand, theta: Array) -> FittedDemand:
    return demand.at_parameters(demand.beta, theta)


def _over_beta(demand: FittedDemand, ranges: Array) -> tuple[float, float]:
    """Return the least and the greatest elasticity over a box of beta, in which it is affine."""
    origin = np.zeros(len(demand.beta))
    constant = mean_elasticity(replace(demand, beta=origin))
    low, high = constant, constant
    for k in np.flatnonzero(elasticity_parameters(demand)[: len(origin)]):
        unit = demand.model.beta.scale[k]
        slope = (mean_elasticity(replace(demand, beta=unit * (np.arange(len(origin)) == k))) - constant) / unit
        if slope != 0:
            low, high = low + min(slope * ranges[k]), high + max(slope * ranges[k])
    return low, high


def _gradient(demand: FittedDemand, moving: Array, errors: Array) -> Array:
    """Take central differences, moving delta to first order. They are NaN unless the one-sided differences agree."""
    model, system, betas = demand.model, demand.model.demand, len(demand.beta)
    tangent = np.zeros((len(demand.delta), len(demand.theta)))
    if moving[betas:].any():
        tangent = system.slopes(demand.theta, demand.delta)

    def moved(step: Array) -> float:
        beta, theta = np.split(step, [betas])
        delta = demand.delta + tangent @ theta
        return mean_elasticity(replace(demand, beta=demand.beta + beta, theta=demand.theta + theta, delta=delta))

    centre, steps = mean_elasticity(demand), STEP * model.parameters.scale
    sides = np.array(
        [
            [(moved(side * steps[p] * (np.arange(len(steps)) == p)) - centre) / (side * steps[p]) for side in (1, -1)]
            for p in np.flatnonzero(moving)
        ]
    )
    gradient = sides.mean(axis=1)
    is_smooth = np.abs(sides[:, 0] - sides[:, 1]) @ errors <= 0.05 * np.abs(gradient) @ errors
    return gradient if is_smooth else np.full(len(gradient), np.nan)
