"""Where the profile looks for theta."""

import numpy as np

from mpecdemand.formulations.profiled.inequalities import Inequalities
from mpecdemand.model.space import Box, ParameterSpace
from mpecdemand.runtime.arrays import Array

# In units of utility: how far the trial values spread.
SPREAD = 3.0
TRIALS_EACH = 6
LARGEST_DELTA = 1e3


def theta_limits(bounds: Inequalities, centre: Array) -> Box:
    """Return the limits of the search for theta, each moved inwards until the shares can be inverted there."""
    theta, box = bounds.model.theta, ParameterSpace(bounds.model).search_limits("theta", centre)
    sides = np.array([box.lower, box.upper])
    for side, p in np.argwhere(box.is_limit):
        step = (sides[side] - centre) * (np.arange(len(theta)) == p)
        while not _is_usable(bounds, centre + step) and abs(step[p]) > 0.01 * theta.scale[p]:
            step /= 2
        sides[side, p] = centre[p] + step[p]
    return Box(sides[0], sides[1], box.is_limit)


def trial_thetas(bounds: Inequalities, box: Box, centre: Array, seed: int) -> Array:
    """Return values of theta, one in each row, from the best of which each minimisation starts."""
    theta = bounds.model.theta
    near = Box.around(centre, SPREAD * theta.scale, box.lower, box.upper)
    count = TRIALS_EACH * int(theta.free.sum())
    strata = np.random.default_rng(seed).permuted(np.tile(np.arange(count) + 0.5, (len(theta), 1)), axis=1).T
    return np.vstack([centre, near.lower + (near.upper - near.lower) * strata / count])


def _is_usable(bounds: Inequalities, theta: Array) -> bool:
    tangent = bounds.tangent(theta)
    return tangent is not None and bool(np.abs(tangent.delta).max() < LARGEST_DELTA)
