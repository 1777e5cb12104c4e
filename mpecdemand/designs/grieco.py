"""The design of Grieco, Murry, Pinkse and Sagl (2025, appendix H), and their measure of error in diversion."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

from mpecdemand.data import Data
from mpecdemand.designs.base import Design, Sample, Seed, require_settings, seeded
from mpecdemand.errors import InputError, require_count, require_type, warn
from mpecdemand.model.model import Model
from mpecdemand.results.result import Result
from mpecdemand.runtime.arrays import Array, ranks_within

BETA = {"Intercept": -6.0, "x1": 1.0, "x2": 1.0}
SIGMAS, PIS = ["sigma[x1]", "sigma[x2]"], ["pi[x1:z1]", "pi[x2:z2]"]
MOST_REDRAWS = 1_000
# Up to this, the grid of `_population` gives probabilities within about 1e-6.
WIDEST_SPREAD = 20


@dataclass(frozen=True, kw_only=True)
class Grieco(Design):
    """Sales and a random sample of consumers (Grieco, Murry, Pinkse and Sagl 2025, appendix H).

    Markets have 10 to 28 products, and the defaults are the paper's baseline. Utility is
    -6 + x1 + x2 + xi + sum_k (pi z_k + sigma nu_k) x_k + epsilon, and x1 is endogenous. `latent` holds the true
    `delta`, `xi` and `probabilities` of each row.

    Args:
        markets: The number of markets.
        consumers: Sampled consumers in each market, or 0 for no sample.
        population: All consumers in each market.
        pi: The coefficient on each demographic.
        sigma: The standard deviation of each random coefficient.
        strength: How much of x1 the instrument b1 drives, from 0 to 1 (the paper's a).
        noise: How much of the rest of x1 is noise rather than xi, from 0 to 1 (the paper's c).
        draws: Quasi-random agents in each market, for the analyst's integrals.
        keep_zeros: Keep a market in which some product has no sales. The paper draws again.
    """

    markets: int = 50
    consumers: int = 1_000
    population: int = 100_000
    pi: float = 1.0
    sigma: float = 1.0
    strength: float = 0.5
    noise: float = 0.5
    draws: int = 10_000
    keep_zeros: bool = False

    def __post_init__(self) -> None:
        require_settings(self, markets=2, consumers=0)
        require_count("consumers", self.consumers, least=0)
        require_count("population", self.population, least=max(self.consumers, 1))
        if not (0 <= self.strength <= 1 and 0 <= self.noise <= 1):
            raise InputError(f"`strength` and `noise` lie between 0 and 1, not {self.strength} and {self.noise}.")

    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""
        generator = seeded(seed)
        sizes = 10 + 2 * (np.arange(self.markets) % 10)
        goods, people = zip(*(self._market(generator, size) for size in sizes.tolist()), strict=True)
        products = pd.DataFrame(
            np.vstack(goods), columns=["x1", "x2", "b1", "xi", "delta", "probabilities", "quantity"]
        )
        latent = {name: products.pop(name).to_numpy() for name in ("delta", "xi", "probabilities")}
        products = products.assign(
            market_ids=np.repeat(np.arange(self.markets), sizes), product_ids=ranks_within(sizes)
        )
        consumers = pd.DataFrame(np.vstack(people), columns=["z1", "z2", "choice"]).astype({"choice": int})
        consumers["market_ids"] = np.repeat(np.arange(self.markets), self.consumers)
        data = Data(
            _with_instruments(products),
            quantity="quantity",
            size=self.population,
            agents=self._agents(generator),
            consumers=consumers if self.consumers else None,
            outside=-1,
        )
        model = Model(
            data,
            linear="1 + x1 + x2",
            endogenous="x1",
            instruments="b1 + distance1 + distance2 + rivals",
            random="0 + x1 + x2",
            interactions="x1:z1 + x2:z2",
        )
        truth = pd.Series(BETA | dict.fromkeys(SIGMAS, self.sigma) | dict.fromkeys(PIS, self.pi), dtype=float)
        return Sample(model, truth[list(model.parameters.names)], latent)

    def _market(self, generator: np.random.Generator, size: int) -> tuple[Array, Array]:
        """Return a market's products and its sample. Those outside the sample need only be counted."""
        a, c = (value / np.hypot(value, 1 - value) for value in (self.strength, self.noise))
        for _ in range(MOST_REDRAWS):
            b1, x2, u, xi = generator.normal(size=(4, size))
            x = np.column_stack([a * b1 + np.sqrt(1 - a**2) * (c * u + np.sqrt(1 - c**2) * xi), x2])
            delta = BETA["Intercept"] + x @ [BETA["x1"], BETA["x2"]] + xi
            P, weights = _population(x, delta, np.full(2, np.hypot(self.pi, self.sigma)))
            z, nu = generator.normal(size=(2, self.consumers, 2))
            utility = np.pad(delta + (self.pi * z + self.sigma * nu) @ x.T, [(0, 0), (0, 1)])
            choice = np.argmax(utility + generator.gumbel(size=utility.shape), axis=1)
            sales = generator.multinomial(self.population - self.consumers, P @ weights)
            sales += np.bincount(choice, minlength=size + 1)
            if self.keep_zeros or sales.all():
                products = np.column_stack([x, b1, xi, delta, (P @ weights)[:-1], sales[:-1]])
                return products, np.column_stack([z, np.where(choice == size, -1, choice)])
        raise InputError(f"Markets of {self.population:,} consumers always have zeros. Pass keep_zeros=True.")

    def _agents(self, generator: np.random.Generator) -> pd.DataFrame:
        columns = dict(zip(["z1", "z2", "nodes0", "nodes1"], self._normals(generator), strict=True))
        return pd.DataFrame(columns | {"market_ids": np.repeat(np.arange(self.markets), self.draws)}, copy=False)

    def _normals(self, generator: np.random.Generator) -> Iterable[Array]:
        """Return normal draws from Sobol points. Each market's have their own digital shift, for independent errors."""
        from scipy.stats import qmc

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            points = (qmc.Sobol(4, rng=int(generator.integers(2**30))).random(self.draws).T * 2**30).astype(np.int32)
        shifts = generator.integers(2**30, size=(4, self.markets, 1), dtype=np.int32)
        return (ndtri(((points[k] ^ shifts[k]).ravel() + 0.5) / 2**30) for k in range(4))


def diversion_error(sample: Sample, result: Result | None = None, *, as_tabulated: bool = False) -> float:
    """Return equation 28: the absolute error in diversion ratios, in percent, for the average buyer's product.

    Without a `result`, it is the error of the plain logit. The equation weights a product by s_j / (1 - s_0). The
    figures in the paper's Table 3 match the weight s_j / s_0 instead, which `as_tabulated` uses.
    """
    require_type("sample", sample, Sample, "what Grieco().simulate() returns")
    require_type("result", result, Result | None, "what fit() returns")
    data = sample.model.data
    x, shares = data.products[["x1", "x2"]].to_numpy(), data.shares("The diversion error")
    if result is None:
        with np.errstate(divide="ignore"):
            delta, spread = sample.model.demand.log_odds(shares), np.zeros(2)
    else:
        delta, spread = result.products.delta.fillna(-np.inf).to_numpy(), _spread(result.params)
    total, true_spread = 0.0, _spread(sample.truth)
    for market, outside in enumerate(shares.outside):
        rows = np.flatnonzero(data.market_of == market)
        true = _diversion(x[rows], sample.latent["delta"][rows], true_spread)
        errors = np.abs(true - _diversion(x[rows], delta[rows], spread)).sum(axis=1)
        weighted = np.sum(shares.inside[rows] * errors, where=shares.inside[rows] > 0)
        total += weighted / (outside if as_tabulated else 1 - outside)
    return float(100 * total / len(data.markets))


def _spread(params: pd.Series) -> Array:
    """Return each coefficient's standard deviation. It is normal, since z and nu both are."""
    return np.hypot(params[SIGMAS].to_numpy(), params[PIS].to_numpy())


def _diversion(x: Array, delta: Array, spread: Array) -> Array:
    """Return where each product's buyers go when its xi falls, (J, J + 1)."""
    P, weights = _population(x, delta, spread)
    flows = (P[:-1] * weights) @ P.T
    np.fill_diagonal(flows, 0)
    with np.errstate(invalid="ignore"):
        return flows / flows.sum(axis=1, keepdims=True)


def _population(x: Array, delta: Array, spread: Array) -> tuple[Array, Array]:
    """Return the choice probabilities on a grid of coefficients, outside good last, and the grid's weights.

    The trapezoid rule converges geometrically here, and its step shrinks as the coefficients spread.
    """
    if spread.max() > WIDEST_SPREAD:
        warn(
            f"Coefficients with a standard deviation of {spread.max():.3g} are too wide for the design's grid, so its "
            f"probabilities and diversion ratios are approximate. They are accurate up to {WIDEST_SPREAD}."
        )
    axis = np.linspace(-6, 6, 1 + int(30 * np.clip(spread.max(), 0.6, 8)))
    nodes = np.stack(np.meshgrid(axis, axis)).reshape(2, -1)
    nodes = nodes[:, np.hypot(*nodes) <= 6]
    utility = np.pad(delta[:, None] + (x * spread) @ nodes, [(0, 1), (0, 0)])
    return softmax(utility, axis=0), softmax(-0.5 * np.sum(nodes**2, axis=0))


def _with_instruments(products: pd.DataFrame) -> pd.DataFrame:
    """Add the number of rivals, and the squared distances from them (equation 65) in x2 and in the predicted x1."""
    exogenous = np.column_stack([np.ones(len(products)), products.x2, products.b1])
    predicted = exogenous @ np.linalg.lstsq(exogenous, products.x1)[0]
    market = products.market_ids.to_numpy()
    counts = np.bincount(market)[market]

    def distance(x: Array) -> Array:
        return counts * x**2 - 2 * x * np.bincount(market, x)[market] + np.bincount(market, x**2)[market]

    return products.assign(distance1=distance(predicted), distance2=distance(products.x2.to_numpy()), rivals=counts - 1)
