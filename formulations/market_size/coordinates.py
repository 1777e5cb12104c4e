"""The free parameters as one vector x, each over its scale: beta, the fixed effects and theta."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpecdemand.demand.parameters import Parameters
from mpecdemand.errors import InputError
from mpecdemand.formulations.common.projection import Values
from mpecdemand.model.model import Model
from mpecdemand.model.space import THETA_LIMIT, ParameterSpace
from mpecdemand.runtime.arrays import Array

MOST_PARAMETERS = 400
BLOCKS = ("beta", "effects", "theta")


@dataclass(frozen=True)
class SearchedSpace(ParameterSpace):
    """The model's parameters, with only the fixed effects that are in `effects`."""

    effects: tuple[str, ...] = ()

    @cached_property
    def coordinates(self) -> Parameters:
        """Beta, those effects and theta, in that order."""
        count = len(self.effects)
        return self.model.beta + Parameters.unbounded(self.effects, np.zeros(count), np.ones(count)) + self.model.theta

    def locate(self, name: str) -> tuple[str, int]:
        """Return the block of a program that holds a parameter, and its position there."""
        if name in self.effects:
            return "effects", self.effects.index(name)
        block, k = super().locate(name)
        if block == "effects":
            raise InputError(f"The search left out the fixed effect '{name}'. Fit again, with it among `parameters`.")
        return block, k


class Coordinates:
    """The first `linear` entries of x enter delta, and the rest are theta.

    `limits` has the search's box for each block. `lower` and `upper` are the same box in x.
    """

    def __init__(self, model: Model, effects: Array, theta_limit: float = THETA_LIMIT) -> None:
        labels = model.effects.labels
        self.model, self.space = model, SearchedSpace(model, effects=tuple(labels[k] for k in effects))
        self.parameters = self.space.coordinates
        self.coefficients = len(self.parameters) - len(model.theta)
        self.free = np.flatnonzero(self.parameters.free)
        if len(self.free) > MOST_PARAMETERS:
            raise InputError(
                f"UnknownMarketSize would search over {len(self.free):,} parameters, above the limit of "
                f"{MOST_PARAMETERS}. Move dummies from `linear` to `absorb`, or lower `effects`."
            )
        self.linear, self.scale = int(np.sum(self.free < self.coefficients)), self.parameters.scale[self.free]
        self.is_theta = self.free >= self.coefficients
        self.endogenous = np.flatnonzero(np.isin(self.free, np.flatnonzero(model.endogenous)))
        # A lognormal's location starts far from zero, so the limits are measured from the default start.
        default = np.where(self.space.own_sigmas, 0, self.space.padded(model.tastes.parameters().start, 0))
        centre = np.clip(np.append(np.zeros(self.coefficients), default), self.parameters.lower, self.parameters.upper)
        self.limits = {
            name: self.space.search_limits(name, part, theta_limit) for name, part in self._split(centre).items()
        }
        box, start = self.limits["theta"], self.space.positive(model.theta.start)
        self.limits["theta"] = replace(box, lower=np.minimum(box.lower, start), upper=np.maximum(box.upper, start))
        boxes = self.limits.values()
        self.lower = np.concatenate([box.lower for box in boxes])[self.free] / self.scale
        self.upper = np.concatenate([box.upper for box in boxes])[self.free] / self.scale
        self.is_limit = np.hstack([box.is_limit for box in boxes])[:, self.free]
        self.centre = centre[self.free] / self.scale
        self.start = np.clip(self.parameters.start[self.free] / self.scale, self.lower, self.upper)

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

    def blocks(self, x: Array) -> dict[str, Array]:
        """Return the values of a program's blocks."""
        return self._split(self.values(x))

    def of(self, blocks: Values) -> Array:
        """Return the x that these blocks stand for."""
        return np.concatenate([blocks[name] for name in BLOCKS])[self.free] / self.scale

    def position(self, name: str) -> int | None:
        """Return a parameter's place in x, or None if it is fixed."""
        self.space.locate(name)
        at = np.flatnonzero(self.free == self.parameters.names.index(name))
        return int(at[0]) if len(at) else None

    def at_limit(self, x: Array) -> Array:
        """Mark, in two rows, the entries of x that are where the search stops short of an infinite bound."""
        return self.is_limit & (np.abs(x - [self.lower, self.upper]) < 1e-6 * (self.upper - self.lower))

    def _split(self, values: Array) -> dict[str, Array]:
        return dict(zip(BLOCKS, np.split(values, [len(self.model.beta), self.coefficients]), strict=True))
