"""Write a small file of each class of result, and beside it the answers that it gave: python tests/saved/v1/write.py

Files that exist are left alone. They stand for what users have saved, and must open in every later release.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mpecdemand as md

HERE = Path(__file__).parent


def answers(result):
    """Return what a user would ask of a result, as flat lists of numbers."""
    tables = {"tidy": result.tidy().filter(["estimate", "std_error", "lower", "upper", "range_lower", "range_upper"])}
    if isinstance(result, md.Result):
        data = result.model.input_data
        tables["products"] = result.products[["delta", "xi", "fitted_share"]]
        tables["elasticities"] = result.elasticities(result.model.data.markets[0], wrt=attribute(result))
        if data.names.price and data.names.firm:
            tables["costs"] = result.costs()
            tables["shares"] = result.shares(1.1 * data.products[data.names.price])
            tables["surplus"] = result.surplus_change(1.1 * data.products[data.names.price])
    elif hasattr(result, "shares"):
        tables["shares"] = result.shares(result.model.data.markets[0])
    return {
        name: {"labels": list(map(str, table.index)), "values": np.ravel(table).tolist()}
        for name, table in tables.items()
    }


def attribute(result):
    """Return the price or, in a model without one, a characteristic."""
    return result.model.data.names.price or result.model.linear.names[-1]


def cases():
    """Return a function that fits each result, by its file's name."""
    import markets

    from mpecdemand.designs.bugni_horowitz_zhang import BugniHorowitzZhang
    from mpecdemand.designs.grieco import Grieco

    def sales(consumers=150, **arguments):
        table = markets.products(markets=20, most=4, consumers=consumers)
        return markets.model(table, **{"instruments": "z0 + z1 + z2"} | arguments)

    def everything():
        table = markets.products(markets=16, most=5, sigma=0.8, consumers=200)
        agents = markets.agents(markets=16, each=2)
        for part in (table, agents):
            part["week"] = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * part.market_ids, unit="D")
            part["store"] = "007"
        table["kind"] = pd.Categorical(table.product_ids.map(dict(enumerate("aabbc"))))
        return md.Model(
            md.Data(table, market=["store", "week"], quantity="quantity", size="size", agents=agents),
            linear="center(x) + log(prices)",
            instruments="z0 + z1 + z2 + C(kind):I(x**2)",
            absorb="product_ids",
            random="0 + x",
            interactions="x:scale(income)",
            nests="nest",
            clusters="market_ids",
            integration=md.Halton(4),
            fixed={"rho": 0.2, "sigma[x]": 0.8},
        )

    def binary():
        return markets.model(markets.products(markets=60, most=1, consumers=300), instruments="z0")

    def consumers():
        return Grieco(markets=6, consumers=60, draws=20, population=20_000).simulate(0).model

    def unknown_size():
        model = BugniHorowitzZhang(markets=40, sigma=0).simulate(0).model
        return md.fit(model, md.UnknownMarketSize(outside=(0.6, 0.9), parameters=["prices"]), jobs=1)

    def nonparametric():
        table = pd.DataFrame({"market_ids": [0, 0, 1, 1], "product_ids": list("abab"), "prices": [1.0, 2.0, 1.5, 2.0]})
        data = md.Data(table.assign(quantity=[400, 200, 300, 250]), quantity="quantity", size=1000)
        return md.nonparametric_bounds(data, {"a": 1.2, "b": 2.0})

    return {
        "mpec": lambda: md.fit(everything(), md.MPEC(zeros="drop")),
        "ezmpec": lambda: md.fit(sales(), md.EZMPEC(), jobs=1),
        "bounds": lambda: md.fit(sales(), md.Bounds(r_max=3, bootstrap=10), jobs=1),
        "bounds_probit": lambda: md.fit(binary(), md.Bounds(link="probit", r_max=3, bootstrap=10), jobs=1),
        "profiled_bounds": lambda: md.fit(sales(2000, instruments="z0"), md.ProfiledBounds(draws=50), jobs=1),
        "cleer": lambda: md.fit(consumers(), md.CLEER(integration=md.Quadrature(5)), jobs=1),
        "micro_gmm": lambda: md.fit(consumers(), md.MicroGMM(zeros="drop"), jobs=1),
        "unknown_market_size": unknown_size,
        "nonparametric": nonparametric,
    }


if __name__ == "__main__":
    sys.path.insert(0, str(HERE.parents[1]))
    warnings.simplefilter("ignore", md.ResultWarning)
    for name, fit in cases().items():
        if not (path := HERE / f"{name}.mpec").exists():
            result = fit()
            assert getattr(result, "converged", True), result
            path.with_suffix(".json").write_text(json.dumps(answers(result)) + "\n")
            result.save(path)
            print(f"{path.name}: {type(result).__name__}, {path.stat().st_size:,} bytes")
