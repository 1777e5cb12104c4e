"""A logit with product and week effects, beside PyBLP: on a panel with turnover, and on a large well-connected one."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyblp
from harness import Case

import mpecdemand as md

pyblp.options.verbose = False


def with_turnover(weeks: int = 260, life: int = 8) -> pd.DataFrame:
    """One product enters each week, so only a long chain of products links the first week to the last."""
    product, age = np.indices((weeks + life - 1, life)).reshape(2, -1)
    week = product + age - life + 1
    observed = (week >= 0) & (week < weeks)
    return _with_shares(product[observed], week[observed])


def well_connected(weeks: int = 1_000, products: int = 250) -> pd.DataFrame:
    """Each product is on sale in four weeks out of five."""
    return _with_shares(*np.nonzero(np.random.default_rng(1).random((products, weeks)) < 0.8))


def _with_shares(product: np.ndarray, week: np.ndarray) -> pd.DataFrame:
    generator = np.random.default_rng(0)
    x, cost, freight, xi = generator.normal(size=(4, len(week)))
    prices = 4 + 0.4 * cost + 0.2 * freight + 0.2 * xi
    effects = sum(0.5 * generator.normal(size=codes.max() + 1)[codes] for codes in (product, week))
    odds = np.exp(-2 + 0.5 * x - prices + effects + 0.5 * xi)
    table = pd.DataFrame({"market_ids": week, "product_ids": product, "x": x, "prices": prices})
    shares = odds / (1 + np.bincount(week, odds)[week])
    return table.assign(shares=shares, demand_instruments0=cost, demand_instruments1=freight)


def ours(table: pd.DataFrame) -> md.Result:
    return md.fit(md.Model(md.Data(table), linear="x + prices", absorb="product_ids + market_ids"))


def estimates(result: md.Result) -> np.ndarray:
    return np.append(result.params, result.std_errors)


def with_pyblp(table: pd.DataFrame, **absorbing: Any) -> np.ndarray:
    linear = pyblp.Formulation("0 + x + prices", absorb="C(product_ids) + C(market_ids)", **absorbing)
    results = pyblp.Problem(linear, table).solve()
    return np.append(results.beta, results.beta_se)


CASES = [
    Case(
        "Logit, two sets of effects, 2,080 rows, products that live 8 of 260 weeks",
        with_turnover,
        ours,
        # By default PyBLP takes alternating projections. Somaini and Wolak's method is its fastest here.
        {"PyBLP": with_pyblp, "PyBLP (tuned)": partial(with_pyblp, absorb_method="sw")},
        estimates,
        larger=partial(with_turnover, 2_600),
    ),
    Case(
        "Logit, two sets of effects, 200,000 rows, 250 products x 1,000 weeks",
        well_connected,
        ours,
        # None of its other methods beats the default here.
        {"PyBLP": with_pyblp},
        estimates,
        larger=partial(well_connected, 10_000),
    ),
]
