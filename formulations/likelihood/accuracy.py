"""How far a likelihood's estimate would move under finer integration rules (section 7.4)."""

import numpy as np

from mpecdemand.demand.consumers import ConsumerSample
from mpecdemand.demand.counts import CountLikelihood
from mpecdemand.demand.taylor import Taylor
from mpecdemand.errors import InputError
from mpecdemand.formulations.common.accuracy import Check, Move, judge
from mpecdemand.formulations.likelihood.inference import Linearised
from mpecdemand.formulations.likelihood.observations import Observations
from mpecdemand.model.refinement import finer_rule, refined
from mpecdemand.runtime.arrays import Array


def check_integration(
    observed: Observations, linear: Linearised, market: CountLikelihood | None, errors: Array
) -> Check:
    """Take one Newton step under a finer rule for each integral."""
    sample, theta, delta = observed.sample, linear.at.theta, linear.at.delta
    moves, unchecked = [], []
    if sample is not None:
        try:
            rule = finer_rule(sample.rule, observed.model.tastes.dimensions)
            fine = ConsumerSample(sample.system, sample.groups, rule).expand(theta, delta, curvature=False)
        except InputError:
            unchecked.append("sampled consumers: a finer rule would be too large")
        else:
            change = [a - b for a, b in zip(fine.gradients, sample.expand(theta, delta).gradients, strict=True)]
            remedy = "Pass that rule, or a finer one, as the formulation's `integration`."
            step = _step(linear, Taylor(fine.rows, fine.values, change, []))
            moves.append(Move("sampled consumers", str(rule), remedy, step))
    if market is not None and observed.counts is not None:
        try:
            finer = refined(observed.counted)
        except InputError as reason:
            unchecked.append(f"market shares: {reason}")
        else:
            other = CountLikelihood(finer.model.demand, observed.counts, theta, delta, curvature=False)
            moves.append(Move("market shares", finer.rule, finer.remedy, _step(linear, *market.score_changes(other))))
    return judge(observed.model, moves, errors, unchecked)


def _step(linear: Linearised, change: Taylor, in_shares: Taylor | None = None) -> Array:
    step = np.zeros(len(linear.regular))
    step[linear.regular] = linear.step(change, in_shares)
    return step
