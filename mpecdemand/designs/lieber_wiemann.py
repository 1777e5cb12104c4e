"""The simulations of Lieber and Wiemann (2025), section 5."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.data import Data
from mpecdemand.demand.integration import MonteCarlo
from mpecdemand.designs.base import Design, Sample, Seed, require_settings, seeded
from mpecdemand.errors import InputError
from mpecdemand.model.model import Model

CHARACTERISTIC_COVARIANCE = [[1.55, -0.25, 0.2], [-0.25, 1.55, 0.2], [0.2, 0.2, 1.55]]
MEANS = {"Intercept": 0.0, "w1": 1.0, "w2": 1.0, "w3": -1.0, "prices": -3.0}
SIGMAS = {"sigma[Intercept]": 0.5, "sigma[w1]": 0.5, "sigma[w2]": 0.5, "sigma[w3]": 0.5}
TERMS = "1 + w1 + w2 + w3 + prices"
DRAWS = 200


@dataclass(frozen=True, kw_only=True)
class LieberWiemann(Design):
    """Markets with so few consumers that some products sell nothing (Lieber and Wiemann 2025, section 5).

    `latent["model"]` is the same model on the true choice probabilities.

    Args:
        consumers: The number of consumers in each market.
        random: False for the logit of Table 1, or True for the random coefficients of Table 2.
        random_price: Whether the price coefficient is among the random ones, as the paper's text says.
        markets: The number of markets.
        products: The number of products in each.
        price_sigma: The standard deviation of the price coefficient, where it is random. The paper's text says 1, and
            about 0.2 gives the shares of zeros that its Table 2 prints.
    """

    consumers: int = 500
    random: bool = False
    random_price: bool = True
    markets: int = 50
    products: int = 5
    price_sigma: float = 1.0

    def __post_init__(self) -> None:
        require_settings(self)
        if self.price_sigma < 0:
            raise InputError(f"`price_sigma` is a standard deviation, so it cannot be {self.price_sigma:g}.")
        if self.price_sigma != 1 and not (self.random and self.random_price):
            raise InputError("`price_sigma` needs a random price coefficient. Pass random=True and random_price=True.")

    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""
        generator, shape = seeded(seed), (self.markets, self.products)
        w = generator.multivariate_normal(np.zeros(3), CHARACTERISTIC_COVARIANCE, shape, method="cholesky")
        xi, cost = generator.normal(size=(2, *shape))
        z = generator.uniform(size=(*shape, 6)) + 0.25 * cost[..., None]
        x = np.dstack([np.ones(shape), w, np.maximum(0.1 * xi + cost, 0.01)])

        # The estimators integrate with the same draws that made the data.
        rule = MonteCarlo(DRAWS, seed=int(generator.integers(2**31)))
        sigmas = dict(SIGMAS) if self.random else {}
        if self.random and self.random_price:
            sigmas["sigma[prices]"] = self.price_sigma
        tastes = np.pad(rule.nodes(len(sigmas))[0] * list(sigmas.values()), [(0, 0), (0, len(MEANS) - len(sigmas))])
        odds = np.exp(x @ (tastes + list(MEANS.values())).T + xi[..., None])
        odds = np.concatenate([odds, np.ones_like(odds[:, :1])], axis=1)
        probabilities = (odds / odds.sum(axis=1, keepdims=True)).mean(axis=2)

        market, product = np.indices(shape).reshape(2, -1)
        table = pd.DataFrame(
            {"market_ids": market, "product_ids": product, "firm_ids": product}
            | {"quantity": generator.multinomial(self.consumers, probabilities)[:, :-1].ravel()}
            | {name: x[..., k].ravel() for k, name in enumerate(MEANS) if k}
            | {f"demand_instruments{k}": column for k, column in enumerate(_excluded_instruments(w, z))}
        )
        random = (TERMS if self.random_price else TERMS.removesuffix(" + prices")) if self.random else None
        observed = Data(table, quantity="quantity", size=self.consumers)
        exact = Data(table.assign(shares=probabilities[:, :-1].ravel()), size=self.consumers)
        model, infeasible = (Model(data, linear=TERMS, random=random, integration=rule) for data in (observed, exact))
        return Sample(model, pd.Series(MEANS | sigmas), {"model": infeasible})


def _excluded_instruments(w: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Footnote 7's polynomials. With the constant and w itself, they make 42."""
    products = [z.prod(axis=2), w.prod(axis=2), z * w[..., :1], z * w[..., 1:2]]
    columns = np.dstack([z, z**2, z**3, w**2, w**3, *products])
    return columns.reshape(-1, columns.shape[2]).T
