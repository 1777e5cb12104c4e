"""Small simulated markets for the tests, with shares computed directly from the textbook formula."""

import numpy as np
import pandas as pd

import mpecdemand as md

INSTRUMENTS = "z0 + z1 + z2 + I(z0**2) + I(z1**2) + I(x**2) + z0:x + rivals"
TRUTH = {"Intercept": -1.0, "x": 1.0, "prices": -1.5}


def products(seed=0, markets=30, most=6, fewest=None, sigma=0.0, xi=0.3, consumers=None):
    """Return ragged markets in shuffled rows. `sigma` spreads the taste for x; `consumers` adds sampled sales."""
    generator = np.random.default_rng(seed)
    counts = generator.integers(fewest or max(most // 2, 1), most + 1, markets)
    market = np.repeat(np.arange(markets), counts)
    product = np.concatenate([generator.permutation(most)[:count] for count in counts])
    table = pd.DataFrame(generator.normal(size=(len(market), 4)), columns=["x", "z0", "z1", "z2"])
    table = table.assign(market_ids=market, product_ids=product, firm_ids=product // 2, nest=product % 2)
    table["xi"] = xi * generator.normal(size=len(table))
    table["prices"] = np.exp(0.25 * table.z0 + 0.15 * table.z1 + 0.1 * table.z2 + 0.3 * table.xi)
    table["rivals"] = table.groupby("market_ids").x.transform(lambda x: ((x.values[:, None] - x.values) ** 2).sum(1))
    delta = TRUTH["Intercept"] + TRUTH["x"] * table.x + TRUTH["prices"] * table.prices + table.xi
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    odds = pd.DataFrame(np.exp(delta.to_numpy()[:, None] + sigma * np.outer(table.x, nodes)))
    table["shares"] = (odds / (1 + odds.groupby(market).transform("sum"))) @ (weights / weights.sum())
    if consumers is not None:
        shares = [np.append(s, 1 - s.sum()) for _, s in table.groupby("market_ids").shares]
        table["quantity"] = np.concatenate([generator.multinomial(consumers, s)[:-1] for s in shares])
        table["size"] = consumers
    return table.sample(frac=1, random_state=seed)


def agents(seed=0, markets=30, each=8, nodes=0):
    """Return unequally weighted agents with `income` and `age`, and this many columns of nodes."""
    generator = np.random.default_rng(seed + 1)
    market = np.repeat(np.arange(markets), each)
    names = ["income", "age", *(f"nodes{k}" for k in range(nodes))]
    table = pd.DataFrame(generator.normal(size=(len(market), len(names))), columns=names)
    table["income"] += generator.normal(size=markets)[market]
    weights = generator.uniform(0.5, 1.5, len(market))
    return table.assign(market_ids=market, weights=weights / np.bincount(market, weights)[market])


def model(table, agents=None, **arguments):
    """Return the model that `products` simulates, with any argument replaced."""
    sales = {"quantity": "quantity", "size": "size"} if "quantity" in table else {}
    data = md.Data(table, agents=agents, **sales)
    return md.Model(data, **{"linear": "1 + x + prices", "instruments": INSTRUMENTS} | arguments)


def with_shares(table, mu, weights, mean=0.0):
    """Return the table with the shares of consumers whose utilities depart from delta by `mu`, (rows, consumers)."""
    delta = mean + TRUTH["Intercept"] + TRUTH["x"] * table.x + TRUTH["prices"] * table.prices + table.xi
    odds = pd.DataFrame(np.exp(delta.to_numpy()[:, None] + mu), table.index)
    return table.assign(shares=(odds / (1 + odds.groupby(table.market_ids).transform("sum"))) @ weights)


def normal_nodes(count):
    """Return Gauss-Hermite nodes, and weights that sum to one."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()
