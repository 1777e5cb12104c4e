"""The simulations of Gandhi, Lu and Shi (2013): section 6 and appendix F."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import softmax

from mpecdemand.data import Data
from mpecdemand.designs.base import Design, Sample, Seed, require_settings, seeded
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

LAGS = (0.5, 0.4)
# The larger root of the autoregression is 0.93, so this many periods forget the start to rounding error.
BURN_IN = 600


@dataclass(frozen=True, kw_only=True)
class BinaryLogit(Design):
    """Section 6: one product, whose characteristic is 1, 4 or `far`, and whose shock is twice as spread at `far`.

    The sample's `latent["epsilon"]` is the least true choice probability.

    Args:
        spread: The standard deviation of xi where the characteristic is 1 or 4.
        far: The characteristic's third value, at which most markets sell nothing.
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
    """Appendix F: weekly sales of hits and of a long tail, with characteristics and shocks that persist.

    The sample's `latent["epsilon"]` is the least true choice probability.

    Args:
        spread: The paper's xi_c, which scales the shock of a product whose characteristic is below 5.
        constant: The intercept, which the paper omits. The default is the whole number that comes closest to the
            share of positive sales in the first row of its Table 7.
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
        generator, is_hit = seeded(seed), np.arange(self.products) < self.products / 2

        def persistent(variances: Array) -> Array:
            shocks = np.sqrt(variances) * generator.standard_normal((BURN_IN + self.markets, len(variances)))
            return lfilter([1], [1, *np.negative(LAGS)], shocks, axis=0)[BURN_IN:]

        x = np.where(is_hit, 8, 4) + persistent(np.where(is_hit, 0.2, 0.4)) + persistent(np.array([0.1]))
        xi = np.where(x > 5, 0.1, self.spread) * persistent(np.full(self.products, 0.1))
        return _sample(generator, x, xi, self.constant, 1.0, self.consumers)


def _sample(generator: np.random.Generator, x: Array, xi: Array, constant: float, slope: float, size: int) -> Sample:
    """Draw logit sales, given (markets, products) characteristics and shocks."""
    delta = constant + slope * x + xi
    probabilities = softmax(np.column_stack([delta, np.zeros(len(x))]), axis=1)
    market, product = (np.indices(x.shape)[axis] for axis in (0, 1))
    columns: dict[str, Array] = {"market_ids": market, "product_ids": product, "x": x}
    columns["quantity"] = generator.multinomial(size, probabilities)[:, :-1]
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    model = Model(Data(table, quantity="quantity", size=size), linear="1 + x")
    latent = {"delta": delta.ravel(), "epsilon": float(probabilities.min())}
    return Sample(model, pd.Series({"Intercept": constant, "x": slope}), latent)
