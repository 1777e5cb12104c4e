"""Find nonlinear parameters that no instruments could identify, because effects or other terms offset them."""

import numpy as np

from mpecdemand.data.rank import TOLERANCE, first_dependent
from mpecdemand.data.sales import Shares
from mpecdemand.errors import InputError, listing
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

# An unusual seed, so that the random values here do not equal a regressor that the user simulated.
SEED = 0x5D1C_93A7_E42B_60F8


def require_identified_theta(model: Model) -> None:
    """Refuse a free theta whose whole effect on xi can be undone by the fixed effects and the other parameters."""
    if not (free := model.theta.free).any():
        return
    if free[model.tastes.rho_slice].any() and not _scale_is_fixed(model) and nest_shares_are_absorbed(model):
        raise InputError(
            "rho cannot be estimated, because the fixed effects or regressors absorb the total share of every nest in "
            "every market, as market effects do when there is one nest. The shares within nests show only the other "
            "coefficients divided by 1 - rho. Absorb less, use finer nests, or hold rho `fixed`."
        )
    slopes = _typical_slopes(model)[:, free] * model.theta.scale[free]
    if not np.isfinite(slopes).all():
        return
    names, lengths = np.array(model.theta.names)[free], np.linalg.norm(slopes, axis=0)
    if (no_effect := lengths < 1e-12 * np.sqrt(len(slopes))).any():
        raise InputError(
            f"The shares do not depend on {listing(names[no_effect])}, as when every nest has one product, or the "
            "integration rule has one node. Remove them from the model, or hold them `fixed`."
        )
    within = model.effects.absorb(slopes) / lengths
    if (absorbed := np.linalg.norm(within, axis=0) < TOLERANCE).any():
        raise InputError(
            f"The fixed effects absorb all that {listing(names[absorbed])} does to the shares, as market effects do "
            "for a taste for the constant, so it cannot be estimated. Remove it, hold it `fixed`, or absorb less."
        )
    if found := first_dependent(np.hstack([_regressors(model), within])):
        names = np.append(np.array(model.beta.names)[model.beta.free], names)
        raise InputError(
            f"{names[found[0]]} cannot be estimated: whatever it does to the shares can be undone by "
            f"{listing(names[found[1]], 8)}{' and the fixed effects' if model.effects else ''}. Remove one of these, "
            "or hold it `fixed`."
        )


def nest_shares_are_absorbed(model: Model) -> bool:
    """Say whether the effects and the regressors can fit anything that is constant within a nest in a market."""
    cell = model.demand.market_nests()
    arbitrary = np.random.default_rng(SEED).normal(size=cell.max() + 1)[cell]
    within, X = model.effects.absorb(arbitrary), _regressors(model)
    return bool(np.linalg.norm(within - X @ np.linalg.lstsq(X, within)[0]) < TOLERANCE * np.linalg.norm(arbitrary))


def _scale_is_fixed(model: Model) -> bool:
    """A coefficient held away from zero sets the scale of utility, and the shares within nests then give rho."""
    parameters = model.parameters
    return bool(np.any(~parameters.free & (parameters.start != 0)))


def _regressors(model: Model) -> Array:
    """The regressors with free coefficients, after absorption, each of length one."""
    return model.absorbed_linear[:, model.beta.free] * model.beta.scale[model.beta.free] / np.sqrt(len(model.data))


def _typical_slopes(model: Model) -> Array:
    """The derivative of delta in theta at an arbitrary point, where its rank is what it is almost everywhere."""
    generator, tastes, data = np.random.default_rng(SEED), model.tastes, model.data
    delta = generator.normal(size=len(data)) - np.log(data.product_counts)[data.market_of]
    if model.demand.is_closed_form:
        # Only the shares within nests count, so these need not sum to one.
        return model.demand.closed_form_slopes(Shares(np.exp(delta), np.ones(len(data.markets))))
    usual = tastes.parameters()
    arbitrary = usual.start + usual.scale * generator.uniform(0.2, 0.4, len(usual))
    # A characteristic far from zero, such as a year, would otherwise leave the outside good with no buyers.
    x = tastes.characteristics.values
    shrink = np.where((tastes.signs == 0) & (np.ptp(x, axis=0) > 0), x.std(axis=0) / np.sqrt((x**2).mean(axis=0)), 1)
    theta = np.empty(len(model.theta))
    theta[tastes.taste_slice], theta[tastes.rho_slice] = arbitrary * shrink[tastes.characteristic_of], 0.5
    theta = np.where(model.theta.free, theta, model.theta.start)
    with np.errstate(all="ignore"):
        return model.demand.slopes(theta, delta)
