"""The atom of micro moments: the numerator and the denominator of each average that the model predicts."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from mpecdemand.algebra.atom import Atom, Pattern
from mpecdemand.demand.arrow import ArrowHessian
from mpecdemand.demand.logit import Logit
from mpecdemand.demand.share_atoms import InverseShares, LogShares
from mpecdemand.demand.symbolic import symbolic_coefficients, symbolic_odds
from mpecdemand.formulations.micro.choices import LogitSums
from mpecdemand.formulations.micro.population import Population
from mpecdemand.runtime.arrays import Array


class SharedLogShares(LogShares):
    """The log shares, reusing the choice probabilities that were computed for the micro moments."""

    def __init__(self, population: Population) -> None:
        super().__init__(population.model.demand, len(population.model.theta))
        self.population = population

    def _map(self, u: Array, read: Callable[[Logit], Any]) -> list[Any]:
        return self.population.map_markets(u, read)


class MicroSums(Atom):
    """(theta, delta) -> (E[x z b d], E[b d]) for each moment, both divided by `units`."""

    name = "micro_sums"

    def __init__(self, population: Population, units: Array) -> None:
        model, count = population.model, len(population.columns)
        self.population, self.system, self.parameters = population, model.demand, len(model.theta)
        self.input_sizes, self.output_sizes = (self.parameters, len(model.data)), (count, count)
        self._units = np.tile(units, 2)
        # A denominator that conditions on no choice is a constant.
        self._varying = np.flatnonzero(np.append(np.ones(count, bool), population.columns.of_buyers))
        self._arrow = ArrowHessian([chunk.rows for chunk in self.system.chunks], self.parameters)

    def value(self, u: Array) -> Array:
        """Return the sums."""
        return np.sum(self._map(u, lambda point, x, z: np.vecdot(x @ point.P, z).sum(axis=0)), axis=0)

    def jacobian_pattern(self) -> Pattern:
        """Return a dense row for each sum that varies."""
        inputs = np.arange(sum(self.input_sizes))
        return self._varying.repeat(len(inputs)), np.tile(inputs, len(self._varying))

    def jacobian(self, u: Array) -> Array:
        """Return the rows' values."""
        jacobian = np.zeros((sum(self.input_sizes), len(self._varying)))
        at = self._varying
        for rows, gradients in self._map(u, lambda p, x, z: (p.chunk.rows, p.gradients(x[:, at], z[:, at]).mT)):
            jacobian[self.parameters + rows] += gradients[:, : rows.shape[1]]
            jacobian[: self.parameters] += gradients[:, rows.shape[1] :].sum(axis=0)
        return jacobian.T.ravel()

    def hessian_pattern(self) -> Pattern:
        """Return an arrow matrix."""
        return self._arrow.pattern()

    def hessian(self, u: Array, weights: Array) -> Array:
        """Return its values."""

        def block(point: LogitSums, x: Array, z: Array) -> tuple[Array, Array, Array]:
            return point.chunk.markets, *self._arrow.split(point.curvature(self._weighted(weights, point, x, z)))

        # A block is a whole chunk or one market of it, and a market can be in several blocks.
        in_delta = self._arrow.zeros()
        in_theta = np.zeros((self.parameters, self.parameters))
        for markets, block_in_delta, block_in_theta in self._map(u, block):
            number, first = self.system.places[markets[0]]
            in_delta[number][first : first + len(markets)] += block_in_delta
            in_theta += block_in_theta
        return self._arrow.values(in_delta, [in_theta])

    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return the sums over markets, goods and draws of weight * x * z * P."""
        theta, delta, total = u[: self.parameters], u[self.parameters :], ca.SX.zeros(len(self._units))
        for make in self.population.blocks:
            block = make()
            chunk, (x, z) = block.chunk, block.parts
            for place, (market, rows) in enumerate(zip(chunk.markets, chunk.rows, strict=True)):
                first, count = chunk.draws.starts[market], int(chunk.draws.counts[market])
                coefficients = symbolic_coefficients(self.system, theta, chunk.draws.values[first : first + count])
                utility = ca.repmat(delta[rows.tolist()], 1, count) + ca.mtimes(chunk.x[place, :-1], coefficients)
                odds = symbolic_odds(self.system, theta, utility, rows)
                P = ca.vertcat(odds, ca.SX.ones(1, count)) / ca.repmat(1 + ca.sum1(odds), len(rows) + 1, 1)
                total += ca.sum2(ca.mtimes(x[place], P) * z[place, :, :count])
        return total / self._units

    def symbolic_size(self) -> int:
        """Return the number of choice probabilities."""
        return self.population.entries

    def _weighted(self, weights: Array, point: LogitSums, x: Array, z: Array) -> Array:
        """Return c P, where the sum of that over goods and draws is the weighted sum of the outputs."""
        E = (x.mT * weights)[..., self._varying] @ z[:, self._varying]
        E *= point.P
        return E

    def _map(self, u: Array, read: Callable[[LogitSums, Array, Array], Any]) -> list[Any]:
        units = self._units[:, None]
        return self.population.map(u, lambda block, point: read(point, block.parts[0] / units, block.parts[1]))


class MicroSumsAlongInverse(MicroSums):
    """The same sums, for a delta that must be the output of `inverse` at the same theta.

    Delta then moves only with theta. So the whole Hessian is given in theta, along that path, with no J x J block.
    """

    def __init__(self, population: Population, units: Array, inverse: InverseShares) -> None:
        super().__init__(population, units)
        self.inverse = inverse

    def hessian_pattern(self) -> Pattern:
        """Return theta's triangle."""
        rows, columns = np.triu_indices(self.parameters)
        return rows, columns

    def hessian(self, u: Array, weights: Array) -> Array:
        """Return its values."""
        slopes = self.inverse.jacobian(u[: self.parameters]).reshape(-1, self.parameters)

        def block(point: LogitSums, x: Array, z: Array) -> Array:
            return point.curvature_along(self._weighted(weights, point, x, z), slopes[point.chunk.rows])

        return np.sum(self._map(u, block), axis=0)[self.hessian_pattern()]
