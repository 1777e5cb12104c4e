"""The log-likelihood of sampled consumers' choices, when demographics and unobserved tastes add up in utility.

Then exp(utility) is a[j, i] b[j, r] for good j, consumer i and node r. Every sum over goods, consumers or nodes is a
matrix product, so no (consumers x nodes x goods) array is ever formed.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from mpecdemand.demand.tastes import Tastes
from mpecdemand.runtime.arrays import Array

# The Hessian divides by the square of a denominator, which must stay finite.
SMALLEST_DENOMINATOR = 1e-100
PAIRS_AT_ONCE = 128


@dataclass(frozen=True)
class Group:
    """Consumers of one market. Each stands for `counts` identical ones. `chosen` is a position among its goods."""

    market: int
    chosen: Array  # (I,)
    demographics: Array  # (I, D)
    counts: Array  # (I,)


class NodeTastes:
    """The part of the coefficients that varies over nodes, at one theta. All markets share it."""

    def __init__(self, tastes: Tastes, theta: Array, nodes: Array, weights: Array) -> None:
        self.weights, self.own = weights, tastes.characteristic_of
        self.is_pi = tastes.is_pi
        self.demographic_of = tastes.variable_of[self.is_pi] - tastes.dimensions
        self.pi = theta[tastes.taste_slice][self.is_pi]
        values = np.column_stack([nodes, np.zeros((len(nodes), len(tastes.demographics))), np.ones(len(nodes))])
        self.variables = values.T[tastes.variable_of]
        self.coefficients, self.slopes = tastes.coefficients(theta, self.variables)
        self.is_lognormal = tastes.signs[self.own] != 0
        self.on_nodes, self.on_demographics = np.flatnonzero(~self.is_pi), np.flatnonzero(self.is_pi)
        self.node_own, self.demographic_own = self.own[self.on_nodes], self.own[self.on_demographics]
        self.node_slopes = self.slopes[self.on_nodes]

    @property
    def factorises(self) -> bool:
        """Whether no demographic enters a lognormal coefficient."""
        return not np.any(self.is_pi & self.is_lognormal)


class Factorised:
    """A group at one (theta, delta). Derivatives are in (delta, theta), and are valid only if `is_safe`.

    Arrays run (..., nodes, consumers) or (..., goods, consumers). `v` is each node's posterior weight given the
    consumer's choice, times the consumer's count.
    """

    def __init__(self, group: Group, x: Array, tastes: NodeTastes, delta: Array) -> None:
        self.group, self.x, self.tastes = group, x.T, tastes
        self.z = group.demographics.T[tastes.demographic_of]
        log_a = (x[:, tastes.demographic_own] * tastes.pi) @ self.z
        log_a[:-1] += delta[:, None]
        log_a -= log_a.max(axis=0)
        log_b = x @ tastes.coefficients
        self.a, self.b = np.exp(log_a), np.exp(log_b - log_b.max(axis=0))
        denominators = self.b.T @ self.a
        smallest = denominators.min()
        self.inverse = np.reciprocal(denominators, out=denominators)
        self.v = np.take((self.b * tastes.weights).T, group.chosen, axis=1)
        self.v *= self.inverse
        totals = self.v.sum(axis=0)
        self.v *= group.counts / totals
        self.is_safe = bool(min(smallest, totals.min()) > SMALLEST_DENOMINATOR)
        self.value = float(group.counts @ (log_a[group.chosen, np.arange(len(totals))] + np.log(totals)))
        self.chosen_x = self.x[:, group.chosen]

        # The choice probabilities averaged under v: plain, and times each node parameter's slope.
        self.v_inverse = self.v * self.inverse
        self.sloped_b = tastes.node_slopes[:, None] * self.b
        averages = self._over_nodes(np.concatenate([self.b[None], self.sloped_b]), self.v_inverse)
        self.expected, self.sloped = averages[0], averages[1:]
        own = tastes.node_own
        self.node_scores = self.chosen_x[own] * self.sloped.sum(axis=1) - (self.x[own, None] @ self.sloped)[:, 0]

    @property
    def gradient(self) -> Array:
        """The score: the characteristics that were chosen, less their expected values."""
        group, tastes = self.group, self.tastes
        by_delta = np.bincount(group.chosen, group.counts, len(self.a)) - self.expected.sum(axis=1)
        residual = self.chosen_x * group.counts - self.x @ self.expected
        by_theta = np.empty(len(tastes.own))
        by_theta[tastes.on_demographics] = np.vecdot(self.z, residual[tastes.demographic_own])
        by_theta[tastes.on_nodes] = self.node_scores.sum(axis=1)
        return np.concatenate([by_delta[:-1], by_theta])

    def hessian(self) -> Array:
        """Return the exact Hessian."""
        tastes, products, parameters = self.tastes, len(self.a) - 1, len(self.tastes.own)
        nodes, demographics = tastes.on_nodes, tastes.on_demographics
        # The denominators times the characteristics that a consumer expects to buy at each node.
        total_x = (self.b * self.x[:, :, None]).mT @ self.a
        weights = self.v_inverse * self.inverse
        weighted = total_x * weights
        responses = self._responses(weighted)
        hessian = np.empty((products + parameters, products + parameters))
        by_tastes = hessian[products:, products:]
        by_tastes[:, demographics] = np.vecdot(self.x[tastes.demographic_own] @ responses, self.z)
        by_tastes[demographics] = by_tastes[:, demographics].T
        by_tastes[nodes[:, None], nodes] = self._node_hessian(total_x, weighted)
        hessian[:products, :products] = self._delta_hessian(weights)
        hessian[products:, :products] = responses[:, :-1].sum(axis=2)
        hessian[:products, products:] = hessian[products:, :products].T
        return hessian

    def _over_nodes(self, of_goods: Array, of_consumers: Array) -> Array:
        """Sum (..., goods, nodes) times (nodes, consumers) over the nodes, and multiply by a."""
        sums = (of_goods.reshape(-1, len(of_consumers)) @ of_consumers).reshape(len(of_goods), *self.a.shape)
        sums *= self.a
        return sums

    def _delta_hessian(self, weights: Array) -> Array:
        """2 sum of v P P', less the diagonal and the outer product of the expected probabilities."""
        a, b, expected = self.a, self.b, self.expected[:-1]
        products = len(expected)
        hessian = np.empty((products, products))
        for runs, j, k in _pairs(products):
            pairs = np.empty((len(j), a.shape[1]))
            for good, at in runs:
                np.multiply(a[good], a[good:products], out=pairs[at])
            hessian[j, k] = hessian[k, j] = 2 * np.vecdot(pairs @ weights.T, b[j] * b[k])
        hessian.flat[:: products + 1] -= expected.sum(axis=1)
        return hessian - (expected / self.group.counts) @ expected.T

    def _responses(self, weighted: Array) -> Array:
        """Differentiate each consumer's gradient in utilities in each parameter, (parameters, goods, consumers)."""
        tastes, expected, counts = self.tastes, self.expected, self.group.counts
        responses = np.empty((len(tastes.own), *self.a.shape))
        for k, x in enumerate(self.x):
            of_nodes, of_demographics = (tastes.node_own == k).nonzero()[0], (tastes.demographic_own == k).nonzero()[0]
            factors = list(self.sloped_b[of_nodes])
            if len(of_demographics):
                factors.append(self.b)
            sums = self._over_nodes(2 * np.array(factors), weighted[k])
            for place, along in zip(of_nodes, sums, strict=False):
                along -= (x[:, None] + self.chosen_x[k]) * self.sloped[place]
                np.add(along, expected * (self.node_scores[place] / counts), out=responses[tastes.on_nodes[place]])
            if len(of_demographics):
                sums[-1] -= expected * (x[:, None] + x @ expected / counts)
            for place in of_demographics:
                np.multiply(self.z[place], sums[-1], out=responses[tastes.on_demographics[place]])
        return responses

    def _node_hessian(self, total_x: Array, weighted: Array) -> Array:
        """The block of the parameters that multiply nodes. Their characteristics come first in x."""
        tastes, own, slopes = self.tastes, self.tastes.node_own, self.tastes.node_slopes
        used = own.max(initial=-1) + 1
        x, chosen_x = self.x[:used], self.chosen_x[:used]
        # At each node: the square of (chosen x - mean x), less the variance of x, summed over consumers under v.
        by_choice = (chosen_x[:, None] * self.a).reshape(-1, self.a.shape[1])
        sums = (np.concatenate([self.a, by_choice]) @ self.v_inverse.T).reshape(used + 1, *self.b.shape) * self.b
        cross = x @ sums[1:]
        curvature = (chosen_x[:, None] * chosen_x) @ self.v.T - cross - cross.transpose(1, 0, 2)
        curvature += 2 * np.vecdot(weighted[:used, None], total_x[:used]) - (x[:, None] * x) @ sums[0]
        hessian = np.vecdot(slopes[:, None] * slopes, curvature[own[:, None], own])
        if (lognormal := tastes.is_lognormal[tastes.on_nodes]).any():
            residual, variables = chosen_x @ self.v.T - x @ sums[0], tastes.variables[tastes.on_nodes]
            hessian += (slopes * residual[own]) @ variables.T * ((own[:, None] == own) & lognormal)
        return hessian - (self.node_scores / self.group.counts) @ self.node_scores.T


@cache
def _pairs(products: int) -> list[tuple[list[tuple[int, slice]], Array, Array]]:
    """Cut the pairs j <= k into batches of whole runs of j. Return each batch's runs, and its j and k."""
    j, k = np.triu_indices(products)
    edges = np.append(np.flatnonzero(j == k), len(j))
    batches = []
    for goods in np.split(np.arange(products), np.flatnonzero(np.diff(edges[:-1] // PAIRS_AT_ONCE)) + 1):
        first, last = edges[goods[0]], edges[goods[-1] + 1]
        runs = [(int(good), slice(edges[good] - first, edges[good + 1] - first)) for good in goods]
        batches.append((runs, j[first:last], k[first:last]))
    return batches
