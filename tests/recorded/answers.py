"""Every estimator's answers on small problems, so that a change in any of them is noticed.

After a deliberate change, run this file to write answers.json again, and say in the commit why the numbers moved.
"""

import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import mpecdemand as md
from mpecdemand import designs

FILE = Path(__file__).with_name("answers.json")


def sales(consumers=2000):
    return designs.Scanner(markets=60, products=6, consumers=consumers).simulate(3).model


def tastes():
    return designs.OneTaste(markets=30, consumers=10**6).simulate(3).model


def few_buyers(consumers=2000):
    return designs.OneTaste(markets=60, consumers=consumers).simulate(1).model


def people():
    return designs.Grieco(markets=8, consumers=200, draws=64).simulate(3).model


def unknown_size(sigma=0):
    model = designs.BugniHorowitzZhang(markets=100, sigma=sigma).simulate(3).model
    data = md.Data(model.data.products, quantity="quantity")
    random = {"random": "0 + prices", "integration": md.Quadrature(5)} if sigma else {}
    return md.Model(data, linear="1 + prices", instruments="cost + rival_cost", **random)


def fit(model, formulation):
    return md.fit(model(), formulation, jobs=1)


CASES = {
    "MPEC": partial(fit, tastes, md.MPEC()),
    "MPEC, logit": partial(fit, sales, md.MPEC(zeros="drop")),
    "NestedFixedPoint": partial(fit, tastes, md.NestedFixedPoint()),
    "EZMPEC, logit": partial(fit, sales, md.EZMPEC()),
    "EZMPEC": partial(fit, tastes, md.EZMPEC()),
    "EZMPEC, few buyers": partial(fit, few_buyers, md.EZMPEC()),
    "EZMPEC, confidence set": lambda: fit(tastes, md.EZMPEC(ranges=False)).confidence_set(jobs=1),
    "Bounds, logit": partial(fit, sales, md.Bounds(bootstrap=20)),
    "Bounds": partial(fit, few_buyers, md.Bounds(bootstrap=10)),
    "Bounds, constrained": partial(fit, few_buyers, md.Bounds(bootstrap=0, form="constrained")),
    "Bounds, flat logit": partial(fit, partial(sales, 30), md.Bounds(bootstrap=0, r_max=1)),
    "Bounds, flat": partial(fit, partial(few_buyers, 30), md.Bounds(bootstrap=0, r_max=1)),
    "ProfiledBounds, logit": partial(fit, sales, md.ProfiledBounds(draws=40)),
    "ProfiledBounds": partial(fit, few_buyers, md.ProfiledBounds(draws=40)),
    "ProfiledBounds, sigma": partial(fit, few_buyers, md.ProfiledBounds(parameters="sigma[x]", draws=40)),
    "UnknownMarketSize, logit": partial(fit, unknown_size, md.UnknownMarketSize(outside=(0.6, 1))),
    "UnknownMarketSize": partial(
        fit, partial(unknown_size, 1), md.UnknownMarketSize(radius=0.01, benchmark="benchmark")
    ),
    "CLEER": partial(fit, people, md.CLEER()),
    "CLEER, cheap": partial(fit, people, md.CLEER(cheap=True)),
    "MDLE": partial(fit, people, md.MDLE()),
    "ShareConstrained": partial(fit, people, md.ShareConstrained()),
    "MixedLogit": partial(fit, people, md.MixedLogit(zeros="drop")),
    "MicroGMM": partial(fit, people, md.MicroGMM()),
}


def answer(name):
    """Return the table of a fit as {column: {parameter: value}}."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", md.ResultWarning)
        result = CASES[name]()
    assert result.converged
    table = result.tidy().drop(columns=["z", "p_value"], errors="ignore")
    return table.map(lambda value: float(f"{value:.8g}")).to_dict()


if __name__ == "__main__":
    answers = {}
    for name in CASES:
        began = time.perf_counter()
        answers[name] = answer(name)
        print(f"{name:<28}{time.perf_counter() - began:6.2f} s", file=sys.stderr)
    lines = (f"{json.dumps(name)}: {json.dumps(table)}" for name, table in answers.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
