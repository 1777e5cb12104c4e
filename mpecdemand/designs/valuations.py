"""Markets that differ only in their prices, for the nonparametric bounds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from mpecdemand.data import Data
from mpecdemand.designs.base import Design, Sample, Seed, long_table, require_settings, seeded
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

# Two equally common types of consumer, who disagree about which products are good.
TYPES = np.array([[2.5, 0.5], [1.0, 2.0]])


@dataclass(frozen=True, kw_only=True)
class CommonValuations(Design):
    """Markets that differ only in their prices, for `nonparametric_bounds`.

    A consumer's valuations are the means of one of two types, plus extreme-value noise. Prices are uniform on
    [0.5, 3.5]. No parametric model is true here, so the sample's `truth` is empty: use `shares` and the model's `data`.

    Args:
        markets: The number of markets.
        products: The number of products in each.
        consumers: The number of consumers in each.
    """

    markets: int = 20
    products: int = 2
    consumers: int = 500

    def __post_init__(self) -> None:
        require_settings(self)

    def shares(self, prices: Array) -> Array:
        """Return the true choice probabilities at price vectors in the last axis, with the outside good's last."""
        utilities = TYPES[:, np.arange(self.products) % 2] - np.asarray(prices, float)[..., None, :]
        return softmax(np.concatenate([utilities, np.zeros_like(utilities[..., :1])], axis=-1), axis=-1).mean(axis=-2)

    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""
        generator = seeded(seed)
        prices = generator.uniform(0.5, 3.5, (self.markets, self.products))
        quantity = generator.multinomial(self.consumers, self.shares(prices))[:, :-1]
        data = Data(long_table(prices=prices, quantity=quantity), quantity="quantity", size=self.consumers)
        return Sample(Model(data, linear="1 + prices", endogenous=""), pd.Series(dtype=float))
