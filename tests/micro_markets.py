"""Small markets with demographics, whose sales and sampled consumers are drawn one person at a time."""

import markets
import numpy as np
import pandas as pd

import mpecdemand as md

TRUTH = markets.TRUTH | {"sigma[x]": 0.7, "pi[x:income]": 0.8, "pi[age]": -0.5}
NODES = 5


def tables(seed=0, count=20, each=8, sampled=200, population=20_000, xi=0.3):
    """Return products, agents and consumers. The consumers are among the `population` that makes the sales."""
    products = markets.products(seed, count, xi=xi).sort_values("market_ids", kind="stable", ignore_index=True)
    agents, generator = markets.agents(seed, count, each), np.random.default_rng([seed, 2])
    nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
    sales, consumers = [], []
    for market, goods in products.groupby("market_ids"):
        people = agents[agents.market_ids == market]
        x, income, age = goods.x.to_numpy(), people.income.to_numpy(), people.age.to_numpy()
        delta = TRUTH["Intercept"] + TRUTH["x"] * x + (TRUTH["prices"] * goods.prices + goods.xi).to_numpy()
        slope = TRUTH["pi[x:income]"] * income[:, None] + TRUTH["sigma[x]"] * nodes
        odds = np.exp(delta + slope[..., None] * x + TRUTH["pi[age]"] * age[:, None, None])
        odds = np.concatenate([odds, np.ones((each, NODES, 1))], axis=2)
        joint = np.einsum("a,n,anj->aj", people.weights, weights / weights.sum(), odds / odds.sum(2, keepdims=True))
        who, what = np.divmod(generator.choice(joint.size, sampled, p=joint.ravel()), len(x) + 1)
        others = generator.multinomial(population - sampled, joint.sum(axis=0))
        sales.append((others + np.bincount(what, minlength=len(x) + 1))[:-1])
        choice = np.append(goods.product_ids, -1)[what]
        consumers.append(pd.DataFrame({"market_ids": market, "choice": choice, "income": income[who], "age": age[who]}))
    products = products.assign(quantity=np.concatenate(sales), size=population)
    return products.assign(shares=products.quantity / population), agents, pd.concat(consumers, ignore_index=True)


def model(products, agents, consumers=None, size="size", **arguments):
    """Return the model that `tables` simulates, with any argument replaced."""
    data = md.Data(products, size=size, agents=agents, consumers=consumers, outside=-1)
    defaults = {
        "linear": "1 + x + prices",
        "instruments": "z0 + z1 + I(x**2) + rivals",
        "random": "0 + x",
        "interactions": "x:income + age",
        "integration": md.Quadrature(NODES),
    }
    return md.Model(data, **defaults | arguments)
