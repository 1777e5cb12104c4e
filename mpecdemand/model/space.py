"""The values that a model's parameters can take, and how far a search among them goes.

Distances are in units of a parameter's `scale`: the change in it that moves utility by about one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mpecdemand.demand.parameters import Parameters
from mpecdemand.errors import InputError, suggestion
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

# Where the model sets no bound, a search stops this far from its centre. Theta's limit is much the nearer, because
# shares cannot be computed accurately when tastes vary more widely.
THETA_LIMIT, COEFFICIENT_LIMIT = 10.0, 1e4
# A sigma below this is taken for zero.
ZERO = 1e-3


@dataclass(frozen=True)
class Box:
    """Finite bounds for a search. `is_limit` marks, in two rows, the sides that are not bounds of the model."""

    lower: Array
    upper: Array
    is_limit: Array

    @classmethod
    def around(cls, centre: Array, reach: ArrayLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> "Box":
        """Return the values within `reach` of the centre that respect the model's bounds."""
        low, high = centre - np.asarray(reach), centre + np.asarray(reach)
        return cls(np.maximum(low, lower), np.minimum(high, upper), np.array([low > lower, high < upper]))

    def at_limit(self, values: Array) -> Array:
        """Mark, in two rows, the values that are at or beyond a limit of the search."""
        near = 5e-4 * (self.upper - self.lower)
        return self.is_limit & np.array([values <= self.lower + near, values >= self.upper - near])


@dataclass(frozen=True)
class ParameterSpace:
    """A model's parameters as a search sees them.

    If the integration rule is symmetric, reversing the sign of every loading on one normal node leaves the shares as
    they are. Estimates and searches then keep that node's own sigma positive.

    Attributes:
        estimate: The theta around which a set is sought. A sigma that is positive there is kept so even if its own
            bounds are not symmetric, as with an upper bound alone.
    """

    model: Model
    estimate: Array | None = None

    @cached_property
    def coordinates(self) -> Parameters:
        """Beta, the fixed effects and theta, in that order."""
        count = len(labels := self.model.effects.labels)
        return self.model.beta + Parameters.unbounded(labels, np.zeros(count), np.ones(count)) + self.model.theta

    def locate(self, name: str) -> tuple[str, int]:
        """Return the block of a program that holds a parameter, and its position there."""
        model = self.model
        for block, names in ("beta", model.beta.names), ("theta", model.theta.names), ("effects", model.effects.labels):
            if name in names:
                return block, names.index(name)
        raise InputError(f"'{name}' is not a parameter. {suggestion(name, self.coordinates.names)}")

    def scale(self, name: str) -> float:
        """Return a parameter's scale."""
        block, k = self.locate(name)
        return 1.0 if block == "effects" else float(getattr(self.model, block).scale[k])

    def bounds(self, name: str) -> tuple[float, float]:
        """Return a parameter's least and greatest value. A sigma that is kept positive stops at zero."""
        block, k = self.locate(name)
        lower, upper = self._bounds(block)
        return (float(lower), float(upper)) if block == "effects" else (float(lower[k]), float(upper[k]))

    def box(self, block: str, centre: Array, reach: float) -> Box:
        """Return the box that lets "beta", "theta", "effects" or "delta" move `reach` units from the centre."""
        scale = getattr(self.model, block).scale if block in ("beta", "theta") else 1.0
        return Box.around(centre, reach * scale, *self._bounds(block))

    def search_limits(self, block: str, centre: Array, theta_limit: float = THETA_LIMIT) -> Box:
        """Return the model's own bounds on a block, with the limit of the search in place of each infinite one."""
        near = self.box(block, centre, theta_limit if block == "theta" else COEFFICIENT_LIMIT)
        bounds = np.array([np.broadcast_to(side, centre.shape) for side in self._bounds(block)])
        lower, upper = np.where(np.isinf(bounds), [near.lower, near.upper], bounds)
        return Box(lower, upper, np.isinf(bounds))

    def padded(self, of_tastes: Array, for_rho: float) -> Array:
        """Extend one value for each taste parameter to the whole of theta."""
        return np.pad(of_tastes, (0, len(self.model.theta) - len(of_tastes)), constant_values=for_rho)

    @cached_property
    def own_sigmas(self) -> Array:
        """Mark the entries of theta that are on the diagonal of the Cholesky root."""
        return self.padded(self.model.tastes.is_own_sigma, False)

    @cached_property
    def loadings(self) -> dict[int, Array]:
        """For each own sigma's position in theta, the positions of all the loadings on its node."""
        variable_of = self.model.tastes.variable_of
        return {p: np.flatnonzero(variable_of == variable_of[p]) for p in np.flatnonzero(self.own_sigmas).tolist()}

    @cached_property
    def kept_positive(self) -> Array:
        """Mark the sigmas that a search stops at zero, because a negative value would only repeat a positive one."""
        theta, marks = self.model.theta, np.zeros(len(self.model.theta), bool)
        may_reverse = theta.lower == -theta.upper
        if self.estimate is not None:
            may_reverse |= self.own_sigmas & (self.positive(self.estimate) >= 0) & (theta.upper > 0)
        for p, column in self.loadings.items():
            marks[p] = theta.lower[p] >= 0 or may_reverse[column].all()
        return marks & self.model.draws.symmetric

    def reversals(self, theta: Array, unwanted: Array) -> Array:
        """Return -1 for the loadings on each node whose sigma is `unwanted`, if the bounds allow, and otherwise 1."""
        lower, upper, signs = self.model.theta.lower, self.model.theta.upper, np.ones(len(theta))
        for p, column in self.loadings.items():
            if unwanted[p] and np.all((lower[column] <= -theta[column]) & (-theta[column] <= upper[column])):
                signs[column] = -1
        return signs

    def positive(self, theta: Array) -> Array:
        """Return the theta that gives the same shares, with each sigma positive where its sign means nothing."""
        return theta * self.reversals(theta, (theta < 0) & self.model.draws.symmetric)

    def positive_covariance(self, covariance: Array, theta: Array) -> Array:
        """Return the covariance of beta and `positive(theta)`, given that of beta and theta."""
        signs = np.append(np.ones(len(self.model.beta)), np.where(self.positive(theta) == theta, 1, -1))
        return covariance * np.outer(signs, signs)

    def as_searched(self, theta: Array) -> Array:
        """Return the same, but leave the sign of a sigma that a search may take below zero."""
        return theta * self.reversals(theta, (theta < 0) & self.kept_positive)

    def zero_sigmas(self, theta: Array, below: float = ZERO) -> Array:
        """Mark the free sigmas on a node that moves no coefficient. The usual standard errors fail for them."""
        marks = np.zeros(len(theta), bool)
        for column in self.loadings.values():
            marks[column] = np.all(np.abs(theta[column]) < below * self.model.theta.scale[column])
        return marks & self.model.theta.free

    def regular(self, beta: Array, theta: Array) -> Array:
        """Mark the parameters that can have a standard error: free, off their bounds, and not a zero sigma."""
        parameters, at_zero = self.model.parameters, np.append(np.zeros(len(beta), bool), self.zero_sigmas(theta))
        return parameters.free & ~parameters.at_bound(np.append(beta, theta)) & ~at_zero

    def _bounds(self, block: str) -> tuple[Array, Array]:
        beta, theta = self.model.beta, self.model.theta
        if block == "theta":
            return np.where(self.kept_positive, np.maximum(theta.lower, 0), theta.lower), theta.upper
        return (beta.lower, beta.upper) if block == "beta" else (np.array(-np.inf), np.array(np.inf))
