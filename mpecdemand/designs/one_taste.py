"""A small market with one random coefficient and an endogenous price, for checking the coverage of confidence sets."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from mpecdemand.data import Data
from mpecdemand.demand.integration import Quadrature
from mpecdemand.designs.base import Design, Sample, Seed, long_table, require_settings, seeded
from mpecdemand.model.model import Model

TRUTH = {"Intercept": 0.0, "x": 1.0, "prices": -1.5, "sigma[x]": 1.0}
RULE = Quadrature(7)


@dataclass(frozen=True, kw_only=True)
class OneTaste(Design):
    """Small markets with one random coefficient and an endogenous price, for a first trial of an estimator.

    Utility is (1 + nu) x - 1.5 price + xi + epsilon, with price = 2 + (cost + xi) / 2. x, cost and nu are standard
    normal, and xi has a standard deviation of 0.5. The excluded instruments are the cost, the square of x, and
    `rivals`, the mean squared distance in x to the market's products.

    Args:
        markets: The number of markets.
        products: The number of products in each.
        consumers: The number of consumers in each.
    """

    markets: int = 100
    products: int = 4
    consumers: int = 5000

    def __post_init__(self) -> None:
        require_settings(self)

    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""
        generator = seeded(seed)
        x, cost, shock = generator.standard_normal((3, self.markets, self.products))
        prices, (nodes, weights) = 2 + (cost + shock / 2) / 2, RULE.nodes(1)
        delta = TRUTH["Intercept"] + TRUTH["x"] * x + TRUTH["prices"] * prices + shock / 2
        utilities = delta[..., None] + TRUTH["sigma[x]"] * x[..., None] * nodes[:, 0]
        probabilities = softmax(np.pad(utilities, ((0, 0), (0, 1), (0, 0))), axis=1) @ weights
        rivals = np.mean((x[:, :, None] - x[:, None]) ** 2, axis=2)
        quantity = generator.multinomial(self.consumers, probabilities)[:, :-1]
        table = long_table(x=x, prices=prices, cost=cost, rivals=rivals, quantity=quantity)
        data, instruments = Data(table, quantity="quantity", size=self.consumers), "cost + I(x**2) + rivals"
        model = Model(data, linear="1 + x + prices", random="0 + x", instruments=instruments, integration=RULE)
        return Sample(model, pd.Series(TRUTH))
