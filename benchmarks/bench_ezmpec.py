"""Lieber and Wiemann: EZ-MPEC beside one step of PyBLP with the zeros dropped, and the nonparametric bounds."""

from functools import partial

import numpy as np
import pandas as pd
import panels
import pyblp
from harness import Case

import mpecdemand as md
from mpecdemand.designs.lieber_wiemann import DRAWS, TERMS, LieberWiemann
from mpecdemand.designs.valuations import CommonValuations

pyblp.options.verbose = False

CONSUMERS = LieberWiemann().consumers
SIGMAS = [f"sigma[{name}]" for name in ("Intercept", "w1", "w2", "w3", "prices")]
START = 0.5


def table(markets: int, random: bool) -> pd.DataFrame:
    return LieberWiemann(markets=markets, random=random).simulate(0).model.data.products


def ours(products: pd.DataFrame, random: bool) -> md.Result:
    data = md.Data(products, quantity="quantity", size=CONSUMERS)
    model = md.Model(data, linear=TERMS, random=TERMS if random else None, integration=md.MonteCarlo(DRAWS))
    return md.fit(model, md.EZMPEC(ranges=not random), start=dict.fromkeys(SIGMAS, START) if random else None)


def zeros_dropped(products: pd.DataFrame, random: bool) -> None:
    sold = products[products.quantity > 0]
    sold, terms = sold.assign(shares=sold.quantity / CONSUMERS), pyblp.Formulation(TERMS)
    if not random:
        pyblp.Problem(terms, sold).solve(method="1s")
        return
    problem = pyblp.Problem((terms, terms), sold, integration=pyblp.Integration("monte_carlo", DRAWS, {"seed": 0}))
    problem.solve(START * np.eye(len(SIGMAS)), method="1s", optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}))


def on_cars(products: pd.DataFrame) -> md.Result:
    return md.fit(panels.car_model(products), md.EZMPEC())


def on_stores(products: pd.DataFrame, ranges: bool | None = None) -> md.Result:
    return md.fit(panels.store_model(products), md.EZMPEC(ranges=ranges))


def misspecified_cars() -> pd.DataFrame:
    """An instrument enters utility. So, as on the real cars, no shares inside the bands set the moments to zero."""
    products = panels.car_panel()
    effect = np.exp(products.blp_own_fuel / products.blp_own_fuel.std() / 2)
    return products.assign(quantity=np.ceil(products.quantity * effect).astype(int))


def common_valuations(markets: int) -> md.Data:
    return CommonValuations(markets=markets).simulate(0).model.data


def share_bounds(data: md.Data) -> object:
    return md.nonparametric_bounds(data, {0: 2.0, 1: 1.5})


CASES = [
    Case(
        f"EZMPEC, {name}: 50 markets x 5 products",
        partial(table, 50, random),
        partial(ours, random=random),
        {"PyBLP, zeros dropped": partial(zeros_dropped, random=random)},
        larger=partial(table, 500, random),
    )
    for name, random in [("logit with ranges", False), ("five random coefficients without ranges", True)]
]
CASES += [
    Case("EZMPEC, defaults: 11,000 cars with 351 effects", panels.car_panel, on_cars),
    Case("EZMPEC, defaults: the same cars, with moments that cannot be zero", misspecified_cars, on_cars),
    Case("EZMPEC, defaults: 3,504 markets x 11 products", panels.store_panel, on_stores),
    Case("EZMPEC, defaults: 1,000 markets x 50 products", partial(panels.store_panel, 1_000, 50), on_stores),
    Case(
        "EZMPEC, logit without ranges: 1,000 markets x 50 products",
        partial(panels.store_panel, 1_000, 50),
        partial(on_stores, ranges=False),
    ),
]
CASES.append(
    Case(
        "nonparametric_bounds: 15 markets x 2 products",
        partial(common_valuations, 15),
        share_bounds,
        larger=partial(common_valuations, 150),
    )
)
