"""The log-likelihood of sampled consumers' choices, when demographics and unobserved tastes add up in utility.

Then exp(utility) is a[j, i] b[j, r] for good j, consumer i and node r. Every sum over goods, consumers or nodes is a
matrix product, so no (consumers x nodes x goods) array is ever formed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecdemand.arrays import Array
from mpecdemand.model.tastes import Tastes

# The Hessian divides by the square of a denominator, which must stay finite.
SMALLEST_DENOMINATOR = 1e-100
PAIRS_AT_ONCE = 128


@dataclass(frozen=True)
class Group:
    """Consumers of one market. Each stands for `counts` alike, and `chosen` is a position among its goods."""

    market: int
    chosen: Array  # (I,)
    demographics: Array  # (I, D)
    counts: Array  # (I,)


class NodeTastes:
    """The part of the coefficients that varies over nodes, at one theta. All markets share it."""

    def __init__(self, tastes: Tastes, theta: Array, nodes: Array, weights: Array) -> None:
        self.weights, self.own = weights, tastes.characteristic_of
        demographic = tastes.variable_of - tastes.dimensions
        self.observed = (demographic >= 0) & (demographic < len(tastes.demographics))
        self.demographic_of, self.pi = demographic[self.observed], theta[: len(tastes)][self.observed]
        values = np.column_stack([nodes, np.zeros((len(nodes), len(tastes.demographics))), np.ones(len(nodes))])
        self.variables = values.T[tastes.variable_of]
        self.coefficients, self.slopes = tastes.coefficients(theta, self.variables)
        self.is_lognormal = tastes.signs[self.own] != 0

    @property
    def factorises(self) -> bool:
        """Whether no demographic enters a lognormal coefficient."""
        return not np.any(self.observed & self.is_lognormal)


class Factorised:
    """A group at one (theta, delta). Derivatives are in (delta, theta), and mean nothing unless `is_safe`.

    `v` is each node's weight given the consumer's choice, times the consumer's count.
    """

    def __init__(self, group: Group, x: Array, tastes: NodeTastes, delta: Array) -> None:
        self.group, self.x, self.tastes = group, x.T, tastes
        self.z = group.demographics.T[tastes.demographic_of]
        log_a = (x[:, tastes.own[tastes.observed]] * tastes.pi) @ self.z
        log_a[:-1] += delta[:, None]
        log_a -= log_a.max(axis=0)
        log_b = x @ tastes.coefficients
        self.a, self.b = np.exp(log_a), np.exp(log_b - log_b.max(axis=0))
        denominators = self.a.T @ self.b
        smallest = denominators.min()
        self.inverse = np.reciprocal(denominators, out=denominators)
        self.v = (self.b * tastes.weights)[group.chosen]
        self.v *= self.inverse
        totals = self.v.sum(axis=1)
        self.v *= (group.counts / totals)[:, None]
        self.is_safe = bool(min(smallest, totals.min()) > SMALLEST_DENOMINATOR)
        self.value = float(group.counts @ (log_a[group.chosen, np.arange(len(totals))] + np.log(totals)))
        self.chosen_x = self.x[:, group.chosen]

    @property
    def gradient(self) -> Array:
        """What was chosen, less what was expected."""
        group, tastes = self.group, self.tastes
        by_delta = np.bincount(group.chosen, group.counts, len(self.a)) - self._expected.sum(axis=1)
        surprise = self.chosen_x * group.counts - self.x @ self._expected
        by_theta = np.empty(len(tastes.own))
        by_theta[tastes.observed] = np.vecdot(self.z, surprise[tastes.own[tastes.observed]])
        by_theta[~tastes.observed] = self._node_scores.sum(axis=1)
        return np.append(by_delta[:-1], by_theta)

    def hessian(self) -> Array:
        """Return the exact Hessian."""
        tastes, products = self.tastes, len(self.a) - 1
        own, observed = tastes.own, tastes.observed
        mean_x = self.a.T @ (self.b * self.x[:, :, None])
        mean_x *= self.inverse
        responses = self._responses(mean_x)
        by_tastes = np.empty((len(own), len(own)))
        by_tastes[:, observed] = np.vecdot(self.x[own[observed]] @ responses, self.z)
        by_tastes[observed] = by_tastes[:, observed].T
        by_tastes[np.ix_(~observed, ~observed)] = self._node_hessian(mean_x)
        hessian = np.empty((products + len(own), products + len(own)))
        hessian[:products, :products] = self._delta_hessian()
        hessian[products:, :products] = responses[:, :-1].sum(axis=2)
        hessian[:products, products:] = hessian[products:, :products].T
        hessian[products:, products:] = by_tastes
        return hessian

    @cached_property
    def _v_inverse(self) -> Array:
        return self.v * self.inverse

    @cached_property
    def _expected(self) -> Array:
        """The choice probabilities averaged under v, (goods, consumers)."""
        return self.a * (self.b @ self._v_inverse.T)

    @cached_property
    def _sloped_b(self) -> Array:
        return self.tastes.slopes[~self.tastes.observed, None] * self.b

    @cached_property
    def _sloped_expected(self) -> Array:
        """As `_expected`, with each node's probabilities times the slope of its coefficient in a node parameter."""
        return self.a * (self._sloped_b @ self._v_inverse.T)

    @cached_property
    def _node_scores(self) -> Array:
        """Each consumer's score in the parameters that multiply nodes."""
        own, sloped = self.tastes.own[~self.tastes.observed], self._sloped_expected
        return self.chosen_x[own] * sloped.sum(axis=1) - (self.x[own, None] @ sloped)[:, 0]

    def _delta_hessian(self) -> Array:
        """2 sum of v P P', less the diagonal and the outer product of the expected probabilities."""
        a, b, expected = self.a, self.b, self._expected[:-1]
        weights = self._v_inverse * self.inverse
        hessian, (rows, columns) = np.empty((len(expected), len(expected))), np.triu_indices(len(expected))
        for first in range(0, len(rows), PAIRS_AT_ONCE):
            j, k = rows[first : first + PAIRS_AT_ONCE], columns[first : first + PAIRS_AT_ONCE]
            pairs = a[j]
            pairs *= a[k]
            hessian[j, k] = hessian[k, j] = 2 * np.vecdot(pairs @ weights, b[j] * b[k])
        return hessian - np.diag(expected.sum(axis=1)) - (expected / self.group.counts) @ expected.T

    def _responses(self, mean_x: Array) -> Array:
        """Differentiate each consumer's gradient in utilities in each parameter, (parameters, goods, consumers)."""
        own, observed, expected = self.tastes.own, self.tastes.observed, self._expected
        weighted = (mean_x * self._v_inverse).mT
        responses = np.empty((len(own), *self.a.shape))
        for k in np.unique(own[observed]):
            around = self.x[k, :, None] + self.x[k] @ expected / self.group.counts
            along = 2 * self.a * (self.b @ weighted[k]) - expected * around
            responses[observed & (own == k)] = self.z[own[observed] == k, None] * along
        for place, p in enumerate(np.flatnonzero(~observed)):
            k = own[p]
            responses[p] = 2 * self.a * (self._sloped_b[place] @ weighted[k])
            responses[p] -= (self.x[k, :, None] + self.chosen_x[k]) * self._sloped_expected[place]
            responses[p] += expected * (self._node_scores[place] / self.group.counts)
        return responses

    def _node_hessian(self, mean_x: Array) -> Array:
        """The block of the parameters that multiply nodes. Their characteristics come first in x."""
        tastes, unobserved = self.tastes, ~self.tastes.observed
        own, slopes = tastes.own[unobserved], tastes.slopes[unobserved]
        used = own.max(initial=-1) + 1
        x, chosen_x, weighted = self.x[:used], self.chosen_x[:used], mean_x[:used] * self.v
        # At each node: the square of (chosen x - mean x), less the variance of x, summed over consumers under v.
        cross = chosen_x @ weighted
        curvature = (chosen_x[:, None] * chosen_x) @ self.v - cross - cross.transpose(1, 0, 2)
        curvature += 2 * np.einsum("kir,lir->klr", weighted, mean_x[:used])
        curvature -= (x[:, None] * x) @ (self.b * (self.a @ self._v_inverse))
        hessian = np.einsum("pr,qr,pqr->pq", slopes, slopes, curvature[np.ix_(own, own)])
        if (lognormal := tastes.is_lognormal[unobserved]).any():
            surprise = chosen_x @ self.v - weighted.sum(axis=1)
            hessian += (slopes * surprise[own]) @ tastes.variables[unobserved].T * ((own[:, None] == own) & lognormal)
        return hessian - (self._node_scores / self.group.counts) @ self._node_scores.T
