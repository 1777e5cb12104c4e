"""A start for the solver, by damped Gauss-Newton steps that keep the share equations satisfied.

Micro moments are precise, so a rough start misses them by hundreds of standard errors. From there a solver that may
leave the constraints trades feasibility for that objective, and can take hundreds of iterations.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.formulations.common.base import starting_delta
from mpecdemand.formulations.common.gauss_newton import GAUSS_NEWTON, Trial, descend, product_moments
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


def first_trial(model: Model, population: Population, weights: Weights) -> Start:
    """Return the point that fits the shares at the model's starting theta."""
    known = np.array_equal(weights.at.theta, model.theta.start)
    delta = weights.at.delta if known else starting_delta(model, population.shares)
    return evaluate(population, weights, model.theta.start, delta)


def approach(model: Model, population: Population, weights: Weights, start: Start) -> Start:
    """Move from a start to about a standard error from a minimum."""
    with accelerator(GAUSS_NEWTON):
        return descend(model, partial(evaluate, population, weights), start, LEAST_GAIN, MOST_STEPS)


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
