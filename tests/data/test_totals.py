"""A pivot table's totals are refused under any label, and honest coincidences are not."""

import markets
import numpy as np
import pandas as pd
import pytest

import mpecdemand as md

KEYS = ["store", "week", "product_ids"]
SALES = pd.MultiIndex.from_product([list("NSW"), range(1, 5), ["a1", "a2", "a3", "b1", "b2"]], names=KEYS).to_frame(
    False
)
SALES["units"] = np.random.default_rng(0).poisson(np.resize([400, 90, 1, 150, 30], len(SALES)))


def read(table, **arguments):
    return md.Data(table, **{"market": KEYS[:2], "quantity": "units"} | arguments)


def subtotals(by, **labels):
    return SALES.groupby(by, as_index=False).units.sum().assign(**labels)


def grand(label):
    return pd.DataFrame({"store": [label], "units": SALES.units.sum()})


def in_order(*parts):
    return pd.concat(parts).sort_values(KEYS[:2], kind="stable")


def with_brands(first):
    brands = SALES.assign(product_ids=SALES.product_ids.str[0] + ("" if first else "x"))
    return pd.concat([SALES, brands.groupby(KEYS, as_index=False).units.sum()]).sort_values(KEYS)


def as_in_excel():
    """Each store's rows are followed by a row that has nothing but its own label and its sum."""
    totals = subtotals("store")
    return pd.concat([SALES, totals.assign(store=totals.store + " Ergebnis")]).sort_values("store", kind="stable")


MARKETS = subtotals(KEYS[:2], product_ids="Yhteensä")
PIVOTS = {
    "below each market": (in_order(SALES, MARKETS), "Yhteensä"),
    "above each market": (in_order(MARKETS, SALES), "Yhteensä"),
    "shuffled": (in_order(SALES, MARKETS).sample(frac=1, random_state=0), "Yhteensä"),
    "under a number": (in_order(SALES, MARKETS.assign(product_ids=99)), "99"),
    "under labels of their own": (in_order(SALES, MARKETS.assign(product_ids="T" + MARKETS.index.astype(str))), "T0"),
    "with no label": (in_order(SALES, MARKETS.assign(product_ids=None)), "N"),
    "over weeks": (pd.concat([SALES, subtotals(["store", "product_ids"], week=0)]), "0"),
    "over stores": (pd.concat([subtotals(["week", "product_ids"], store="Chain"), SALES]), "Chain"),
    "over all markets": (pd.concat([SALES, subtotals("product_ids", store="US", week=0)]), "US"),
    "grand total": (pd.concat([SALES, grand("合計")]), "合計"),
    "both kinds": (pd.concat([in_order(SALES, MARKETS), grand("Kaikki")]), "Kaikki"),
    "below each brand": (with_brands(first=False), "ax', 'bx"),
    "above each brand": (with_brands(first=True), "a', 'b"),
    "as in Excel": (as_in_excel(), "N Ergebnis"),
    "as in Excel, with a grand total": (pd.concat([as_in_excel(), grand("Ergebnis")]), "Ergebnis"),
}


@pytest.mark.parametrize("case", PIVOTS)
def test_totals_are_counted_and_named(case):
    table, label = PIVOTS[case]
    added = len(table) - len(SALES)
    count = f"and {added - 5} more" if added > 5 else r"in rows? \d+" + r", \d+" * (added - 1)
    with pytest.raises(md.InputError, match=f"{count}, 'units' equals the sum of other rows.*'{label}'"):
        read(table.reset_index(drop=True))


def test_shares_that_were_rounded_apart_from_their_totals():
    table = in_order(SALES, MARKETS)
    with pytest.raises(md.InputError, match="Yhteensä"):
        md.Data(table.assign(shares=(table.units / 7919).round(4)), market=KEYS[:2])


def test_the_label_settles_a_small_table():
    table = pd.DataFrame({"market_ids": 1, "product_ids": ["a", "b", "c"], "units": [11, 30, 41]})
    md.Data(table, quantity="units")
    with pytest.raises(md.InputError, match=r"row 2,.*'Total'"):
        md.Data(table.replace("c", "Total"), quantity="units")


def test_rows_that_are_real_can_be_kept(tmp_path):
    pd.concat([SALES, grand("Total").assign(week=1, product_ids="a1")]).to_csv(tmp_path / "sales.csv", index=False)
    assert len(read(tmp_path / "sales.csv", keep_totals=True)) == len(SALES) + 1
    assert len(read(in_order(SALES, MARKETS), keep_totals=True)) == len(SALES) + 12


def test_totals_among_the_agents():
    agents = markets.agents(markets=12)
    totals = agents.groupby("market_ids", as_index=False).sum()
    with pytest.raises(md.InputError, match=r"agents table has totals among its rows: in rows 96, 97"):
        md.Data(markets.products(markets=12), agents=pd.concat([agents, totals], ignore_index=True))


def honest(units):
    market, product = np.indices(np.shape(units))
    names = np.array(["Total", *"abcdefgh"])[product.ravel()]
    return pd.DataFrame({"market_ids": market.ravel(), "product_ids": names, "units": np.ravel(units)})


def test_coincidences_are_accepted():
    generator = np.random.default_rng(0)
    twins = generator.poisson(5000, (50, 1)).repeat(2, axis=1)
    tables = [twins, np.c_[twins, np.zeros(50)], np.zeros((5, 3)), [[0.3, 0.2, 0.1]] * 40, [[3000, 2000, 1000]]]
    # The first product has half the market, and bears the name of a cereal.
    tables += [generator.poisson([2 * mean, mean, mean], (size, 3)) for mean in (0.5, 3, 1e4) for size in (8, 2000)]
    for units in tables:
        assert len(md.Data(honest(units), quantity="units")) == np.size(units)


def test_long_tails_in_order_of_sales_hold_no_total():
    generator = np.random.default_rng(0)
    for _ in range(60):
        sales = -np.sort(-np.exp(generator.normal(2, 3, (20, 1000))).round())
        table = pd.DataFrame({"market_ids": np.repeat(range(20), 1000), "product_ids": range(20_000)})
        assert len(md.Data(table.assign(sales=sales.ravel()), quantity="sales")) == 20_000
