"""The bound estimator's point estimate, beside what PyBLP can do with the same zeros: drop them, or smooth them."""

from functools import partial

import numpy as np
import pandas as pd
import pyblp
from harness import Case
from panels import car_model, car_panel

import mpecdemand as md
from mpecdemand.designs.gandhi_lu_shi_2023 import HERMITE, ManyZeros, Scanner

pyblp.options.verbose = False

# So many consumers give about the application's 10% of zeros.
SCANNER_CONSUMERS = 200_000
TABLE_3_CONSUMERS = ManyZeros().consumers
START = 0.3

Tables = tuple[pd.DataFrame, pd.DataFrame]


def scanner(markets: int) -> pd.DataFrame:
    return Scanner(markets=markets, products=120, consumers=SCANNER_CONSUMERS).simulate(0).model.data.products


def bounds_logit(products: pd.DataFrame) -> md.Result:
    data = md.Data(products, quantity="quantity", size=SCANNER_CONSUMERS)
    model = md.Model(data, linear="0 + prices", absorb="product_ids", instruments="cost")
    return md.fit(model, md.Bounds(r_max=45, bootstrap=0))


def pyblp_logit(products: pd.DataFrame, consumers: int = SCANNER_CONSUMERS) -> None:
    sold = products[products.quantity > 0]
    sold = sold.assign(shares=sold.quantity / consumers, demand_instruments0=sold.cost)
    pyblp.Problem(pyblp.Formulation("0 + prices", absorb="C(product_ids)"), sold).solve(method="1s")


def table_3(markets: int) -> Tables:
    data = ManyZeros(markets=markets, nodes=None).simulate(0).model.data
    return data.products, data.agents.table


def bounds_random(tables: Tables) -> md.Result:
    data = md.Data(tables[0], quantity="quantity", size=TABLE_3_CONSUMERS, agents=tables[1])
    model = md.Model(data, linear="1 + x", random="0 + x", endogenous="", instruments=HERMITE)
    return md.fit(model, md.Bounds(r_max=50, bootstrap=0), start={"sigma[x]": START})


def pyblp_laplace(tables: Tables) -> None:
    products, agents = tables
    x, goods = products.x, products.product_ids.nunique() + 1
    shares = (products.quantity + 1) / (TABLE_3_CONSUMERS + goods)
    # PyBLP needs a price, so x takes that name and is its own instrument.
    hermite = {f"demand_instruments{k}": z for k, z in enumerate([x, x**2 - 1, x**3 - 3 * x])}
    formulations = pyblp.Formulation("1 + prices"), pyblp.Formulation("0 + prices")
    problem = pyblp.Problem(formulations, products.assign(shares=shares, prices=x, **hermite), agent_data=agents)
    problem.solve(np.array([[START]]), method="1s", optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}))


def default_bounds(table: pd.DataFrame) -> md.Result:
    return md.fit(car_model(table), md.Bounds())


CASES = [
    Case(
        "Bounds, logit: 96,000 rows, 120 product dummies crossed with cubes up to r = 45",
        partial(scanner, 800),
        bounds_logit,
        {"PyBLP, logit on the positive rows": pyblp_logit},
        larger=partial(scanner, 8000),
    ),
    Case(
        "Bounds, logit: 960,000 rows, 120 product dummies crossed with cubes up to r = 45",
        partial(scanner, 8000),
        bounds_logit,
        {"PyBLP, logit on the positive rows": pyblp_logit},
    ),
    Case(
        "Bounds, one random coefficient: 100 markets x 50 products x 1,000 draws",
        partial(table_3, 100),
        bounds_random,
        {"PyBLP, Laplace shares": pyblp_laplace},
        larger=partial(table_3, 1000),
    ),
    Case(
        "Bounds, default arguments: a car panel of 11,000 rows, 340 effects, 13 instruments", car_panel, default_bounds
    ),
]
