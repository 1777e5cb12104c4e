"""Where a likelihood's solve starts."""

from dataclasses import replace

import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.demand.consumers import ConsumerSample
from mpecdemand.demand.counts import CountLikelihood, Counts
from mpecdemand.demand.draws import Draws
from mpecdemand.demand.integration import Quadrature, Sobol
from mpecdemand.demand.taylor import Taylor
from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.formulations.common.sample import sampled_choices
from mpecdemand.formulations.likelihood.observations import Observations
from mpecdemand.model.model import Model
from mpecdemand.model.refinement import with_draws
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array

COARSE_DRAWS = 512
# A coarse solve pays when it saves this many choice probabilities in each evaluation.
FEWEST_SAVED = 2_000_000
SCORING_STEPS = 2
LONGEST_STEP = 1.5


def starting_point(observed: Observations, model: Model, accelerate: bool) -> tuple[Model, Array]:
    """Return the model at its starting theta, and the delta that fits the shares there.

    With every pi at zero the sample says nothing of sigma, and the solver needs many iterations. So unless a start
    was given for pi, an accelerator first takes a few Newton steps in it, with the shares held fixed.
    """
    system, tastes, theta = observed.counted.demand, model.tastes, model.theta.start
    pi = np.flatnonzero(tastes.is_pi & model.theta.free[tastes.taste_slice])
    delta, slopes = system.invert(theta, observed.shares)
    if accelerate and observed.sample is not None and len(pi) and not theta[pi].any():
        with accelerator("Newton steps for the start of pi"):
            theta, delta = _newton_steps(observed, observed.sample, model, pi, delta, slopes)
    return model.starting_at_theta(theta), np.where(np.isfinite(delta), delta, system.log_odds(observed.shares))


def _newton_steps(
    observed: Observations, sample: ConsumerSample, model: Model, pi: Array, delta: Array, slopes: Array
) -> tuple[Array, Array]:
    system, theta, scale = observed.counted.demand, model.theta.start, model.theta.scale[pi]
    for _ in range(SCORING_STEPS):
        if not np.isfinite(slopes).all():
            break
        taylor = _given_choices(observed, sample, theta, delta)
        by_theta, by_delta = taylor.gradient()
        curvature = -taylor.along(slopes)[0][np.ix_(pi, pi)]
        if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature * scale * scale[:, None])[0] < 1e-6:
            break
        step, moved = np.linalg.solve(curvature, (by_theta + by_delta @ slopes)[pi]), theta.copy()
        moved[pi] += step / max(1, np.abs(step / scale).max() / LONGEST_STEP)
        moved = np.clip(moved, model.theta.lower, model.theta.upper)
        theta, (delta, slopes) = moved, system.invert(moved, observed.shares, start=delta + slopes @ (moved - theta))
    return theta, delta


def _given_choices(observed: Observations, sample: ConsumerSample, theta: Array, delta: Array) -> Taylor:
    """Return the sample's term of equation 7, which has the right curvature under selection on choice too."""
    data, system = observed.model.data, observed.counted.demand
    inside, outside = sampled_choices(data)
    counts = Counts(inside, outside, data.market_totals(inside) + outside, observed.shares)
    return sample.expand(theta, delta) + CountLikelihood(system, counts, theta, delta, (-inside, -outside)).misfit


def signs_of_start(model: Model, solution: Solution) -> Array:
    """Return -1 for the loadings of each node whose sigma has crossed zero since the start, and otherwise 1.

    The likelihood takes the nodes for normal, so the two signs differ by integration error alone.
    """
    return ParameterSpace(model).reversals(solution["theta"], solution["theta"] * model.theta.start < 0)


def coarser(observed: Observations) -> Observations | None:
    """Return observations that are several times cheaper to fit, or None if there is little to save."""
    counted, sample = observed.counted, observed.sample
    goods, draws = counted.demand.products + 1, counted.draws.counts
    saved = 0 if observed.counts is None else goods @ np.maximum(draws - COARSE_DRAWS, 0)
    if draws.max() > COARSE_DRAWS:
        counted = with_draws(counted, _thinned(counted.draws))
    if sample is not None:
        rule = Quadrature(5) if counted.tastes.dimensions <= 3 else Sobol(128)
        if (nodes := rule.size(counted.tastes.dimensions)) < len(sample.weights):
            saved += sample.pairs * (1 - nodes / len(sample.weights))
            sample = ConsumerSample(sample.system, sample.groups, rule)
    return replace(observed, counted=counted, sample=sample) if saved > FEWEST_SAVED else None


def _thinned(draws: Draws) -> Draws:
    """Keep each market's first draws, which suit a quasi-random sequence, unless the draws are sorted or weighted."""
    counts = np.minimum(draws.counts, COARSE_DRAWS)
    picks, totals = [], []
    for start, count, kept in zip(draws.starts, draws.counts, counts, strict=True):
        values, weights = draws.values[start : start + count], np.abs(draws.weights[start : start + count])
        levels = np.cumsum(weights)
        spaced = np.searchsorted(levels, (np.arange(kept) + 0.5) / kept * levels[-1])
        mean = weights @ values / levels[-1]
        first_error, spaced_error = (np.abs(part.mean(axis=0) - mean).sum() for part in (values[:kept], values[spaced]))
        picks.append(start + (np.arange(kept) if first_error < spaced_error else spaced))
        totals.append(draws.weights[start : start + count].sum())
    values, weights = draws.values[np.concatenate(picks)], np.repeat(np.array(totals) / counts, counts)
    return Draws(values, weights, np.cumsum(counts) - counts, counts, draws.description, symmetric=False)
