"""The simulations of Gandhi, Lu and Shi (2013): section 6 and appendix F."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import softmax

from mpecdemand.data import Data
from mpecdemand.designs.base import Design, Sample, Seed, long_table, require_settings, seeded
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

LAGS = (0.5, 0.4)
# The larger root of the autoregression is 0.93, so after this many periods the start has no effect.
BURN_IN = 600


@dataclass(frozen=True, kw_only=True)
class BinaryLogit(Design):
    """A binary logit in which many markets sell nothing (Gandhi, Lu and Shi 2013, section 6).

    The one product's characteristic is 1, 4 or `far`, and its shock has twice the standard deviation at `far`.
    The sample's `latent["epsilon"]` is the least true choice probability.

    Args:
        spread: The standard deviation of xi where the characteristic is 1 or 4.
        far: The characteristic's third value, at which most markets sell nothing.
        markets: The number of markets.
        consumers: The number of consumers in each.
    """

    spread: float = 0.5
    far: float = 9.5
    markets: int = 5000
    consumers: int = 10_000

    def __post_init__(self) -> None:
        require_settings(self)

    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""
        generator = seeded(seed)
        x = generator.choice([1, 4, self.far], (self.markets, 1), p=[0.3, 0.5, 0.2])
        xi = self.spread * np.where(x > 4, 2, 1) * generator.standard_normal(x.shape)
        return _sample(generator, x, xi, -1.0, -1.0, self.consumers)


@dataclass(frozen=True, kw_only=True)
class LongTail(Design):
    """Weekly sales of best sellers and a long tail, with persistent shocks (Gandhi, Lu and Shi 2013, appendix F).

    The sample's `latent["epsilon"]` is the least true choice probability.

    Args:
        spread: The paper's xi_c, which scales the shock of a product whose characteristic is below 5.
        constant: The intercept, which the paper omits. The default is the whole number that comes closest to the
            share of positive sales in the first row of its Table 7.
        markets: The number of markets.
        products: The number of products in each.
        consumers: The number of consumers in each.
    """

    spread: float = 4.0
    constant: float = -13.0
    markets: int = 100
    products: int = 50
    consumers: int = 15_000

    def __post_init__(self) -> None:
        require_settings(self)

    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""
        generator, sells_well = seeded(seed), np.arange(self.products) < self.products / 2

        def persistent(variances: Array) -> Array:
            shocks = np.sqrt(variances) * generator.standard_normal((BURN_IN + self.markets, len(variances)))
            return lfilter([1], [1, *np.negative(LAGS)], shocks, axis=0)[BURN_IN:]

        x = np.where(sells_well, 8, 4) + persistent(np.where(sells_well, 0.2, 0.4)) + persistent(np.array([0.1]))
        xi = np.where(x > 5, 0.1, self.spread) * persistent(np.full(self.products, 0.1))
        return _sample(generator, x, xi, self.constant, 1.0, self.consumers)


def _sample(generator: np.random.Generator, x: Array, xi: Array, constant: float, slope: float, size: int) -> Sample:
    """Draw logit sales, given (markets, products) characteristics and shocks."""
    delta = constant + slope * x + xi
    probabilities = softmax(np.column_stack([delta, np.zeros(len(x))]), axis=1)
    table = long_table(x=x, quantity=generator.multinomial(size, probabilities)[:, :-1])
    model = Model(Data(table, quantity="quantity", size=size), linear="1 + x")
    latent = {"delta": delta.ravel(), "epsilon": float(probabilities.min())}
    return Sample(model, pd.Series({"Intercept": constant, "x": slope}), latent)
