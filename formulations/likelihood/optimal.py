"""Feasible optimal instruments for CLEER (equation 23).

They are the expected derivatives of xi in (beta, theta), when delta follows theta as the likelihood would have it,
times the inverse variance of xi. Unless that variance is estimated, it is the same in every row.
The expectation is replaced by the value at xi = 0 and at the first-stage fit of every endogenous column.
"""

from dataclasses import replace

import numpy as np

from mpecdemand.demand.consumers import ConsumerSample
from mpecdemand.demand.counts import CountLikelihood
from mpecdemand.demand.system import DemandSystem
from mpecdemand.demand.taylor import Taylor
from mpecdemand.errors import InputError
from mpecdemand.formulations.common import gmm
from mpecdemand.formulations.likelihood.observations import Observations
from mpecdemand.formulations.likelihood.variance import ShockVariance
from mpecdemand.model.model import Model
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array

# The agents of a market over whom a sampled consumer's information is averaged.
MOST_AGENTS = 64


def optimal_basis(
    observed: Observations, beta: Array, theta: Array, delta: Array, variance: ShockVariance | None = None
) -> Array:
    """Return the optimal instruments at a first estimate, efficiently weighted."""
    model, xi = observed.model, observed.model.xi(delta, beta)
    X = _predicted(model, model.linear.values, model.endogenous)
    slopes = expected_slopes(observed, theta, delta - xi - (model.linear.values - X) @ beta)
    columns = np.hstack([X * model.beta.scale, slopes * model.theta.scale])
    wanted = np.append(model.beta.free, model.theta.free & ~ParameterSpace(model).zero_sigmas(theta))
    if np.isfinite(columns).all():
        columns = columns[:, wanted] if variance is None else variance.divide(columns[:, wanted])
        axes, strengths, _ = np.linalg.svd(model.effects.absorb(columns), full_matrices=False)
        basis = axes[:, strengths > 1e-7 * strengths[0]]
        if (root := gmm.whitening(model, basis, xi)) is not None:
            return basis @ root
    raise InputError(
        "The optimal instruments have a singular covariance at the first step's estimates. Use more clusters, or pass "
        "optimal_instruments=False."
    )


def expected_slopes(observed: Observations, theta: Array, delta: Array) -> Array:
    """Return the slopes of delta in theta under the expected information, at the predicted characteristics.

    The sample counts as a random one, and as the same fraction of every market: its actual size and demographics
    can depend on xi, and the instruments must not.
    """
    model, counts, sample = observed.model, observed.counts, observed.sample
    assert counts is not None
    varying = model.tastes.characteristics
    endogenous = np.isin(varying.names, model.endogenous_terms)
    tastes = replace(
        model.tastes, characteristics=replace(varying, values=_predicted(model, varying.values, endogenous))
    )
    system = DemandSystem(model.data.market_of, tastes, model.draws, model.nest_of)
    fraction = observed.sampled / (observed.sampled + counts.sizes.sum()) if observed.is_informative else 0.0
    unsampled = replace(counts, sizes=np.full(len(counts.sizes), 1 - fraction))
    information = CountLikelihood(system, unsampled, theta, delta, curvature=False).information
    if fraction and sample is not None:
        information += _of_sample(ConsumerSample(system, [], sample.rule), theta, delta, fraction)
    return information.slopes()


def _of_sample(sample: ConsumerSample, theta: Array, delta: Array, consumers: float) -> Taylor:
    """Return the expected Hessian of this many consumers in each market, drawn from its agents."""
    draws, taylor = sample.system.draws, Taylor.zeros(sample.rows, len(theta))
    for market, (start, count) in enumerate(zip(draws.starts, draws.counts, strict=True)):
        demographics = draws.values[start : start + count, sample.system.tastes.dimensions : -1]
        order = np.lexsort(demographics.T[::-1])
        levels = np.cumsum(draws.weights[start + order])
        picks = order[np.searchsorted(levels, (np.arange(MOST_AGENTS) + 0.5) / MOST_AGENTS * levels[-1])]
        kinds, alike = np.unique(demographics[picks], axis=0, return_counts=True)
        taylor.hessians[market] -= sample.information(market, kinds, consumers * alike / MOST_AGENTS, theta, delta)
    return taylor


def _predicted(model: Model, values: Array, endogenous: Array) -> Array:
    """Replace the endogenous columns by their regression on the instruments and the fixed effects."""
    within, Z = model.effects.absorb(values), model.instrument_basis
    return values - (within - Z @ (Z.T @ within)) * endogenous
