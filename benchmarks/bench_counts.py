"""CountGMM with its standard errors and its test, beside what PyBLP can do with the same zeros."""

from functools import partial

import pandas as pd
from bench_bounds import SCANNER_CONSUMERS, START, TABLE_3_CONSUMERS, Tables, pyblp_laplace, pyblp_logit, table_3
from harness import Case
from panels import car_model, car_panel

import mpecdemand as md
from mpecdemand.designs.gandhi_lu_shi_2023 import HERMITE, Scanner


def scanner(markets: int, consumers: int) -> pd.DataFrame:
    products = Scanner(markets=markets, products=120, consumers=consumers).simulate(0).model.data.products
    return products.assign(size=consumers)


def counts_logit(products: pd.DataFrame) -> md.Result:
    data = md.Data(products, quantity="quantity", size="size")
    return md.fit(md.Model(data, linear="0 + prices", absorb="product_ids", instruments="cost"), md.CountGMM())


def counts_random(tables: Tables) -> md.Result:
    data = md.Data(tables[0], quantity="quantity", size=TABLE_3_CONSUMERS, agents=tables[1])
    model = md.Model(data, linear="1 + x", random="0 + x", endogenous="", instruments=HERMITE)
    return md.fit(model, md.CountGMM(), start={"sigma[x]": START})


def default_counts(table: pd.DataFrame) -> md.Result:
    return md.fit(car_model(table), md.CountGMM())


CASES = [
    *(
        Case(
            f"CountGMM, logit: 960,000 rows, 120 product effects, {zeros} zeros",
            partial(scanner, 8000, consumers),
            counts_logit,
            {"PyBLP, logit on the positive rows": partial(pyblp_logit, consumers=consumers)},
        )
        for zeros, consumers in [("9%", SCANNER_CONSUMERS), ("82%", 2000)]
    ),
    Case(
        "CountGMM, one random coefficient: 100 markets x 50 products x 1,000 draws",
        partial(table_3, 100),
        counts_random,
        {"PyBLP, Laplace shares": pyblp_laplace},
    ),
    Case("CountGMM, default arguments: a car panel of 11,000 rows, 340 effects", car_panel, default_counts),
]
