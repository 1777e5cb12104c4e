"""The parameters that the search moves: beta, the fixed effects and theta, in units of utility."""

import numpy as np

from mpecdemand.demand.parameters import Parameters
from mpecdemand.errors import InputError, suggestion
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

# Where the model sets no bound, the search stops this many units away. Shares cannot be inverted at a distant theta.
FAR = 1e4
FAR_THETA = 4.0
MOST_PARAMETERS = 400


class Space:
    """x holds the free parameters over their scales. Its first `linear` entries enter delta, and the rest are theta.

    `lower` and `upper` are finite. `open` marks, in two rows, those that only stand in for an infinite bound.
    """

    def __init__(self, model: Model) -> None:
        labels = model.effects.labels
        effects = Parameters.unbounded(labels, np.zeros(len(labels)), np.ones(len(labels)))
        self.model, self.parameters = model, model.beta + effects + model.theta
        self.coefficients = len(model.beta) + len(effects)
        self.free = np.flatnonzero(self.parameters.free)
        if len(self.free) > MOST_PARAMETERS:
            raise InputError(
                f"UnknownMarketSize searches over every parameter, fixed effects included, and {len(self.free):,} are "
                f"above the limit of {MOST_PARAMETERS}. Absorb fewer effects."
            )
        self.linear, self.scale = int(np.sum(self.free < self.coefficients)), self.parameters.scale[self.free]
        self.is_theta = self.free >= self.coefficients
        self.endogenous = np.flatnonzero(np.isin(self.free, np.flatnonzero(model.endogenous)))
        self.start = self.parameters.start[self.free] / self.scale
        bounds = np.array(
            [np.append(self.parameters.lower[: self.coefficients], _theta_floor(model)), self.parameters.upper]
        )
        bounds = bounds[:, self.free] / self.scale
        # A lognormal's location starts far from zero, so the reach is measured from the default start.
        centre = np.zeros(len(self.parameters))
        usual = model.tastes.parameters().start
        centre[self.coefficients :][: len(usual)] = np.where(model.tastes.is_own_sigma, 0, usual)
        middle, reach = np.clip(centre[self.free] / self.scale, *bounds), np.where(self.is_theta, FAR_THETA, FAR)
        self.open = np.isinf(bounds)
        stops = np.minimum(middle - reach, self.start), np.maximum(middle + reach, self.start)
        self.lower, self.upper = np.where(self.open, stops, bounds)
        self.start = np.clip(self.start, self.lower, self.upper)

    def __len__(self) -> int:
        return len(self.free)

    def values(self, x: Array) -> Array:
        """Return every parameter, in the model's units."""
        values = self.parameters.start.copy()
        values[self.free] = x * self.scale
        return values

    def split(self, x: Array) -> tuple[Array, Array]:
        """Return beta with the fixed effects, and theta."""
        values = self.values(x)
        return values[: self.coefficients], values[self.coefficients :]

    def position(self, name: str) -> int | None:
        """Return a parameter's place in x, or None if it is fixed."""
        names = self.parameters.names
        if name not in names:
            raise InputError(f"'{name}' is not a parameter. {suggestion(name, names)}")
        at = np.flatnonzero(self.free == names.index(name))
        return int(at[0]) if len(at) else None

    def at_stop(self, x: Array) -> Array:
        """Mark, in two rows, the entries of x that are where the search stops short of an infinite bound."""
        return self.open & (np.abs(x - [self.lower, self.upper]) < 1e-6 * (self.upper - self.lower))


def _theta_floor(model: Model) -> Array:
    """A sigma whose sign means nothing is kept positive."""
    tastes, theta, floor = model.tastes, model.theta, model.theta.lower.copy()
    for p in np.flatnonzero(tastes.is_own_sigma) if model.draws.symmetric else []:
        column = np.flatnonzero(tastes.variable_of == tastes.variable_of[p])
        if np.array_equal(theta.lower[column], -theta.upper[column]):
            floor[p] = 0
    return floor
