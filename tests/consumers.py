"""Small markets with sampled consumers, and their likelihood computed directly from the textbook formula."""

from functools import cache

import numpy as np
import pandas as pd

import mpecdemand as md

INCOMES, FREQUENCIES = np.array([-1.5, 0.0, 1.5]), np.array([0.3, 0.4, 0.3])
TRUTH = pd.Series({"Intercept": -1.0, "x": 0.5, "prices": -1.0, "sigma[x]": 1.0, "pi[x:income]": 1.0})
NODES = 7
hermite = cache(np.polynomial.hermite_e.hermegauss)


def probabilities(x, delta, sigma, pi, nodes=NODES):
    """Return each income's choice probabilities in one market, (incomes, goods), with the outside good last."""
    nu, weights = hermite(nodes)
    utility = delta + (pi * INCOMES[:, None] + sigma * nu)[..., None] * x
    odds = np.concatenate([np.exp(utility), np.ones((3, nodes, 1))], axis=2)
    return weights / weights.sum() @ (odds / odds.sum(axis=2, keepdims=True))


def simulate(seed=0, markets=6, size=2_000, rates=0.2, buyers_only=False, xi=0.4, sigma=1.0, nodes=NODES):
    """Return products, agents and consumers. `rates` is the chance of being sampled, for all or for each income."""
    generator, rates = np.random.default_rng(seed), np.broadcast_to(rates, 3)
    products, consumers = [], []
    for market in range(markets):
        x, cost, other, shock = generator.normal(size=(4, 3 + market % 2))
        prices = 1 + 0.4 * cost + 0.2 * other + 0.2 * shock
        delta = TRUTH["Intercept"] + TRUTH["x"] * x + TRUTH["prices"] * prices + xi * shock
        joint = FREQUENCIES[:, None] * probabilities(x, delta, sigma, TRUTH["pi[x:income]"], nodes)
        everyone = generator.multinomial(size, joint.ravel()).reshape(joint.shape)
        sampled = generator.binomial(everyone, rates[:, None])
        sampled[:, -1] *= not buyers_only
        kind, good = np.repeat(np.indices(joint.shape).reshape(2, -1), sampled.ravel(), axis=1)
        choice = np.where(good == len(x), -1, good)
        consumers.append(pd.DataFrame({"market_ids": market, "choice": choice, "income": INCOMES[kind]}))
        columns = {"x": x, "cost": cost, "other": other, "prices": prices, "true_delta": delta}
        columns |= {"rivals": ((x[:, None] - x) ** 2).sum(axis=1), "quantity": everyone.sum(axis=0)[:-1], "size": size}
        products.append(pd.DataFrame({"market_ids": market, "product_ids": np.arange(len(x)), **columns}))
    kinds = {"income": INCOMES, "weights": FREQUENCIES, "rate": rates}
    agents = pd.concat([pd.DataFrame({"market_ids": market, **kinds}) for market in range(markets)], ignore_index=True)
    return pd.concat(products, ignore_index=True), agents, pd.concat(consumers, ignore_index=True)


def model(products, agents, consumers, **arguments):
    """Return the model that `simulate` draws from, with any argument replaced."""
    data = md.Data(products, quantity="quantity", size="size", agents=agents, consumers=consumers, outside=-1)
    defaults = {"linear": "1 + x + prices", "instruments": "cost + other + rivals", "integration": md.Quadrature(NODES)}
    return md.Model(data, **defaults | {"random": "0 + x", "interactions": "x:income"} | arguments)


class Direct:
    """Equation 8 and the moments, one market at a time."""

    def __init__(self, products, consumers, frequencies=FREQUENCIES):
        self.markets, self.frequencies = [], frequencies
        for market, own in products.groupby("market_ids"):
            people, sampled = consumers[consumers.market_ids == market], np.zeros((3, len(own) + 1))
            np.add.at(sampled, (np.searchsorted(INCOMES, people.income), people.choice), 1)
            sales = np.append(own.quantity, own["size"].iloc[0] - own.quantity.sum())
            self.markets.append((own.index.to_numpy(), own.x.to_numpy(), sampled, sales))
        self.X = np.column_stack([np.ones(len(products)), products[["x", "prices"]]])
        self.Z = np.column_stack([np.ones(len(products)), products[["x", "cost", "other", "rivals"]]])

    def terms(self, theta, delta):
        """Return the log-likelihood of the sample, and of everyone else."""
        micro = macro = 0.0
        for rows, x, sampled, sales in self.markets:
            P = probabilities(x, delta[rows], *theta)
            micro += np.sum(sampled * np.log(P))
            macro += (sales - sampled.sum(axis=0)) @ np.log(self.frequencies @ P)
        return micro, macro

    def objective(self, point, W):
        """Return equation 5 at (beta, theta, delta)."""
        beta, theta, delta = np.split(point, [3, 5])
        moments = self.Z.T @ (delta - self.X @ beta)
        return moments @ W @ moments / 2 - sum(self.terms(theta, delta))


def hessian(function, at, step=5e-4):
    steps, answer = step * np.eye(len(at)), np.empty((len(at), len(at)))
    for i, j in zip(*np.triu_indices(len(at)), strict=True):
        corners = [a * b * function(at + a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)]
        answer[i, j] = answer[j, i] = sum(corners) / (4 * step**2)
    return answer
