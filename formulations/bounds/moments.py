"""The sample moments of equation 27, held as means over the rows of each cube.

With G the matrix that takes those means, the paper's moments are (rows in the cube / rows) times

    G delta(theta) - G X beta - G D gamma + `lower`,    and the same with `upper`.

Means are in units of utility, which suits a solver. The factor moves into the weights.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from mpecdemand.algebra.regression import least_squares
from mpecdemand.demand.share_atoms import InverseShares
from mpecdemand.formulations.common.shifts import DeltaBounds
from mpecdemand.instruments.cubes import Cubes
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Point:
    """Values of the linear parameters, the nonlinear ones and the fixed effects."""

    beta: Array
    theta: Array
    gamma: Array

    @property
    def parameters(self) -> Array:
        """Beta followed by theta."""
        return np.append(self.beta, self.theta)

    @property
    def blocks(self) -> dict[str, Array]:
        """The values under the names of a program's blocks."""
        return {"beta": self.beta, "theta": self.theta, "gamma": self.gamma}


class Inverse:
    """delta(theta) at the adjusted shares. Each inversion starts from the one before."""

    def __init__(self, model: Model, bounds: DeltaBounds, link: str) -> None:
        self._model, self._shares, self._link = model, bounds.shares, link

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "atom"}

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        """Return delta, and its derivative in theta."""
        if self._link == "probit":
            return ndtri(self._shares.inside), np.empty((len(self._shares.inside), 0))
        with np.errstate(all="ignore"):
            delta = self.atom.value(theta)
            if not np.isfinite(delta).all():
                return delta, np.full((len(delta), len(theta)), np.nan)
            return delta, self.atom.jacobian(theta).reshape(len(delta), len(theta))

    def hessian(self, theta: Array, weights: Array) -> Array:
        """Return the upper triangle of the Hessian of weights'delta."""
        hessian = np.zeros((len(theta), len(theta)))
        hessian[self.atom.hessian_pattern()] = self.atom.hessian(theta, weights)
        return hessian

    def branch(self) -> "Inverse":
        """Return a copy that starts where this one stands, and leaves it there."""
        other = copy.copy(self)
        other.atom = copy.copy(self.atom)
        return other

    @cached_property
    def atom(self) -> InverseShares:
        """The logit family's inverse."""
        atom = InverseShares(self._model.demand, len(self._model.theta), self._shares)
        with np.errstate(all="ignore"):
            atom.value(self._model.theta.start)
        return atom


@dataclass(frozen=True)
class Moments:
    """A model's moment inequalities. In a bootstrap sample, `copies` says how often each row was drawn."""

    model: Model
    cubes: Cubes
    bounds: DeltaBounds
    link: str
    inverse: Inverse
    copies: Array | None = None

    @classmethod
    def of(cls, model: Model, cubes: Cubes, bounds: DeltaBounds, link: str) -> "Moments":
        """Return the moments of the sample itself."""
        return cls(model, cubes, bounds, link, Inverse(model, bounds, link))

    def starting_at(self, theta: Array) -> "Moments":
        """Return these moments with another start for theta, from which the shares are inverted."""
        if np.array_equal(theta, self.model.theta.start):
            return self
        model = self.model.starting_at_theta(theta)
        return replace(self, model=model, inverse=Inverse(model, self.bounds, self.link))

    def means(self, values: Any) -> Any:
        """Apply G to a vector, or to a dense or sparse matrix."""
        sums = self.cubes.sums(values if self.copies is None else _scaled(self.copies, values))
        return _scaled(1 / self.cubes.counts, sums)

    def transposed(self, values: Array) -> Array:
        """Apply G' to a vector."""
        of_cells, of_rows = self.cubes.factors
        return np.asarray(values / self.cubes.counts @ of_cells @ of_rows * (1 if self.copies is None else self.copies))

    @property
    def factors(self) -> tuple[Any, Any]:
        """The (cubes, cells) and (cells, rows) matrices whose product is G."""
        of_cells, of_rows = self.cubes.factors
        drawn = of_rows if self.copies is None else of_rows @ sparse.diags_array(self.copies)
        return sparse.diags_array(1 / self.cubes.counts) @ of_cells, drawn

    @cached_property
    def lower(self) -> Array:
        """The mean distance from delta(theta) to its lower bound."""
        return np.asarray(self.means(self.bounds.lower))

    @cached_property
    def upper(self) -> Array:
        """The mean distance from delta(theta) to its upper bound."""
        return np.asarray(self.means(self.bounds.upper))

    @cached_property
    def regressors(self) -> sparse.csr_array:
        """G [X D]."""
        parts = [sparse.csr_array(self.means(self.model.linear.values))]
        if self.model.effects:
            parts.append(self.means(self.model.effects.dummies))
        return sparse.csr_array(sparse.hstack(parts, format="csr"))

    @cached_property
    def weights(self) -> Array:
        """What multiplies each squared mean in the criterion."""
        return self.cubes.weights * (self.cubes.counts / len(self.model.data)) ** 2

    @cached_property
    def scale(self) -> float:
        """The criterion's expected value if the bounds met and xi had unit variance."""
        return float(np.sum(self.weights / self.cubes.counts))

    @cached_property
    def root_weights(self) -> Array:
        """What turns a mean into its term's square root, in the scaled criterion."""
        return np.sqrt(self.weights / self.scale)

    @cached_property
    def weighted_regressors(self) -> sparse.csr_array:
        """The transpose of G [X D], times `root_weights`."""
        return sparse.csr_array(_scaled(self.root_weights, self.regressors).T)

    @cached_property
    def gamma_scale(self) -> Array:
        """The change in each fixed effect that would move the scaled criterion by about one."""
        lengths = np.sqrt(self.root_weights**2 @ self.regressors.power(2))[len(self.model.beta) :]
        return 1 / np.where(lengths > 0, lengths, 1)

    def shocks(self, point: Point, delta: Array) -> Array:
        """Return G (delta - X beta - D gamma)."""
        return np.asarray(self.means(delta) - self.regressors @ np.append(point.beta, point.gamma))

    def violations(self, shocks: Array) -> Array:
        """Return how far each cube's interval lies above zero, or below it as a negative number."""
        return np.maximum(shocks + self.lower, 0) + np.minimum(shocks + self.upper, 0)

    def first_guess(self) -> Point:
        """Fit beta and gamma by least squares at the starting theta, trusting the cubes whose bounds are close."""
        model, beta = self.model, self.model.beta
        delta = self.inverse(model.theta.start)[0]
        delta = np.where(np.isfinite(delta), delta, model.demand.log_odds(self.bounds.shares))
        free = np.append(beta.free, np.ones(len(self.gamma_scale), bool))
        values = np.append(np.where(beta.free, 0, beta.start), np.zeros(len(self.gamma_scale)))
        gap = self.upper - self.lower
        target = self.means(delta) + self.upper - np.minimum(gap / 2, 1) - self.regressors @ values
        trust = self.root_weights / (1 + gap)
        values[free] = least_squares(sparse.diags_array(trust) @ self.regressors[:, free], trust * target)
        return Point(np.clip(values[: len(beta)], beta.lower, beta.upper), model.theta.start, values[len(beta) :])


def _scaled(factors: Array, values: Any) -> Any:
    """Multiply each row by a factor."""
    return sparse.diags_array(factors) @ values if sparse.issparse(values) else (values.T * factors).T
