"""Bands that hold every choice probability at once, with probability 1 - alpha (proposition 1)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainccinv, betaincinv

from mpecdemand.data import Data
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Bands:
    """The least and the greatest choice probability of each row. Zero and one mean that there is no bound."""

    lower: Array
    upper: Array

    @property
    def logs(self) -> tuple[Array, Array]:
        """The bounds on the log shares, infinite where there is none."""
        with np.errstate(divide="ignore"):
            return np.log(self.lower), np.where(self.upper < 1, np.log(self.upper), np.inf)


def share_bands(data: Data, bounds: str, alpha: float) -> Bands:
    """Return "binomial" or "hoeffding" bands. Markets are independent, and a market's products share its error."""
    n = data.sizes("EZMPEC")[data.market_of]
    tail = -np.expm1(np.log1p(-alpha) / len(data.markets)) / data.product_counts[data.market_of] / 2
    if bounds == "hoeffding":
        shares, radius = data.shares("EZMPEC").inside, np.sqrt(-np.log(tail) / (2 * n))
        return Bands(np.maximum(shares - radius, 0), np.minimum(shares + radius, 1))
    # The paper's binomial quantiles, solved for the probability, are the Clopper-Pearson interval.
    k, n = data.counts("EZMPEC", "Give units sold as `quantity`, or pass bounds='hoeffding'."), np.round(n)
    lower = np.where(k > 0, betaincinv(np.maximum(k, 1), n - k + 1, tail), 0)
    return Bands(lower, np.where(k < n, betainccinv(k + 1, np.maximum(n - k, 1), tail), 1))
