"""Moments of the consumers' own records: the average over them of sum_j (y_ij - P_ij) w_ij, for known instruments w.

For a pi, w is characteristic times demographic (equation 25 of Grieco, Murry, Pinkse and Sagl). For any other
parameter it is the derivative of P_ij in that parameter (equation 58), at an earlier estimate.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.special import ndtr, ndtri

from mpecdemand.algebra.atom import Atom, Pattern
from mpecdemand.demand.arrow import ArrowHessian
from mpecdemand.demand.chunks import CHUNK_ENTRIES, Chunk
from mpecdemand.demand.consumers import consumers_as_markets, group_consumers, split_group
from mpecdemand.demand.factorised import Group
from mpecdemand.demand.integration import Integration, Sampling
from mpecdemand.demand.logit import Logit
from mpecdemand.demand.symbolic import symbolic_coefficients, symbolic_odds
from mpecdemand.demand.system import FEWEST_THREADED_ENTRIES
from mpecdemand.formulations.micro.choices import LogitSums, sums
from mpecdemand.formulations.micro.variance import Prediction, share_errors
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.threads import map_threads

# The independent sets of draws: for the probabilities, for the instruments, and to measure the noise in the first.
PROBABILITIES, INSTRUMENTS, NOISE = range(3)


@dataclass(frozen=True)
class Part:
    """Consumers of one market. `shifts` is (sets, consumers, dimensions), or None if they share their nodes."""

    people: Group
    market: Chunk
    shifts: Array | None


class Records:
    """The sampled consumers, in parts that fit the cache, and the nodes of their unobserved tastes.

    Under a rule of random or quasi-random points, each consumer shifts those points by a uniform draw, modulo one, and
    does so afresh for each set. Every integral is then unbiased, and its error averages out over consumers.
    """

    def __init__(self, model: Model, demographics: Array, rule: Integration) -> None:
        consumers, system, dimensions = model.data.consumers, model.demand, model.tastes.dimensions
        assert consumers is not None
        self.model, self.rule, self.count = model, rule, len(demographics)
        self.nodes, self.weights = rule.nodes(dimensions)
        self.is_simulated = isinstance(rule, Sampling) and dimensions > 0
        generator = np.random.default_rng([getattr(rule, "seed", 0), 58])
        self.parts: list[Part] = []
        for group in group_consumers(system, consumers.market_of, consumers.chosen_row, demographics):
            market, goods = system.chunk_of(group.market), system.products[group.market] + 1
            most = max(1, 2 * CHUNK_ENTRIES // (goods * max(len(self.weights), goods + len(model.theta))))
            for people in split_group(_one_by_one(group) if self.is_simulated else group, most):
                shifts = generator.random((3, len(people.counts), dimensions)) if self.is_simulated else None
                self.parts.append(Part(people, market, shifts))
        self.entries = len(self.weights) * sum(len(p.people.counts) * p.market.x.shape[1] for p in self.parts)

    def with_rule(self, rule: Integration) -> "Records":
        """Return the same parts under another rule of the same kind."""
        other = copy.copy(self)
        other.rule, (other.nodes, other.weights) = rule, rule.nodes(self.model.tastes.dimensions)
        return other

    def chunk(self, part: Part, draws: int = PROBABILITIES) -> Chunk:
        """Return a part's consumers as markets, under one set of draws."""
        nodes = self.nodes
        if part.shifts is not None:
            nodes = ndtri(np.clip((ndtr(nodes) + part.shifts[draws, :, None]) % 1, 1e-12, 1 - 1e-12))
        return consumers_as_markets(part.market, part.people.demographics, nodes, self.weights)

    def map(self, function: Callable[..., Any], *per_part: list[Array]) -> list[Any]:
        """Call `function(part, ...)` for every part."""
        tasks = list(zip(self.parts, *per_part, strict=True))
        return map_threads(function, tasks, parallel=self.entries >= FEWEST_THREADED_ENTRIES)

    def instruments(self, wanted: Array, theta: Array, delta: Array) -> list[Array]:
        """Return each part's (consumers, moments, goods) instruments, for the `wanted` entries of theta."""
        tastes, pi = self.model.tastes, np.flatnonzero(self.model.tastes.is_pi)

        def visit(part: Part) -> Array:
            z = part.people.demographics[:, tastes.variable_of[pi] - tastes.dimensions]
            w = np.zeros((len(z), len(theta), part.market.x.shape[1]))
            if wanted.sum() > len(pi):
                point = sums(self.chunk(part, INSTRUMENTS), theta, delta)
                w = (np.exp(point.log_shares)[..., None] * point.theta_jacobian()).mT
            w[:, pi] = z[..., None] * part.market.x[0].T[tastes.characteristic_of[pi]]
            return np.ascontiguousarray(w[:, wanted])

        return self.map(visit)


class RecordAverages(Atom):
    """(theta, delta) -> the average over the sampled consumers of the instruments that each is expected to choose.

    Attributes:
        observed: The average of the instruments that they did choose.
    """

    name = "record_averages"

    def __init__(self, records: Records, instruments: list[Array]) -> None:
        self.records, self.instruments, self.model = records, instruments, records.model
        self.parameters, self.moments = len(self.model.theta), instruments[0].shape[1]
        self.input_sizes, self.output_sizes = (self.parameters, len(self.model.data)), (self.moments,)
        pairs = zip((part.people for part in records.parts), instruments, strict=True)
        chosen = [people.counts @ w[np.arange(len(w)), :, people.chosen] for people, w in pairs]
        self.observed: Array = np.sum(chosen, axis=0) / records.count
        self._rows = {part.people.market: part.market.rows for part in records.parts}
        self._arrow = ArrowHessian(list(self._rows.values()), self.parameters)
        self._last: tuple[Array, Array, Array] | None = None

    def value(self, u: Array) -> Array:
        """Return the averages."""
        return self.expand(u)[0]

    def jacobian_pattern(self) -> Pattern:
        """Return dense rows."""
        rows, columns = np.indices((self.moments, sum(self.input_sizes)))
        return rows.ravel(), columns.ravel()

    def jacobian(self, u: Array) -> Array:
        """Return their values."""
        return self.expand(u)[1].ravel()

    def hessian_pattern(self) -> Pattern:
        """Return an arrow matrix over the markets that have consumers."""
        return self._arrow.pattern()

    def hessian(self, u: Array, weights: Array) -> Array:
        """Return its values."""

        def visit(part: Part, w: Array) -> Array:
            point, c = self._point(part, u), (weights @ w) * (part.people.counts / self.records.count)[:, None]
            return np.asarray(point.curvature(c[..., None] * point.chunk.weights * point.P).sum(axis=0))

        totals: dict[int, Any] = dict.fromkeys(self._rows, 0)
        for part, hessian in zip(self.records.parts, self.records.map(visit, self.instruments), strict=True):
            totals[part.people.market] += hessian
        return self._arrow.values(*zip(*(self._arrow.split(total[None]) for total in totals.values()), strict=True))

    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return the sum over consumers, goods and nodes of weight * w * P."""
        records, system, total = self.records, self.model.demand, ca.SX.zeros(self.moments)
        theta, delta = u[: self.parameters, 0], u[self.parameters :, 0]
        for part, w in zip(records.parts, self.instruments, strict=True):
            rows, x = part.market.rows[0], part.market.x[0, :-1]
            draws = np.split(records.chunk(part).draws.values, len(w))
            for own, people, count in zip(w, draws, part.people.counts, strict=True):
                mu = ca.mtimes(x, symbolic_coefficients(system, theta, people))
                odds = symbolic_odds(system, theta, ca.repmat(delta[rows.tolist()], 1, len(people)) + mu, rows)
                outside = (1 / (1 + ca.sum1(odds))).T * records.weights
                total += ca.mtimes(own * count, ca.vertcat(ca.mtimes(odds, outside), ca.sum1(outside)))
        return total / records.count

    def symbolic_size(self) -> int:
        """Return the number of choice probabilities."""
        return self.records.entries

    def expand(self, u: Array) -> tuple[Array, Array]:
        """Return the averages and their dense Jacobian. The probabilities are too many to keep between the two."""
        if self._last is not None and np.array_equal(u, self._last[0]):
            return self._last[1:]

        def visit(part: Part, w: Array) -> tuple[Array, Array]:
            point, weights = self._point(part, u), part.people.counts / self.records.count
            nodes = np.broadcast_to(self.records.weights, (*w.shape[:2], len(self.records.weights)))
            expected = np.vecdot(w, np.exp(point.log_shares)[:, None])
            return weights @ expected, np.tensordot(weights, point.gradients(w, nodes), 1)

        averages, jacobian = np.zeros(self.moments), np.zeros((self.moments, len(u)))
        for part, (value, slopes) in zip(self.records.parts, self.records.map(visit, self.instruments), strict=True):
            averages += value
            jacobian[:, np.append(self.parameters + part.market.rows[0], np.arange(self.parameters))] += slopes
        self._last = u.copy(), averages, jacobian
        return averages, jacobian

    def averages(self, u: Array) -> Array:
        """Return the averages alone."""

        def visit(part: Part, w: Array) -> Array:
            return np.asarray(part.people.counts @ np.vecdot(w, np.exp(self._point(part, u).log_shares)[:, None]))

        return np.asarray(np.sum(self.records.map(visit, self.instruments), axis=0) / self.records.count)

    def map_markets(self, u: Array, read: Callable[[Logit], Any]) -> list[Any]:
        """Read something from each chunk of the model's demand system."""
        return self.model.demand.map(lambda chunk: read(sums(chunk, u[: self.parameters], u[self.parameters :])))

    def predict(self, theta: Array, delta: Array, sizes: Array | None) -> Prediction:
        """Evaluate the moments. Their covariance counts the choices, the draws and, given `sizes`, the shares."""
        u, records = np.append(theta, delta), self.records

        def visit(part: Part, w: Array) -> tuple[Array, Array]:
            P = other = np.exp(self._point(part, u).log_shares)[:, None]
            if records.is_simulated:
                other = np.exp(self._point(part, u, NOISE).log_shares)[:, None]
            counts, mean, other_mean = part.people.counts, np.vecdot(w, P), np.vecdot(w, other)
            centred, noise = w - mean[..., None], mean - other_mean
            # Noise has twice the variance that the draws add. The rest repays what they take from the first term.
            square = np.tensordot(counts, (centred * P) @ centred.mT, 1) + (noise.T * counts) @ noise
            return square, np.tensordot(counts, (w - other_mean[..., None]) * P, 1)[:, :-1].T

        (averages, jacobian), with_choice = self.expand(u), np.zeros((len(delta), self.moments))
        covariance = np.zeros((self.moments, self.moments))
        for part, (square, cross) in zip(records.parts, records.map(visit, self.instruments), strict=True):
            covariance += square / records.count**2
            with_choice[part.market.rows[0]] += cross / records.count
        if sizes is not None:
            covariance += share_errors(self, u, sizes, jacobian[:, len(theta) :].T, with_choice)
        return Prediction(theta, delta, averages, np.ones(self.moments), jacobian, covariance)

    def _point(self, part: Part, u: Array, draws: int = PROBABILITIES) -> LogitSums:
        return sums(self.records.chunk(part, draws), u[: self.parameters], u[self.parameters :])


def _one_by_one(group: Group) -> Group:
    """Undo the merging of consumers who are alike."""
    each = np.repeat(np.arange(len(group.counts)), group.counts.astype(int))
    return Group(group.market, group.chosen[each], group.demographics[each], np.ones(len(each)))
