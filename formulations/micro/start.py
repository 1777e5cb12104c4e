"""A start for the solver, by damped Gauss-Newton steps that keep the share equations satisfied.

Micro moments are precise, so a rough start misses them by hundreds of standard errors. From there a solver that may
leave the constraints trades feasibility for that objective, and can wander for hundreds of iterations.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mpecdemand.formulations.common.base import starting_delta
from mpecdemand.formulations.common.gauss_newton import Trial, descend, product_moments
from mpecdemand.formulations.micro.inference import Weights
from mpecdemand.formulations.micro.population import Population
from mpecdemand.formulations.micro.variance import averages_at
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

MOST_STEPS = 30
# The objective is a chi-squared statistic, so a smaller gain than this is within a standard error.
LEAST_GAIN = 1.0


@dataclass(frozen=True)
class Start(Trial):
    """A trial of both kinds of moment, with the averages that the model predicts."""

    averages: Array


def approach(model: Model, population: Population, weights: Weights) -> Start:
    """Move from the model's starting theta to about a standard error from a minimum."""
    known = np.array_equal(weights.at.theta, model.theta.start)
    delta = weights.at.delta if known else starting_delta(model, population.shares)
    at = partial(evaluate, population, weights)
    return descend(model, at, at(model.theta.start, delta), LEAST_GAIN, MOST_STEPS)


def evaluate(population: Population, weights: Weights, theta: Array, guess: Array) -> Start:
    """Invert the shares from `guess`, and return both kinds of moment at the best beta."""
    products = product_moments(population.model, population.shares, weights.basis, theta, guess)
    if np.isinf(products.objective):
        return Start(**vars(products), averages=population.observed)
    # Where inversion changes nothing, the same delta keeps the probabilities that are already computed.
    delta = guess if np.abs(products.delta - guess).max() < 1e-9 else products.delta
    averages, _, by_inputs = averages_at(population, theta, delta)
    of_micro = weights.root @ by_inputs @ np.vstack([np.eye(len(theta)), products.slopes])
    residuals = np.append(products.residuals, weights.root @ (averages - population.observed))
    return Start(theta, delta, products.slopes, residuals, np.vstack([products.jacobian, of_micro]), averages)
