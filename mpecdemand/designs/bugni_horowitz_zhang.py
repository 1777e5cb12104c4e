"""Markets whose outside share is high, after section 2.4 of Bugni, Horowitz and Zhang (2026).

It has that section's features: a random coefficient on an endogenous price, a cost shifter for each product, and a
benchmark outside share. The numbers are our own.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.data import Data
from mpecdemand.demand.integration import Quadrature
from mpecdemand.designs.base import Design, Sample, Seed, require_settings, seeded
from mpecdemand.errors import InputError
from mpecdemand.model.model import Model

INTERCEPT, PRICE = -0.5, -2.0
SHOCK_SD = 0.3
LARGEST_SIGMA = 1.5
RULE = Quadrature(9)


@dataclass(frozen=True, kw_only=True)
class BugniHorowitzZhang(Design):
    """Markets of unknown size, for `UnknownMarketSize`. The column `benchmark` is a guess at the outside share.

    Utility is -0.5 + (-2 + sigma nu) p + xi, with xi ~ N(0, 0.3^2). The price is 1 + strength cost + xi / 2 + u, where
    cost is uniform on (0, 1) and u on (0, 0.5). The model bounds sigma by 1.5. `latent["outside"]` has the true outside
    shares, and `latent["model"]` is the same model with them.

    Args:
        markets: The number of markets.
        products: The number of products in each.
        sigma: The standard deviation of the price coefficient. With zero, the model is the logit.
        strength: The effect of the instrument on the price.
        error: The benchmark is off by up to this much, in the direction of the market's mean cost. An error that is
            related to the instrument biases an estimator that trusts it.
    """

    markets: int = 300
    products: int = 3
    sigma: float = 0.5
    strength: float = 2.0
    error: float = 0.0

    def __post_init__(self) -> None:
        require_settings(self)
        if not 0 <= self.sigma <= LARGEST_SIGMA:
            raise InputError(f"`sigma` must be from 0 to {LARGEST_SIGMA}, not {self.sigma!r}.")

    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""
        generator, shape = seeded(seed), (self.markets, self.products)
        cost, other = generator.uniform(size=(2, *shape))
        xi = SHOCK_SD * generator.normal(size=shape)
        prices = 1 + self.strength * cost + xi / 2 + other / 2
        nodes, weights = RULE.nodes(1)
        odds = np.exp((INTERCEPT + xi)[..., None] + prices[..., None] * (PRICE + self.sigma * nodes[:, 0]))
        shares = (odds / (1 + odds.sum(axis=1, keepdims=True))) @ weights
        outside = 1 - shares.sum(axis=1)
        benchmark = np.clip(outside + self.error * np.sign(0.5 - cost.mean(axis=1)), 0, 1)
        sizes = generator.uniform(5e4, 1.5e5, self.markets)

        market, product = np.indices(shape).reshape(2, -1)
        table = pd.DataFrame({"market_ids": market, "product_ids": product, "firm_ids": product}).assign(
            quantity=(shares * sizes[:, None]).ravel(),
            prices=prices.ravel(),
            cost=cost.ravel(),
            rival_cost=(cost.sum(axis=1, keepdims=True) - cost).ravel(),
            benchmark=benchmark[market],
        )
        terms: dict = {"linear": "1 + prices", "instruments": "cost + rival_cost" if self.products > 1 else "cost"}
        truth = {"Intercept": INTERCEPT, "prices": PRICE}
        if self.sigma:
            terms |= {"random": "0 + prices", "integration": RULE, "bounds": {"sigma[prices]": (0, LARGEST_SIGMA)}}
            truth["sigma[prices]"] = self.sigma
        known = Data(table.assign(size=sizes[market]), quantity="quantity", size="size")
        latent = {"outside": outside, "xi": xi.ravel(), "model": Model(known, **terms)}
        return Sample(Model(Data(table, quantity="quantity"), **terms), pd.Series(truth), latent)
