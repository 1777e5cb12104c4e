"""The binary probit, with the interface of `Logit`."""

import numpy as np
from scipy.special import log_ndtr

from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.logit import Logit
from mpecdemand.errors import InputError
from mpecdemand.runtime.arrays import Array


class Probit(Logit):
    """Markets of one product, bought with probability Phi(u). Only shares, responses and surplus are defined."""

    def __init__(self, chunk: Chunk, theta: Array, delta: Array) -> None:
        if delta.shape[1] != 1 or len(theta):
            raise InputError("The probit's counterfactuals need one product a market, and no nonlinear parameter.")
        super().__init__(chunk, theta, delta)
        self._log_density = -(delta[..., None] ** 2 + np.log(2 * np.pi)) / 2

    @property
    def tau(self) -> Array:
        """The scale of the logit that has the same share and slope."""
        return np.exp(self._log_probabilities().sum(axis=1, keepdims=True) - self._log_density)

    def responses(self, marginal_utility: Array) -> Array:
        """Differentiate both log shares in an attribute of the product, given its effect on utility."""
        slopes = np.exp(self._log_density - self._log_probabilities()) * np.array([[1], [-1]])
        return (self.V * slopes * marginal_utility).sum(axis=2, keepdims=True)

    def own_responses(self, marginal_utility: Array) -> Array:
        """Return the product's own response."""
        return self.responses(marginal_utility)[:, 0]

    def inclusive_values(self) -> Array:
        """Return the expected utility of the better choice, u Phi(u) + phi(u)."""
        return self.delta * self.P[:, 0] + np.exp(self._log_density[:, 0])

    def _probabilities(self) -> Array:
        return np.exp(self._log_probabilities())

    def _log_probabilities(self) -> Array:
        return log_ndtr(self.delta[..., None] * np.array([[1], [-1]]))
