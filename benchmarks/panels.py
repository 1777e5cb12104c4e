"""Simulated tables at the sizes of two data sets that users bring, for the benchmarks of default arguments."""

import numpy as np
import pandas as pd

import mpecdemand as md

TRAITS = ["power", "fuel", "width", "height"]


def car_panel(seed: int = 0) -> pd.DataFrame:
    """About 11,000 rows: 351 models that come and go over 30 years in five countries."""
    generator, models = np.random.default_rng(seed), 351
    born, life = generator.integers(-4, 29, models), 1 + generator.geometric(1 / 9, models)
    year, country, model = np.indices((30, 5, models)).reshape(3, -1)
    offered = (
        (born[model] <= year) & (year < (born + life)[model]) & (generator.random((5, models)) < 0.8)[country, model]
    )
    table = pd.DataFrame({"year": year, "country": country, "product_ids": model})[offered].reset_index(drop=True)
    model, rows = table.product_ids.to_numpy(), len(table)
    table["market_ids"], table["firm_ids"] = 5 * table.year + table.country, model % 30
    traits = generator.normal(size=(models, 4))[model] + 0.3 * generator.normal(size=(rows, 4))
    table[TRAITS], xi = traits, 0.5 * generator.normal(size=rows)
    table["domestic"] = (table.firm_ids % 8 == table.country).astype(int)
    table = table.join(md.blp_instruments(table, " + ".join(TRAITS)))
    table["prices"] = 4 + 0.3 * traits.sum(axis=1) + 0.2 * table.blp_own_power - 0.03 * table.blp_rival_power + 0.3 * xi
    delta = -4 - table.prices + traits @ [0.5, -0.2, 0.3, 0.1] + table.domestic + xi
    return _with_sales(table, delta + generator.normal(size=models)[model], 5_000_000, generator)


def car_model(table: pd.DataFrame) -> md.Model:
    return md.Model(
        md.Data(table, quantity="quantity", size="customers"),
        linear=" + ".join(["prices", *TRAITS, "domestic", "year", "C(country)"]),
        absorb="product_ids",
        instruments=" + ".join(name for name in table if name.startswith("blp_")),
    )


def store_panel(markets: int = 3_504, products: int = 11, customers: int = 20_000, seed: int = 0) -> pd.DataFrame:
    """Brands that sell about a dozen units in each store and week."""
    generator = np.random.default_rng(seed)
    market, product = np.indices((markets, products)).reshape(2, -1)
    cost, xi = generator.normal(size=(2, len(market)))
    table = pd.DataFrame({"market_ids": market, "product_ids": product, "cost": cost})
    table = table.assign(prices=4 + 0.5 * cost + 0.1 * xi, promotion=1 * (generator.random(len(market)) < 0.1))
    delta = (
        -5.5 - 0.5 * table.prices + 0.3 * table.promotion + 0.5 * generator.normal(size=products)[product] + 0.5 * xi
    )
    return _with_sales(table, delta, customers, generator)


def store_model(table: pd.DataFrame) -> md.Model:
    data = md.Data(table, quantity="quantity", size="customers")
    return md.Model(data, linear="prices + promotion", absorb="product_ids", instruments="cost")


def _with_sales(table: pd.DataFrame, delta: pd.Series, customers: int, generator: np.random.Generator) -> pd.DataFrame:
    odds = np.exp(delta)
    chances = odds / (1 + odds.groupby(table.market_ids).transform("sum"))
    return table.assign(quantity=np.maximum(generator.binomial(customers, chances), 1), customers=customers)
