"""Bounds, on average, on each row's mean utility: the two sides of equation 4.2."""

from dataclasses import dataclass

import numpy as np
from scipy.special import pdtrc

from mpecdemand.data import Data
from mpecdemand.data.sales import Shares
from mpecdemand.errors import InputError
from mpecdemand.formulations.common.shifts import delta_bounds
from mpecdemand.formulations.common.zeros import laplace_shares
from mpecdemand.formulations.profiled.eta import least_shift
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

METHOD = "ProfiledBounds"
# By default, a product on offer expects at least this many sales in the largest market.
FEWEST_EXPECTED_SALES = 1e-6


@dataclass(frozen=True)
class Tangent:
    """The bounds near `theta`: each is its first column, plus the other columns times theta.

    `delta` is the inverse of the reference shares at `theta`, and `slopes` its derivative.
    """

    theta: Array
    lower: Array
    upper: Array
    delta: Array
    slopes: Array


@dataclass(frozen=True)
class Inequalities:
    """The bounds as functions of theta.

    Without random coefficients they are affine, and `lower` and `upper` are those of a `Tangent`. With them, the two
    are offsets from the inverse of `shares`.
    """

    model: Model
    shares: Shares
    lower: Array
    upper: Array
    description: str
    notes: tuple[str, ...] = ()

    @property
    def share_slopes(self) -> bool:
        """Whether theta moves both bounds alike."""
        return not (self.model.demand.is_closed_form and len(self.model.theta))

    def tangent(self, theta: Array, start: Array | None = None) -> Tangent | None:
        """Linearise the bounds, or return None where the shares cannot be inverted."""
        with np.errstate(all="ignore"):
            delta, slopes = self.model.demand.invert(theta, self.shares, start)
        if not (np.isfinite(delta).all() and np.isfinite(slopes).all()):
            return None
        if self.model.demand.is_closed_form:
            return Tangent(theta, self.lower, self.upper, delta, slopes)
        lower, upper = (np.column_stack([delta - slopes @ theta + side, slopes]) for side in (self.lower, self.upper))
        return Tangent(theta, lower, upper, delta, slopes)


def inequalities(model: Model, epsilon: float | None) -> Inequalities:
    """Return the exact bounds of appendix B, or with random coefficients those of the authors' 2023 paper."""
    data = model.data
    if not model.demand.is_closed_form:
        if epsilon is not None:
            raise InputError("`epsilon` plays no part in the bounds for random coefficients. Leave it out.")
        offsets = delta_bounds(data, METHOD)
        description = "those of Gandhi, Lu and Shi (2023), with their default shifts"
        return Inequalities(model, offsets.shares, offsets.lower, offsets.upper, description)
    sales, products = data.counts(METHOD), data.product_counts[data.market_of]
    floor = FEWEST_EXPECTED_SALES / data.sizes(METHOD).max() if epsilon is None else epsilon
    if floor * (products.max() + 1) >= 1:
        raise InputError(
            f"With epsilon={floor:g}, the {products.max() + 1} choice probabilities of the largest market would sum to "
            "one or more. Lower `epsilon`."
        )
    own = _log_odds_bounds(data, sales, products, floor)
    lower, upper = (side[:, None] for side in own)
    if model.nest_of is not None:
        if (model.theta.lower[model.tastes.rho_slice] < 0).any():
            raise InputError(f"{METHOD} needs rho to be at least 0. Raise its lower bound.")
        # Berry's inverse is (1 - rho) log(s_j / s_0) + rho log(s_g / s_0), and B.2 bounds a nest as it does a good.
        cell = model.demand.market_nests()
        nest = _log_odds_bounds(data, np.bincount(cell, sales)[cell], products - np.bincount(cell)[cell] + 1, floor)
        lower, upper = (np.column_stack([good, group - good]) for good, group in zip(own, nest, strict=True))
    description = f"exact, if every choice probability is at least epsilon = {floor:.3g}"
    return Inequalities(model, laplace_shares(data), lower, upper, description, _doubts(data, floor))


def _log_odds_bounds(data: Data, sales: Array, products: Array, epsilon: float) -> tuple[Array, Array]:
    sizes = np.round(data.sizes(METHOD))
    unsold = (sizes - data.market_totals(data.counts(METHOD)))[data.market_of]
    iota = least_shift(sizes[data.market_of], products, epsilon)
    return np.log((sales + iota) / (unsold + 2 - iota)), np.log((sales + 2 - iota) / (unsold + iota))


def _doubts(data: Data, epsilon: float) -> tuple[str, ...]:
    zeros, most = np.sum(data.sales.amounts == 0), data.product_counts @ (1 - epsilon) ** data.sizes(METHOD)
    if not zeros or pdtrc(zeros - 1, most) > 1e-3:
        return ()
    return (
        f"The data contradict epsilon = {epsilon:.3g}: it allows about {most:,.0f} zeros, and there are {zeros:,}. "
        "The bounds are too tight, so lower it.",
    )
