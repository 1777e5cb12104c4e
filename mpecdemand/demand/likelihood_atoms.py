"""The atoms of likelihoods: that of the sampled consumers, and the full one with delta concentrated out."""

import casadi as ca
import numpy as np

from mpecdemand.algebra.atom import Atom, Pattern
from mpecdemand.demand.arrow import ArrowHessian
from mpecdemand.demand.consumers import ConsumerSample
from mpecdemand.demand.counts import CountLikelihood, Counts
from mpecdemand.demand.draws import Draws
from mpecdemand.demand.symbolic import symbolic_log_shares
from mpecdemand.demand.system import DemandSystem
from mpecdemand.demand.taylor import Taylor
from mpecdemand.runtime.arrays import Array

MOST_NEWTON_STEPS = 60
LONGEST_STEP = 2.0
# A Newton step this short leaves an error of about its square.
LAST_STEP = 1e-7


class ConsumerLikelihood(Atom):
    """(theta, delta) -> the log-likelihood of the sampled consumers' choices, given their demographics."""

    name = "consumer_likelihood"

    def __init__(self, sample: ConsumerSample, parameters: int) -> None:
        self.sample, self.parameters = sample, parameters
        self.input_sizes, self.output_sizes = (parameters, len(sample.system.market_of)), (1,)
        self._markets = [group.market for group in sample.groups]
        self._arrow = ArrowHessian([sample.rows[market][None] for market in self._markets], parameters)

    def value(self, u: Array) -> Array:
        """Return the log-likelihood."""
        return self._expand(u).values.sum(keepdims=True)

    def jacobian_pattern(self) -> Pattern:
        """Return a dense row."""
        return np.zeros(sum(self.input_sizes), int), np.arange(sum(self.input_sizes))

    def jacobian(self, u: Array) -> Array:
        """Return the score."""
        return np.concatenate(self._expand(u).gradient())

    def hessian_pattern(self) -> Pattern:
        """Return an arrow matrix over the markets that have consumers."""
        return self._arrow.pattern()

    def hessian(self, u: Array, weights: Array) -> Array:
        """Return its values."""
        hessians = self._expand(u).hessians
        parts = [self._arrow.split(hessians[market][None]) for market in self._markets]
        return weights[0] * self._arrow.values(*zip(*parts, strict=True))

    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return the log-likelihood. A consumer's probabilities are the shares of a market of that consumer alone."""
        sample, system, total = self.sample, self.sample.system, ca.SX(0)
        theta, delta, nodes = u[: self.parameters, 0], u[self.parameters :, 0], len(sample.weights)
        for group in sample.groups:
            rows = sample.rows[group.market]
            tastes, nests = system.tastes.subset(rows), None if system.nest_of is None else system.nest_of[rows]
            for chosen, demographics, count in zip(group.chosen, group.demographics, group.counts, strict=True):
                people = sample.people(demographics[None])
                draws = Draws(people, sample.weights, np.zeros(1, int), np.full(1, nodes), str(sample.rule), False)
                alone = DemandSystem(np.zeros(len(rows), int), tastes, draws, nests)
                total += count * ca.vertcat(*symbolic_log_shares(alone, theta, delta[rows.tolist()]))[int(chosen)]
        return total

    def symbolic_size(self) -> int:
        """Return the number of choice probabilities."""
        sample = self.sample
        return len(sample.weights) * sum(len(g.counts) * len(sample.rows[g.market]) for g in sample.groups)

    def _expand(self, u: Array) -> Taylor:
        return self.sample.expand(u[: self.parameters], u[self.parameters :])


class ProfiledLikelihood(Atom):
    """theta -> (the delta that maximises the likelihood, the log-likelihood there less the baseline of the counts).

    The Hessian of delta needs the likelihood's third derivatives, in one direction: a central difference gives them.
    """

    name = "profiled_likelihood"
    is_implicit = True

    def __init__(
        self, system: DemandSystem, counts: Counts, sample: ConsumerSample | None, theta: Array, delta: Array
    ) -> None:
        self.system, self.counts, self.sample = system, counts, sample
        self.input_sizes, self.output_sizes = (len(theta),), (len(delta), 1)
        self._theta, self._delta, self._slopes = theta, delta, np.zeros((len(delta), len(theta)))
        self._taylor: Taylor | None = None

    def value(self, u: Array) -> Array:
        """Return delta and the log-likelihood."""
        if (taylor := self._solve(u)) is None:
            return np.full(sum(self.output_sizes), np.nan)
        return np.append(self._delta, taylor.values.sum())

    def jacobian_pattern(self) -> Pattern:
        """Return a dense matrix."""
        rows, columns = np.indices((sum(self.output_sizes), len(self._theta)))
        return rows.ravel(), columns.ravel()

    def jacobian(self, u: Array) -> Array:
        """Return the derivatives of delta and of the log-likelihood."""
        if (taylor := self._solve(u)) is None:
            return np.full(sum(self.output_sizes) * len(u), np.nan)
        by_theta, by_delta = taylor.gradient()
        return np.append(self._slopes, by_theta + by_delta @ self._slopes)

    def hessian_pattern(self) -> Pattern:
        """Return a dense triangle."""
        rows, columns = np.triu_indices(len(self._theta))
        return rows, columns

    def hessian(self, u: Array, weights: Array) -> Array:
        """Return the triangle's values."""
        if (taylor := self._solve(u)) is None:
            return np.full(len(self.hessian_pattern()[0]), np.nan)
        hessian, adjoint = weights[-1] * taylor.along(self._slopes)[0], taylor.solve(weights[:-1])
        if (length := np.abs(adjoint).max()) > 0:
            step = 1e-4 / length
            ahead, behind = (self._expand(u, self._delta + h * adjoint).along(self._slopes)[0] for h in (step, -step))
            hessian += (ahead - behind) / (2 * step)
        return hessian[self.hessian_pattern()]

    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return the first-order conditions in delta, and the definition of the maximum, scaled by market size."""
        delta, counts = y[:-1, 0], np.append(self.counts.inside, self.counts.outside)
        log_shares, consumers = ca.vertcat(*symbolic_log_shares(self.system, u, delta)), counts.sum()
        total = ca.dot(counts, log_shares) - self.counts.baseline
        if self.sample is not None:
            total += ConsumerLikelihood(self.sample, u.numel()).symbolic(ca.vertcat(u, delta), y)
            consumers += sum(group.counts.sum() for group in self.sample.groups)
        return ca.vertcat(ca.gradient(total, delta), y[-1] - total) / (consumers / len(self.system.products))

    def symbolic_size(self) -> int:
        """Return the number of choice probabilities, and as many again for their gradient."""
        of_sample = 0 if self.sample is None else ConsumerLikelihood(self.sample, len(self._theta)).symbolic_size()
        return 2 * (int(self.system.products @ self.system.draws.counts) + of_sample)

    def _expand(self, theta: Array, delta: Array) -> Taylor:
        counts = CountLikelihood(self.system, self.counts, theta, delta)
        taylor = counts.misfit + counts.information
        return taylor if self.sample is None else taylor + self.sample.expand(theta, delta)

    def _solve(self, theta: Array) -> Taylor | None:
        """Newton's method, started by extrapolating the last solution. A step that lowers the value is halved."""
        if self._taylor is not None and np.array_equal(theta, self._theta):
            return self._taylor
        market_of = self.system.market_of
        delta = self._delta + self._slopes @ (theta - self._theta)
        step, best, length = np.zeros(len(delta)), np.full(len(self.system.products), -np.inf), np.inf
        for _ in range(MOST_NEWTON_STEPS):
            taylor = self._expand(theta, delta + step)
            if not np.isfinite(np.fmax(best, taylor.values)).all():
                break
            if length < LAST_STEP:
                self._theta, self._delta, self._slopes = theta.copy(), delta + step, taylor.slopes()
                self._taylor = taylor
                return taylor
            better = taylor.values >= best - 1e-11 * (1 + np.abs(best))
            delta, best = delta + step * better[market_of], np.where(better, taylor.values, best)
            step = np.where(better[market_of], _ascent(taylor), step / 2)
            length = np.abs(step).max()
        return None


def _ascent(taylor: Taylor) -> Array:
    """Return Newton's step in delta, of limited length, and uphill even where a market's likelihood is not concave."""
    steps = []
    for size, gradient, hessian in zip(map(len, taylor.rows), taylor.gradients, taylor.hessians, strict=True):
        block = np.nan_to_num(hessian[:size, :size])
        scale = 1 / np.sqrt(np.abs(np.diag(block)) + 1e-12)
        curvatures, axes = np.linalg.eigh(block * scale * scale[:, None])
        step = scale * (axes @ (axes.T @ (scale * gradient[:size]) / np.maximum(np.abs(curvatures), 1e-12)))
        steps.append(step / max(1, np.abs(step).max() / LONGEST_STEP))
    return taylor.by_row(steps)
