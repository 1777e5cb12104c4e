"""The tables that users bring: their ids, their faults, and the messages that those get."""

import markets
import numpy as np
import pandas as pd
import pytest

import mpecdemand as md

TABLE = markets.products(markets=12).sort_index()
SALES = markets.products(markets=12, consumers=5000).sort_index()
AGENTS = markets.agents(markets=12, each=3)


def estimates(table, agents=None, **arguments):
    result = md.fit(markets.model(table, agents, **arguments), md.MPEC(steps=1))
    assert result.converged
    return result


def changed(table, column, row, value):
    table = table.astype({column: object if isinstance(value, str) else float})
    table.loc[row, column] = value
    return table


def test_shares_from_quantities():
    table = pd.DataFrame({"market_ids": ["b", "a", "b"], "units": [10, 0, 30], "n": [200, 50, 200]})
    data = md.Data(table, quantity="units", size="n")
    assert data.markets.tolist() == ["b", "a"]
    assert data.shares("").inside.tolist() == [0.05, 0, 0.15]
    assert data.shares("").outside.tolist() == [0.8, 1]
    assert md.Data(table, quantity="units", size=100).shares("").outside.tolist() == [0.6, 1]
    with pytest.raises(md.InputError, match="UnknownMarketSize"):
        md.Data(table, quantity="units").shares("MPEC")


def test_the_users_frame_is_neither_changed_nor_shared():
    table = TABLE.rename(columns={"prices": "Prices"}).astype({"nest": np.int8})
    before = table.copy()
    data = md.Data(table)
    pd.testing.assert_frame_equal(table, before)
    table.loc[0, "x"] = 99
    assert data.products.x[0] == before.x[0]


def test_shares_that_leave_no_outside_good():
    table = TABLE.copy()
    table.loc[table.market_ids.isin([3, 8]), "shares"] /= table.groupby("market_ids").shares.transform("sum")
    with pytest.raises(md.InputError, match=r"markets 3, 8 .*UnknownMarketSize"):
        md.Data(table)


def test_percentages():
    with pytest.raises(md.InputError, match=r"markets 0, .*percentages, divide by 100"):
        md.Data(TABLE.assign(shares=100 * TABLE.shares))


def test_sales_above_the_market_size():
    table = changed(SALES, "quantity", SALES.index[SALES.market_ids == 4][0], 5001)
    with pytest.raises(md.InputError, match=r"markets 4\. .*UnknownMarketSize"):
        md.Data(table, quantity="quantity", size="size")


def test_markets_with_no_outside_buyer_no_sales_or_one_product():
    table = pd.DataFrame({"market_ids": [1, 1, 2, 2, 3], "units": [4, 6, 0, 0, 1]})
    data = md.Data(table, quantity="units", size=10)
    assert data.shares("").outside.tolist() == [0, 1, 0.9]
    assert data.product_counts.tolist() == [2, 2, 1]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("quantity", -1, "negative in row 2"),
        ("size", 0, "not positive in row 2"),
        ("size", 6000, "varies within markets 0"),
        ("quantity", "many", "'many'.*row 2"),
        ("prices", "2 EUR", "'2 EUR'.*row 2"),
    ],
)
def test_impossible_values(column, value, message):
    with pytest.raises(md.InputError, match=message):
        md.Data(changed(SALES, column, 2, value), quantity="quantity", size="size")


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("column", ["market_ids", "product_ids", "shares", "prices", "x", "z1"])
def test_a_missing_value_in_a_used_column_is_named(column, value):
    table = changed(TABLE, column, 7, value).rename(index="r{}".format)
    with pytest.raises(md.InputError, match=f"'{column}'.*missing or infinite in row r7"):
        markets.model(table)


def test_a_missing_value_in_a_nullable_column_is_named():
    with pytest.raises(md.InputError, match=r"'x'.*missing or infinite in row 7"):
        markets.model(changed(TABLE, "x", 7, np.nan).convert_dtypes())


def test_missing_values_elsewhere_are_accepted():
    table = changed(changed(TABLE, "firm_ids", 3, np.nan), "xi", 4, np.inf).assign(remarks=None)
    assert estimates(table).params.tolist() == estimates(TABLE).params.tolist()


def test_a_repeated_market_and_product_is_named():
    twice = TABLE.loc[[9]].assign(shares=0.001).set_axis(["again"])
    product, market = TABLE.product_ids[9], TABLE.market_ids[9]
    with pytest.raises(md.InputError, match=rf"product {product} in market {market} \(row again\)"):
        md.Data(pd.concat([TABLE, twice]))


LABELS = {
    "text": lambda ids: ids.map("store {}".format),
    "dates": lambda ids: pd.Timestamp("2020-01-01") - pd.to_timedelta(7 * ids, "D"),
    "floats": lambda ids: ids + 0.1,
    "categories": lambda ids: pd.Categorical(ids.map("c{}".format), [f"c{k}" for k in range(40, -1, -1)]),
    "leading zeros": lambda ids: ids.map(lambda k: "0" * k + "1"),
    "periods": lambda ids: ids.map(lambda k: pd.Period("2020Q1") + k),
}


@pytest.fixture(scope="module")
def reference():
    return estimates(TABLE, AGENTS, interactions="x:income", absorb="product_ids")


@pytest.mark.parametrize("kind", LABELS)
def test_shuffled_rows_under_any_labels_give_the_same_estimates(reference, kind):
    label = LABELS[kind]
    table = TABLE.assign(market_ids=label(TABLE.market_ids), product_ids=label(TABLE.product_ids))
    agents = AGENTS.assign(market_ids=label(AGENTS.market_ids)).sample(frac=1, random_state=2)
    shuffled = table.sample(frac=1, random_state=1)
    result = estimates(shuffled, agents, interactions="x:income", absorb="product_ids")
    assert result.params.to_dict() == pytest.approx(reference.params.to_dict(), rel=1e-6)
    assert result.products.index.equals(shuffled.index)
    assert result.products.xi.sort_index().tolist() == pytest.approx(reference.products.xi.tolist(), abs=1e-6)
    fewest = TABLE.market_ids.value_counts().idxmin()
    rows = table[TABLE.market_ids == fewest]
    elasticities, offered = result.elasticities(rows.market_ids.iloc[0]), rows.product_ids.tolist()
    assert elasticities.shape == (len(rows), len(rows))
    assert elasticities.loc[offered, offered].to_numpy() == pytest.approx(
        reference.elasticities(fewest).to_numpy(), rel=1e-5
    )


def test_markets_in_several_columns(reference):
    def split(table):
        return table.assign(store=table.market_ids // 4, week=table.market_ids % 4).drop(columns="market_ids")

    data = md.Data(split(TABLE), market=["store", "week"], agents=split(AGENTS).astype({"week": str}))
    result = md.fit(md.Model(data, **reference.model.arguments), md.MPEC(steps=1))
    assert result.params.to_dict() == pytest.approx(reference.params.to_dict(), rel=1e-9)
    assert result.elasticities((1, 2)).to_numpy() == pytest.approx(reference.elasticities(6).to_numpy())


@pytest.mark.parametrize("retype", [str, float, "{:03d}".format, "{}.0".format])
def test_ids_of_another_type_in_another_table_are_matched(retype):
    agents = AGENTS.assign(market_ids=AGENTS.market_ids.map(retype))
    assert md.Data(TABLE, agents=agents).agents.market_of.tolist() == AGENTS.market_ids.tolist()


def test_choices_typed_as_text_are_matched():
    consumers = pd.DataFrame({"market_ids": ["0", "0"], "choice": [str(TABLE.product_ids[1]), "outside"]})
    assert md.Data(TABLE, consumers=consumers).consumers.chosen_row.tolist() == [1, -1]


def test_ambiguous_ids_are_named():
    table = pd.DataFrame({"market_ids": ["07", "007"], "shares": 0.1})
    with pytest.raises(md.InputError, match="7, '07', '007' are ambiguous"):
        md.Data(table, agents=pd.DataFrame({"market_ids": [7], "income": 1.0}))


def test_a_market_without_agents_is_named():
    with pytest.raises(md.InputError, match="no rows for markets 5 "):
        md.Data(TABLE, agents=AGENTS[AGENTS.market_ids != 5])


def test_weights_that_do_not_sum_to_one():
    agents = AGENTS.assign(weights=AGENTS.weights * np.where(AGENTS.market_ids == 2, 1.2, 1))
    with pytest.raises(md.InputError, match=r"markets 2 .*importance_weights=True"):
        md.Data(TABLE, agents=agents)
    assert md.Data(TABLE, agents=agents, importance_weights=True).agents.weights.tolist() == agents.weights.tolist()


def test_weights_under_another_name_are_pointed_out():
    with pytest.warns(UserWarning, match="count equally.*'Weight'"):
        md.Data(TABLE, agents=AGENTS.rename(columns={"weights": "Weight"}))


@pytest.mark.parametrize("numbers", [(1, 2, 3), (0, 2, 11)])
@pytest.mark.parametrize("stem", ["demand_instruments", "Demand Instruments"])
def test_every_numbered_instrument_is_used(stem, numbers):
    table = TABLE.rename(columns={f"z{k}": f"{stem}{number}" for k, number in enumerate(numbers)})
    found, named = estimates(table, instruments=None), estimates(TABLE, instruments="z0 + z1 + z2")
    assert found.objective == pytest.approx(named.objective, rel=1e-9)


def test_names_match_whatever_their_case_and_spaces(reference):
    def shouted(table):
        return table.rename(columns=lambda name: f" {name.upper().replace('_', ' ')}")

    result = estimates(shouted(TABLE), shouted(AGENTS), interactions="x:income", absorb="product_ids")
    assert result.params.to_dict() == pytest.approx(reference.params.to_dict(), rel=1e-9)


def test_an_exact_name_wins_over_one_in_another_case():
    assert estimates(TABLE.assign(X=TABLE.z2)).params.tolist() == estimates(TABLE).params.tolist()


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        (TABLE, {"share": "sahres"}, "Did you mean 'shares'"),
        (TABLE, {"price": "price"}, "Did you mean 'prices'"),
        (TABLE.rename(columns={"market_ids": "market"}), {}, "market='...'. Did you mean 'market'"),
        (TABLE.drop(columns="shares"), {}, "quantity="),
        (SALES, {"share": "shares", "quantity": "quantity"}, "not both"),
        (SALES, {"quantity": "quantity", "size": -5}, "positive number"),
        (SALES, {"quantity": SALES.quantity}, "column's name"),
        (TABLE, {"market": []}, "list of different names"),
        (TABLE.iloc[:0], {}, "no rows"),
        (TABLE.rename(columns={"z0": "x"}), {}, "several columns named x"),
        (TABLE.to_numpy(), {}, "DataFrame or a path"),
    ],
)
def test_mistaken_arguments(table, arguments, message):
    with pytest.raises(md.InputError, match=message):
        md.Data(table, **arguments)
