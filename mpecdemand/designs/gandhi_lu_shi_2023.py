"""The simulations of Gandhi, Lu and Shi (2023), section 8, and scanner data of the shape of their application."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from mpecdemand.data import Data
from mpecdemand.designs.base import Design, Sample, Seed, long_table, require_settings, seeded
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

BETA, SIGMA = 1.0, 0.5
HERMITE = "I(x**2 - 1) + I(x**3 - 3 * x)"


@dataclass(frozen=True, kw_only=True)
class ManyZeros(Design):
    """Sales with 9% to 52% zeros (Gandhi, Lu and Shi 2023, section 8.1).

    There is one characteristic, with a random coefficient. It is higher on average for products with higher numbers.
    The sample's `latent` holds the true `delta` and `probabilities`.

    Args:
        intercept: The paper's designs I to IV have -9, -10, -12 and -13, for 9% to 52% zeros.
        markets: The number of markets.
        products: The number of products in each.
        consumers: The number of consumers in each.
        draws: The number of consumer types in each market. They are the model's agents too.
        nodes: A Gauss rule of this size stands in for a market's draws, which saves time. None keeps them all.
    """

    intercept: float = -9.0
    markets: int = 25
    products: int = 50
    consumers: int = 10_000
    draws: int = 1000
    nodes: int | None = 16

    def __post_init__(self) -> None:
        require_settings(self)

    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""
        generator, shape = seeded(seed), (self.markets, self.products)
        x = np.arange(1, self.products + 1) / 10 + generator.standard_normal(shape)
        return _sample(self, generator, x, 0.1 * generator.standard_normal(shape), instruments=HERMITE)


@dataclass(frozen=True, kw_only=True)
class ExtremeZeros(ManyZeros):
    """Sales with 85% to 95% zeros (Gandhi, Lu and Shi 2023, section 8.2).

    99% of the rows have a characteristic of 1 and a widely spread shock, and the rest have 12 or 15. The model holds
    sigma at its true value. The other arguments are those of `ManyZeros`.

    Args:
        intercept: The paper's designs I to III have -13, -14 and -15, for 85% to 95% zeros.
    """

    intercept: float = -13.0
    markets: int = 100
    nodes: int | None = 32

    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""
        generator, shape = seeded(seed), (self.markets, self.products)
        x = generator.choice([1.0, 12.0, 15.0], shape, p=[0.99, 0.005, 0.005])
        xi = np.where(x == 1, 2, 0.1) * generator.standard_normal(shape)
        return _sample(self, generator, x, xi, instruments="I(x**2 - 1)", fixed={"sigma[x]": SIGMA})


@dataclass(frozen=True, kw_only=True)
class Scanner(Design):
    """Logit sales of a few best sellers and a long tail, with product effects and an endogenous price.

    The design is this package's own, and `cost` is its instrument. With 8,000 markets of 120 products it has the size
    of the application in Gandhi, Lu and Shi (2023). `latent` holds the true `delta` and `probabilities`.

    Args:
        markets: The number of markets.
        products: The number of products in each.
        consumers: The number of consumers in each.
        price_coefficient: The true coefficient on the price.
    """

    markets: int = 200
    products: int = 20
    consumers: int = 2000
    price_coefficient: float = -2.0

    def __post_init__(self) -> None:
        require_settings(self)

    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""
        generator, shape = seeded(seed), (self.markets, self.products)
        cost, xi = generator.uniform(0.5, 1.5, shape), 0.5 * generator.standard_normal(shape)
        prices = 0.5 + cost + 0.2 * xi
        # At the mean price, the best seller has odds of 1 to 10, and each other's fall with the square of its rank.
        effects = np.log(0.1 / np.arange(1, self.products + 1) ** 2)
        delta = effects + self.price_coefficient * (prices - 1.5) + xi
        probabilities = softmax(np.column_stack([delta, np.zeros(self.markets)]), axis=1)
        data = _sales(generator, probabilities, self.consumers, None, prices=prices, cost=cost)
        model = Model(data, linear="0 + prices", absorb="product_ids", instruments="cost")
        latent = {"delta": delta.ravel(), "probabilities": probabilities[:, :-1].ravel()}
        return Sample(model, pd.Series({"prices": self.price_coefficient}), latent)


def _sample(
    design: ManyZeros,
    generator: np.random.Generator,
    x: Array,
    xi: Array,
    instruments: str,
    fixed: dict[str, float] | None = None,
) -> Sample:
    """Draw sales from equation 40, given (markets, products) characteristics and shocks."""
    nodes = generator.standard_normal((design.markets, design.draws))
    weights = np.full(nodes.shape, 1 / design.draws)
    if design.nodes is not None and design.nodes < design.draws:
        rules = [_gauss_rule(draws, design.nodes) for draws in nodes]
        nodes, weights = map(np.array, zip(*rules, strict=True))
    delta = design.intercept + BETA * x + xi
    utilities = np.pad(delta[..., None] + SIGMA * x[..., None] * nodes[:, None], [(0, 0), (0, 1), (0, 0)])
    probabilities = (softmax(utilities, axis=1) @ weights[..., None])[..., 0]
    agents = long_table(nodes0=nodes, weights=weights).drop(columns="product_ids")
    data = _sales(generator, probabilities, design.consumers, agents, x=x)
    model = Model(data, linear="1 + x", random="0 + x", endogenous="", instruments=instruments, fixed=fixed)
    truth = pd.Series({"Intercept": design.intercept, "x": BETA, "sigma[x]": SIGMA})
    return Sample(model, truth, {"delta": delta.ravel(), "probabilities": probabilities[:, :-1].ravel()})


def _gauss_rule(draws: Array, size: int) -> tuple[Array, Array]:
    """Return the nodes and weights that share the first 2 size - 1 moments of the draws (Golub and Welsch)."""
    # Orthonormal polynomials in the draws, in which multiplying by the draw is the Jacobi matrix.
    basis = np.full((size, len(draws)), len(draws) ** -0.5)
    for degree in range(1, size):
        new = draws * basis[degree - 1]
        # Remove the last two polynomials, as the recurrence does, and then all of them, against rounding error.
        for earlier in basis[max(degree - 2, 0) : degree], basis[:degree]:
            new -= earlier @ new @ earlier
        basis[degree] = new / np.sqrt(new @ new)
    nodes, vectors = np.linalg.eigh(basis * draws @ basis.T)
    return nodes, vectors[0] ** 2


def _sales(
    generator: np.random.Generator, probabilities: Array, consumers: int, agents: pd.DataFrame | None, **columns: Array
) -> Data:
    quantity = generator.multinomial(consumers, probabilities)[:, :-1]
    return Data(long_table(quantity=quantity, **columns), quantity="quantity", size=consumers, agents=agents)
