"""A start for the solver, by damped Gauss-Newton steps that keep the share equations satisfied.

Micro moments are precise, so a rough start misses them by hundreds of standard errors. From there a solver that may
leave the constraints trades feasibility for that objective, and can wander for hundreds of iterations.
"""

from dataclasses import dataclass

import numpy as np

from mpecdemand.arrays import Array
from mpecdemand.formulations.base import starting_delta
from mpecdemand.formulations.micro.inference import Weights
from mpecdemand.formulations.micro.population import Population
from mpecdemand.formulations.micro.variance import averages_at
from mpecdemand.model.model import Model

MOST_STEPS = 30
# The objective is a chi-squared statistic, so a smaller gain than this is within a standard error.
LEAST_GAIN = 1.0


@dataclass(frozen=True)
class Start:
    """A point that fits the shares, with the weighted moments and their derivatives in theta."""

    theta: Array
    delta: Array
    slopes: Array
    averages: Array
    residuals: Array
    jacobian: Array


def approach(model: Model, population: Population, weights: Weights) -> Start:
    """Move from the model's starting theta to about a standard error from a minimum."""
    theta, known = model.theta, np.array_equal(weights.at.theta, model.theta.start)
    delta = weights.at.delta if known else starting_delta(model, population.shares)
    here, radius = _evaluate(population, weights, theta.start, delta), 1.0
    is_sigma = np.append(model.tastes.is_own_sigma, np.zeros(len(theta) - len(model.tastes), bool))
    for _ in range(MOST_STEPS):
        G, r = here.jacobian * (theta.scale * theta.free), here.residuals
        if not (np.isfinite(G).all() and np.isfinite(r).all()):
            break
        step = _step(G, r, radius)
        if r @ r - np.sum((r + G @ step) ** 2) < LEAST_GAIN:
            break
        moved = here.theta + step * theta.scale
        # A sigma's sign means next to nothing, so it keeps the one that it started with.
        moved = np.clip(np.where(is_sigma, np.copysign(moved, theta.start), moved), theta.lower, theta.upper)
        trial = _evaluate(population, weights, moved, here.delta + here.slopes @ (moved - here.theta))
        if trial.residuals @ trial.residuals < r @ r:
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


def _evaluate(population: Population, weights: Weights, theta: Array, guess: Array) -> Start:
    model, basis = population.model, weights.basis
    delta, slopes = model.demand.invert(theta, population.shares, start=guess)
    if not (np.isfinite(delta).all() and np.isfinite(slopes).all()):
        return Start(theta, guess, slopes, population.observed, np.full(1, np.nan), np.full((1, len(theta)), np.nan))
    # Where inversion changes nothing, the same delta keeps the probabilities that are already computed.
    delta = guess if np.abs(delta - guess).max() < 1e-9 else delta
    averages, _, by_inputs = averages_at(population, theta, delta)
    ZX, by_theta = basis.T @ model.linear.values[:, model.beta.free], basis.T @ slopes
    residuals = basis.T @ (delta - model.linear.values @ model.fit_beta(delta, basis)), averages - population.observed
    of_products = by_theta - ZX @ np.linalg.lstsq(ZX, by_theta)[0]
    of_micro = weights.root @ by_inputs @ np.vstack([np.eye(len(theta)), slopes])
    weighted = np.append(residuals[0], weights.root @ residuals[1])
    return Start(theta, delta, slopes, averages, weighted, np.vstack([of_products, of_micro]))
