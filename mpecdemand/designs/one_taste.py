"""A small market with one random coefficient and an endogenous price, for checking the coverage of confidence sets."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from mpecdemand.data import Data
from mpecdemand.demand.integration import Quadrature
from mpecdemand.designs.base import Design, Sample, Seed, require_settings, seeded
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

TRUTH = {"Intercept": 0.0, "x": 1.0, "prices": -1.5, "sigma[x]": 1.0}
RULE = Quadrature(7)


@dataclass(frozen=True, kw_only=True)
class OneTaste(Design):
    """Utility is (1 + nu) x - 1.5 price + xi + epsilon, with price = 2 + (cost + xi) / 2 and xi of spread 0.5.

    x, cost and nu are standard normal. The excluded instruments are the cost, the square of x, and `rivals`, the
    mean squared distance in x to the market's products.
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
        market, product = (np.indices(x.shape)[axis] for axis in (0, 1))
        columns: dict[str, Array] = {
            "market_ids": market,
            "product_ids": product,
            "x": x,
            "prices": prices,
            "cost": cost,
        }
        columns["rivals"] = np.mean((x[:, :, None] - x[:, None]) ** 2, axis=2)
        columns["quantity"] = generator.multinomial(self.consumers, probabilities)[:, :-1]
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        data, instruments = Data(table, quantity="quantity", size=self.consumers), "cost + I(x**2) + rivals"
        model = Model(data, linear="1 + x + prices", random="0 + x", instruments=instruments, integration=RULE)
        return Sample(model, pd.Series(TRUTH))
