"""The atom of a likelihood's score, for estimators that treat the score as a set of moments."""

import casadi as ca
import numpy as np

from mpecdemand.algebra.atom import Atom, Pattern
from mpecdemand.demand.arrow import ArrowHessian, market_inputs
from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.consumers import ConsumerSample
from mpecdemand.demand.likelihood_atoms import ConsumerLikelihood
from mpecdemand.demand.nested import choices
from mpecdemand.demand.symbolic import symbolic_log_shares
from mpecdemand.demand.system import DemandSystem
from mpecdemand.runtime.arrays import Array, stacked

# The largest change in utility in a central difference. Its errors of truncation and rounding are then about 1e-10.
STEP = 1e-5


class Score(Atom):
    """(theta, delta, e, e0) -> the gradient in (theta, delta) of the sample's log-likelihood + e' log s + e0' log s0.

    With e and e0 the counts of the other consumers less their expected counts, that is the score of all consumers. Its
    Hessian holds the likelihood's third derivatives in one direction: a central difference of the Jacobian gives them.
    `scale` is the change in each entry of theta that moves utility by about one.
    """

    name = "score"

    def __init__(self, system: DemandSystem, sample: ConsumerSample, scale: Array) -> None:
        self.system, self.sample, self.parameters = system, sample, len(scale)
        rows = len(system.market_of)
        self.input_sizes, self.output_sizes = (len(scale), rows, rows, len(system.products)), (len(scale) + rows,)
        self._scale = np.append(scale, np.ones(rows))
        self._arrow = ArrowHessian([chunk.rows for chunk in system.chunks], self.parameters)
        self._last: tuple[Array, tuple[Array, Array, Array]] | None = None

        # The Jacobian lists the arrow, the mirror image of what is off its diagonal, and then the entries in e.
        down, across = self._arrow.pattern()
        self._mirrored = down != across
        blocks = [np.broadcast_arrays(self._inputs(c)[:, None], self._goods(c)[:, :, None]) for c in system.chunks]
        outputs, residuals = (stacked([block[side] for block in blocks]) for side in (0, 1))
        self._triangle = np.append(down, outputs), np.append(across, residuals)

    def value(self, u: Array) -> Array:
        """Return the score."""
        return self._at(u)[0]

    def jacobian_pattern(self) -> Pattern:
        """Return a whole arrow in (theta, delta), and a dense block for each market's residuals."""
        (rows, columns), (down, across) = self._triangle, self._arrow.pattern()
        return np.append(rows, across[self._mirrored]), np.append(columns, down[self._mirrored])

    def jacobian(self, u: Array) -> Array:
        """Return their values."""
        _, arrow, by_residuals = self._at(u)
        return np.concatenate([arrow, by_residuals, arrow[self._mirrored]])

    def hessian_pattern(self) -> Pattern:
        """Return half of the arrow, and the same blocks."""
        return self._triangle

    def hessian(self, u: Array, weights: Array) -> Array:
        """Return their values. Derivatives commute, so these are the Jacobian's slopes in the direction `weights`."""
        if not (length := np.abs(weights / self._scale).max()) > 0:
            return np.zeros(len(self._triangle[0]))
        step, direction = STEP / length, np.pad(weights, (0, len(u) - len(weights)))
        ahead, behind = (np.concatenate(self._evaluate(u + h * direction)[1:]) for h in (step, -step))
        return (ahead - behind) / (2 * step)

    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return the gradient, by CasADi's own differentiation."""
        psi, e = ca.SX.sym("psi", len(self._scale)), ca.SX.sym("e", u.numel() - len(self._scale))
        log_shares = symbolic_log_shares(self.system, psi[: self.parameters, 0], psi[self.parameters :, 0])
        total = ConsumerLikelihood(self.sample, self.parameters).symbolic(psi, y) + ca.dot(e, ca.vertcat(*log_shares))
        return ca.Function("score", [ca.vertcat(psi, e)], [ca.gradient(total, psi)])(u)

    def symbolic_size(self) -> int:
        """Return the number of choice probabilities, and as many again for their gradient."""
        of_sample = ConsumerLikelihood(self.sample, self.parameters).symbolic_size()
        return 2 * (int(self.system.products @ self.system.draws.counts) + of_sample)

    def _inputs(self, chunk: Chunk) -> Array:
        return market_inputs(chunk.rows, self.parameters)

    def _goods(self, chunk: Chunk) -> Array:
        """The positions in u of each market's residuals."""
        return len(self._scale) + np.column_stack([chunk.rows, len(self.system.market_of) + chunk.markets])

    def _at(self, u: Array) -> tuple[Array, Array, Array]:
        if self._last is None or not np.array_equal(u, self._last[0]):
            self._last = u.copy(), self._evaluate(u)
        return self._last[1]

    def _evaluate(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the score, half of its derivatives in (theta, delta), and those in the residuals."""
        theta, delta = np.split(u[: len(self._scale)], [self.parameters])
        of_sample = self.sample.expand(theta, delta)

        def visit(chunk: Chunk) -> tuple[Array, ...]:
            point, e = choices(chunk, theta, delta[chunk.rows]), u[self._goods(chunk)]
            hessians = point.hessian(e) + np.stack([of_sample.hessians[market] for market in chunk.markets])
            return (e[:, None] @ point.jacobian)[:, 0], point.jacobian, *self._arrow.split(hessians)

        gradients, jacobians, in_delta, in_theta = zip(*self.system.map(visit), strict=True)
        places = stacked([self._inputs(chunk) for chunk in self.system.chunks])
        score = np.concatenate(of_sample.gradient()) + np.bincount(places, stacked(list(gradients)))
        return score, self._arrow.values(in_delta, in_theta), stacked(list(jacobians))
