"""Damped Gauss-Newton steps in theta that keep the share equations satisfied. They find starts, never estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mpecdemand.data.sales import Shares
from mpecdemand.demand.inversion import MOST_STEPS
from mpecdemand.model.model import Model
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array

GAUSS_NEWTON = "Gauss-Newton steps for starts"


@dataclass(frozen=True)
class Trial:
    """A point that fits the shares, with the weighted moments and their derivatives in theta. NaN marks a failure."""

    theta: Array
    delta: Array
    slopes: Array
    residuals: Array
    jacobian: Array

    @property
    def objective(self) -> float:
        """The sum of squared moments, or infinity at a failure."""
        return float(np.nan_to_num(self.residuals @ self.residuals, nan=np.inf, posinf=np.inf))


AnyTrial = TypeVar("AnyTrial", bound=Trial)


def product_moments(
    model: Model, shares: Shares, basis: Array, theta: Array, guess: Array | None = None, most_steps: int = MOST_STEPS
) -> Trial:
    """Invert the shares from `guess` in at most so many steps, and return the moments basis'xi at the best beta."""
    with np.errstate(all="ignore"):
        delta, slopes = model.demand.invert(theta, shares, start=guess, most_steps=most_steps)
    if not (np.isfinite(delta).all() and np.isfinite(slopes).all()):
        failed = np.full((1, len(theta)), np.nan)
        return Trial(theta, delta if guess is None else guess, slopes, failed[:, :1].ravel(), failed)
    ZX, by_theta = basis.T @ model.linear.values[:, model.beta.free], basis.T @ slopes
    residuals = basis.T @ (delta - model.linear.values @ model.fit_beta(delta, basis))
    return Trial(theta, delta, slopes, residuals, by_theta - ZX @ np.linalg.lstsq(ZX, by_theta)[0])


def descend(
    model: Model,
    evaluate: Callable[[Array, Array], AnyTrial],
    here: AnyTrial,
    least_gain: float,
    most_steps: int,
    is_done: Callable[[Trial], bool] = lambda _: False,
) -> AnyTrial:
    """Step until the objective would fall by less than `least_gain`. `evaluate` takes theta and a guess of delta."""
    theta, first, radius = model.theta, here.theta, 1.0
    is_sigma = ParameterSpace(model).own_sigmas
    for _ in range(most_steps):
        G, r = here.jacobian * (theta.scale * theta.free), here.residuals
        if not (np.isfinite(G).all() and np.isfinite(r).all()) or is_done(here):
            break
        step = _step(G, r, radius)
        if r @ r - np.sum((r + G @ step) ** 2) < least_gain:
            break
        moved = here.theta + step * theta.scale
        # A sigma's sign means next to nothing, so it keeps the one that it started with.
        moved = np.clip(np.where(is_sigma, np.copysign(moved, first), moved), theta.lower, theta.upper)
        trial = evaluate(moved, here.delta + here.slopes @ (moved - here.theta))
        if trial.objective < here.objective:
            here, radius = trial, max(radius, 2 * float(np.linalg.norm(step)))
        else:
            radius = float(np.linalg.norm(step)) / 4
    return here


def _step(G: Array, r: Array, radius: float) -> Array:
    """Levenberg and Marquardt's step, with the least damping on a grid that keeps it within the radius."""
    left, strengths, right = np.linalg.svd(G, full_matrices=False)
    damping = (strengths[0] ** 2 + 1) * np.logspace(-14, 8, 89)[:, None]
    steps = -(strengths * (r @ left) / (strengths**2 + damping)) @ right
    return steps[np.argmax(np.linalg.norm(steps, axis=1) <= radius)]
