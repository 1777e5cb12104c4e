"""The parameter space that the profile searches."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.formulations.profiled.inequalities import Inequalities
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array

# In units of utility: how far an unbounded taste parameter is followed, and how far the trial values spread.
REACH = 10.0
SPREAD = 3.0
TRIALS_EACH = 6
LARGEST_DELTA = 1e3


@dataclass(frozen=True)
class Space:
    """The box for theta. `open_below` and `open_above` mark the sides that are the search's and not the model's.

    Attributes:
        folded: The sigmas that only matter through their squares, and so are kept positive.
        trials: Values of theta, one in each row, from the best of which each minimisation starts.
    """

    lower: Array
    upper: Array
    open_below: Array
    open_above: Array
    folded: Array
    trials: Array

    def at_edge(self, theta: Array) -> Array:
        """Mark the parameters that the search's own limits hold back."""
        near = 1e-4 * (self.upper - self.lower)
        return (self.open_below & (theta <= self.lower + near)) | (self.open_above & (theta >= self.upper - near))


def space_around(bounds: Inequalities, centre: Array, seed: int) -> Space:
    """Return the model's bounds on theta, with each missing one put where the shares can still be inverted."""
    theta, folded = bounds.model.theta, ParameterSpace(bounds.model).kept_positive
    lower, upper = np.where(folded, np.maximum(theta.lower, 0), theta.lower), theta.upper.copy()
    open_below, open_above = np.isinf(lower), np.isinf(upper)
    for ends, sign in ((lower, -1), (upper, 1)):
        for p in np.flatnonzero(np.isinf(ends)):
            step = sign * REACH * theta.scale[p] * (np.arange(len(theta)) == p)
            while not _is_usable(bounds, centre + step) and abs(step[p]) > 0.01 * theta.scale[p]:
                step /= 2
            ends[p] = centre[p] + step[p]
    low, high = np.maximum(lower, centre - SPREAD * theta.scale), np.minimum(upper, centre + SPREAD * theta.scale)
    count = TRIALS_EACH * int(theta.free.sum())
    strata = np.random.default_rng(seed).permuted(np.tile(np.arange(count) + 0.5, (len(theta), 1)), axis=1).T
    return Space(lower, upper, open_below, open_above, folded, np.vstack([centre, low + (high - low) * strata / count]))


def _is_usable(bounds: Inequalities, theta: Array) -> bool:
    tangent = bounds.tangent(theta)
    return tangent is not None and bool(np.abs(tangent.delta).max() < LARGEST_DELTA)
