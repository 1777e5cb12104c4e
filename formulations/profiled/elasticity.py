"""The mean own-price elasticity at given shares. For each theta it is affine in beta."""

import numpy as np

from mpecdemand.counterfactuals.attributes import checked_slopes
from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.nested import choices
from mpecdemand.formulations.profiled.inequalities import Tangent
from mpecdemand.model.model import Model
from mpecdemand.results.outcome import ELASTICITY
from mpecdemand.runtime.arrays import Array


def has_elasticity(model: Model) -> bool:
    """Whether a free linear coefficient moves the elasticity, so that any value of it can be tested."""
    return bool((model.linear.using(model.data.names.price) & model.beta.free).any())


class MeanElasticity:
    """The average over the rows, at the shares that a tangent inverts."""

    def __init__(self, model: Model) -> None:
        self.model, data = model, model.data
        prices, name = data.prices(ELASTICITY)[:, None] / len(data), data.require("price", ELASTICITY)
        self._of_linear = prices * checked_slopes(model.linear, data.products, name)
        self._of_tastes = prices * checked_slopes(model.tastes.characteristics, data.products, name)

    def affine(self, theta: Array, delta: Array) -> tuple[Array, float]:
        """Return c and d such that the elasticity is c'beta + d."""

        def part(chunk: Chunk) -> Array:
            point = choices(chunk, theta, delta[chunk.rows])
            c = np.einsum("mj,mjk->k", point.own_responses(np.ones((1, 1, 1))), self._of_linear[chunk.rows])
            if not self._of_tastes.any():
                return np.append(c, 0)
            return np.append(c, point.own_responses(self._of_tastes[chunk.rows] @ point.coefficients).sum())

        with np.errstate(all="ignore"):
            total = np.sum(self.model.demand.map(part), axis=0)
        return total[:-1], float(total[-1])

    def theta_gradient(self, beta: Array, tangent: Tangent) -> Array:
        """Differentiate the elasticity in theta, holding beta and the shares."""
        gradient = np.zeros(len(tangent.theta))
        for p in np.flatnonzero(self.model.theta.free):
            step = 1e-5 * self.model.theta.scale[p] * (np.arange(len(gradient)) == p)
            moves = (self.affine(tangent.theta + h, tangent.delta + tangent.slopes @ h) for h in (step, -step))
            up, down = (c @ beta + d for c, d in moves)
            gradient[p] = (up - down) / (2 * step[p])
        return gradient
