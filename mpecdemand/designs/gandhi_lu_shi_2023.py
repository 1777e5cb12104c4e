"""The simulations of Gandhi, Lu and Shi (2023), section 8, and scanner data of the shape of their application."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from mpecdemand.arrays import Array
from mpecdemand.data import Data
from mpecdemand.designs.base import Design, Sample, Seed
from mpecdemand.model.integration import Integration, MonteCarlo
from mpecdemand.model.model import Model

BETA, SIGMA = 1.0, 0.5
HERMITE = "I(x**2 - 1) + I(x**3 - 3 * x)"


@dataclass(frozen=True)
class Condensed(Integration):
    """The Gauss rule of a one-dimensional `rule`: `n` nodes that share its first 2 n - 1 moments (Golub and Welsch)."""

    rule: Integration
    n: int

    def size(self, dimensions: int) -> int:
        """Return the number of nodes, without building them."""
        return self.n

    def _build(self, dimensions: int) -> tuple[Array, Array]:
        nodes, weights = self.rule.nodes(dimensions)
        v = nodes.reshape(len(weights))
        # An orthonormal basis of the polynomials, in which multiplying by the node is the Jacobi matrix.
        polynomials = np.polynomial.chebyshev.chebvander(v / np.abs(v).max(), self.n - 1)
        basis = np.linalg.qr(np.sqrt(weights)[:, None] * polynomials)[0]
        points, vectors = np.linalg.eigh(basis.T @ (v[:, None] * basis))
        return points[:, None], vectors[0] ** 2


@dataclass(frozen=True, kw_only=True)
class ManyZeros(Design):
    """Section 8.1: one characteristic with a random coefficient, whose mean rises with the product's number.

    The sample's `latent` holds the true `delta` and `probabilities`.

    Args:
        intercept: The paper's designs I to IV have -9, -10, -12 and -13, for 9% to 52% zeros.
        draws: The number of consumer types. They are drawn anew for each sample, and serve its model too.
        nodes: So many Gauss nodes stand in for the draws, and give their shares to about five digits. None keeps all.
    """

    intercept: float = -9.0
    markets: int = 25
    products: int = 50
    consumers: int = 10_000
    draws: int = 1000
    nodes: int | None = 24

    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""
        generator, shape = np.random.default_rng(seed), (self.markets, self.products)
        x = np.arange(1, self.products + 1) / 10 + generator.standard_normal(shape)
        return _sample(self, generator, x, 0.1 * generator.standard_normal(shape), instruments=HERMITE)


@dataclass(frozen=True, kw_only=True)
class ExtremeZeros(ManyZeros):
    """Section 8.2: 99% of the rows have a characteristic of 1 and a wide shock, and the rest have 12 or 15.

    The model holds sigma at its true value.

    Args:
        intercept: The paper's designs I to III have -13, -14 and -15, for 85% to 95% zeros.
    """

    intercept: float = -13.0
    markets: int = 100

    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""
        generator, shape = np.random.default_rng(seed), (self.markets, self.products)
        x = generator.choice([1.0, 12.0, 15.0], shape, p=[0.99, 0.005, 0.005])
        xi = np.where(x == 1, 2, 0.1) * generator.standard_normal(shape)
        return _sample(self, generator, x, xi, instruments="I(x**2 - 1)", fixed={"sigma[x]": SIGMA})


@dataclass(frozen=True, kw_only=True)
class Scanner(Design):
    """Logit sales of a few hits and a long tail, with product effects, an endogenous price and a cost instrument.

    The design is this package's own. With 8,000 markets of 120 products it has the size of the paper's application.
    """

    markets: int = 200
    products: int = 20
    consumers: int = 2000
    price_coefficient: float = -2.0

    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""
        generator, shape = np.random.default_rng(seed), (self.markets, self.products)
        cost, xi = generator.uniform(0.5, 1.5, shape), 0.5 * generator.standard_normal(shape)
        prices = 0.5 + cost + 0.2 * xi
        # At the mean price, the best seller has odds of 1 to 10, and each other's fall with the square of its rank.
        effects = np.log(0.1 / np.arange(1, self.products + 1) ** 2)
        delta = effects + self.price_coefficient * (prices - 1.5) + xi
        probabilities = softmax(np.column_stack([delta, np.zeros(self.markets)]), axis=1)
        data = _sales(generator, probabilities, self.consumers, prices=prices, cost=cost)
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
    rule: Integration = MonteCarlo(design.draws, seed=int(generator.integers(2**32)))
    rule = rule if design.nodes is None or design.nodes >= design.draws else Condensed(rule, design.nodes)
    (nodes, weights), delta = rule.nodes(1), design.intercept + BETA * x + xi
    utilities = np.pad(delta[..., None] + SIGMA * x[..., None] * nodes[:, 0], [(0, 0), (0, 1), (0, 0)])
    probabilities = softmax(utilities, axis=1) @ weights
    data = _sales(generator, probabilities, design.consumers, x=x)
    model = Model(
        data, linear="1 + x", random="0 + x", endogenous="", instruments=instruments, integration=rule, fixed=fixed
    )
    truth = pd.Series({"Intercept": design.intercept, "x": BETA, "sigma[x]": SIGMA})
    return Sample(model, truth, {"delta": delta.ravel(), "probabilities": probabilities[:, :-1].ravel()})


def _sales(generator: np.random.Generator, probabilities: Array, consumers: int, **columns: Array) -> Data:
    quantity = generator.multinomial(consumers, probabilities)[:, :-1]
    market, product = np.indices(quantity.shape)
    columns = {"market_ids": market, "product_ids": product, "quantity": quantity, **columns}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return Data(table, quantity="quantity", size=consumers)
