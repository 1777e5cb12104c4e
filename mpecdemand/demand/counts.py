"""The log-likelihood of market counts: the sum over goods of count times log share."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.data.sales import Shares
from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.nested import choices
from mpecdemand.demand.system import DemandSystem
from mpecdemand.demand.taylor import Taylor, market_rows
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Counts:
    """How many consumers chose each row and each market's outside good, and how many there are in each market.

    The log-likelihood is measured from its value at the positive `shares`. In a market of millions, the differences
    that matter would otherwise be lost to rounding.
    """

    inside: Array
    outside: Array
    sizes: Array
    shares: Shares

    @property
    def baseline(self) -> float:
        """The log-likelihood at `shares`."""
        return float(self.inside @ np.log(self.shares.inside) + self.outside @ np.log(self.shares.outside))


class CountLikelihood:
    """The counts at one (theta, delta). The lists have one entry for each market, with the outside good last.

    Since shares sum to one, the derivatives are the sum of two parts: `misfit`, those of the log shares weighted by the
    residuals, and `information`, minus the Fisher information. The residuals are the counts less the expected counts,
    unless `residuals` gives them for the rows and the outside goods.
    """

    def __init__(
        self,
        system: DemandSystem,
        counts: Counts,
        theta: Array,
        delta: Array,
        residuals: tuple[Array, Array] | None = None,
        curvature: bool = True,
    ) -> None:
        def visit(chunk: Chunk) -> dict[int, tuple[Array, ...]]:
            def goods(inside: Array, outside: Array) -> Array:
                return np.column_stack([inside[chunk.rows], outside[chunk.markets]])

            point = choices(chunk, theta, delta[chunk.rows])
            n, S = goods(counts.inside, counts.outside), goods(counts.shares.inside, counts.shares.outside)
            m, gap, J = counts.sizes[chunk.markets, None] * S, point.log_shares - np.log(S), point.jacobian
            expected = m * np.exp(gap)
            residual = n - expected if residuals is None else goods(*residuals)
            fisher = J.mT @ (expected[..., None] * J)
            hessian = point.hessian(residual) if curvature else np.zeros_like(fisher)
            parts = np.sum(n * gap - m * np.expm1(gap), axis=1), expected, residual, J, -fisher, hessian
            return dict(zip(chunk.markets, zip(*parts, strict=True), strict=True))

        found = {market: parts for answer in system.map(visit) for market, parts in answer.items()}
        columns = map(list, zip(*(found[market] for market in range(len(found))), strict=True))
        values, self.expected, self.residuals, self.jacobians, fishers, hessians = columns
        gradients = [residual @ J for residual, J in zip(self.residuals, self.jacobians, strict=True)]
        self.misfit = Taylor(market_rows(system), np.array(values), gradients, hessians)
        self.information = Taylor(self.misfit.rows, np.zeros(len(values)), [0 * g for g in gradients], fishers)

    def score_changes(self, other: "CountLikelihood") -> tuple[Taylor, Taylor]:
        """Return how `other` draws change the gradient, to first order: through the slopes, and through the shares.

        The exact difference has a second-order term that grows with the market's size, and that delta would absorb.
        """
        rows, values, markets = self.misfit.rows, np.zeros(len(self.jacobians)), range(len(self.jacobians))
        slopes = [self.residuals[t] @ (other.jacobians[t] - self.jacobians[t]) for t in markets]
        shares = [(self.expected[t] - other.expected[t]) @ self.jacobians[t] for t in markets]
        return Taylor(rows, values, slopes, []), Taylor(rows, values, shares, [])
