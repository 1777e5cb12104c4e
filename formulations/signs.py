"""Standard deviations whose sign means nothing, so that a search for a set can keep them positive."""

import numpy as np

from mpecdemand.arrays import Array
from mpecdemand.model.model import Model


def folded_sigmas(model: Model) -> Array:
    """Mark the sigmas for which every negative value has a positive twin that gives the same shares."""
    theta, tastes, folded = model.theta, model.tastes, np.zeros(len(model.theta), bool)
    for p in np.flatnonzero(tastes.is_own_sigma) if model.draws.symmetric else []:
        column = np.flatnonzero(tastes.variable_of == tastes.variable_of[p])
        folded[p] = theta.lower[p] >= 0 or np.all(theta.lower[column] == -theta.upper[column])
    return folded
