"""Fixed effects: absorbing them, and reporting them in `result.fixed_effects`."""

import pickle
from pathlib import Path

import consumers
import markets
import micro_markets
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

import mpecdemand as md
from mpecdemand.model.effects import FixedEffects


def turnover(weeks=60, life=4):
    """Each week a product enters, so that only a long chain links the first week to the last."""
    product, age = np.indices((weeks, life)).reshape(2, -1)
    return pd.DataFrame({"product": product, "week": product + age, "age": age, "month": (product + age) // 4})


def islands():
    return pd.concat([turnover(10), turnover(10) + 100, turnover(1, 1) + 200], ignore_index=True)


def crossed():
    return pd.DataFrame(np.random.default_rng(0).integers(150, size=(2_000, 3)), columns=["product", "week", "store"])


def every_dummy(table, absorb):
    sets = [table.groupby(term.split(":"), sort=False).ngroup() for term in absorb.split(" + ")]
    return np.hstack([pd.get_dummies(codes).to_numpy(float) for codes in sets])


def by_row(result, table):
    """Look up each row's effects by the labels in the user's table."""
    total = 0
    for name in result.fixed_effects.index.unique("effect"):
        keys = list(zip(*(table[column] for column in name.split(":")), strict=True)) if ":" in name else table[name]
        found = result.fixed_effects[name].to_dict()
        total += np.array([found[key] for key in keys])
    return total


def assert_adds_up(result, table):
    rows, names = result.products, list(result.model.beta.names)
    assert rows.xi.notna().any()
    assert_allclose(table[names] @ result.params[names] + by_row(result, table) + rows.xi, rows.delta, atol=1e-10)


DESIGNS = [
    (turnover(), "product"),
    (turnover(), "product + week"),
    (turnover(), "month + product + week"),
    (turnover(), "product + week + age"),
    (turnover(), "product + month:age"),
    (islands(), "week + product"),
    (crossed(), "product + week + store"),
]


@pytest.mark.parametrize(("table", "absorb"), DESIGNS)
def test_absorbing_is_least_squares_on_dummies(table, absorb):
    effects, dummies = FixedEffects.build(absorb, table), every_dummy(table, absorb)
    values, units = np.random.default_rng(1).normal(size=(len(table), 3)), [1, 1e-12, 1e12]
    expected = values - dummies @ np.linalg.lstsq(dummies, values)[0]
    assert_allclose(effects.absorb(values * units) / units, expected, atol=1e-11)
    assert_allclose(effects.absorb(values[:, 0]), expected[:, 0], atol=1e-11)
    assert_allclose(effects.dummies @ effects.coefficients(values[:, 0]), (values - expected)[:, 0], atol=1e-10)
    assert_array_equal(pickle.loads(pickle.dumps(effects)).absorb(values), effects.absorb(values))


def test_a_very_long_chain_is_absorbed():
    table = turnover(20_000, 2)
    effects, generator = FixedEffects.build("product + week", table), np.random.default_rng(0)
    # A chain has no cycle, so its effects fit any values.
    assert_allclose(effects.absorb(generator.normal(size=len(table))), 0, atol=1e-9)


def test_effects_that_cannot_be_absorbed_are_refused(monkeypatch):
    monkeypatch.setattr("mpecdemand.algebra.regression.RIDGE", 1e3)
    table = turnover()
    with pytest.raises(md.SolveError, match=r"product, week could not be absorbed.*C\(column\)"):
        FixedEffects.build("product + week", table).absorb(np.random.default_rng(0).normal(size=len(table)))


@pytest.fixture
def table():
    table = markets.products(consumers=10_000)
    return table.assign(
        season=table.market_ids % 3, year=table.market_ids // 10, brand="b" + table.firm_ids.astype(str)
    )


def test_estimates_and_errors_with_turnover_are_pyblps():
    pyblp = pytest.importorskip("pyblp")
    pyblp.options.verbose = False
    table = turnover(15).rename(columns={"product": "product_ids", "week": "market_ids"})
    columns = ["prices", "shares", "demand_instruments0", "demand_instruments1"]
    table[columns] = np.random.default_rng(0).uniform(0.05, 0.2, (len(table), 4))
    linear = pyblp.Formulation("0 + prices", absorb="C(product_ids) + C(market_ids)", absorb_options={"tol": 1e-14})
    theirs = pyblp.Problem(linear, table).solve()
    ours = md.fit(md.Model(md.Data(table), linear="prices", absorb="product_ids + market_ids"))
    assert_allclose(ours.params, theirs.beta.ravel(), rtol=1e-8)
    assert_allclose(ours.std_errors, theirs.beta_se.ravel(), rtol=1e-8)
    assert_allclose(ours.products.xi, theirs.xi.ravel(), atol=1e-9)
    assert_allclose(by_row(ours, table), theirs.xi_fe.ravel(), atol=1e-9)


def test_reported_effects_are_the_coefficients_of_dummies(table):
    table = table.sort_values(["market_ids", "product_ids"])
    dummies = pd.get_dummies(table.product_ids, prefix="p", dtype=float).join(pd.get_dummies(table.season, prefix="s"))
    linear = " + ".join(["0 + x + prices", *dummies.columns.drop("s_0")])
    explicit = md.fit(markets.model(table.join(dummies.astype(float)), linear=linear), md.MPEC(steps=1)).params
    found = md.fit(markets.model(table, absorb="product_ids + season"), md.MPEC(steps=1)).fixed_effects
    assert found.index.names == ["effect", "level"]
    assert list(found["product_ids"].index) == list(table.product_ids.unique())
    assert_allclose(found["product_ids"].sort_index(), explicit.filter(like="p_"), atol=1e-8)
    assert_allclose(found["season"], [0, *explicit.filter(like="s_")], atol=1e-8)
    assert found["season", 0] == 0


@pytest.mark.parametrize(
    "absorb",
    [
        "brand",
        "brand + season",
        "brand:season + year",
        "day + mixed + kind",
        "brand + C(brand)",
        "brand + year + market_ids",
    ],
)
def test_effects_keep_the_labels_of_the_data(table, absorb):
    table["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.year, "D")
    table["mixed"] = table.product_ids.map({0: 1, 1: "1", 2: 2.5, 3: "a", 4: 1, 5: 0}).astype(object)
    table["kind"] = pd.Categorical(table.season.map(dict(enumerate("zyx"))), list("wxyz"))
    assert_adds_up(md.fit(markets.model(table, absorb=absorb)), table)


def test_each_island_and_each_nested_set_has_its_own_zero():
    table = islands()
    for absorb, zeros in [
        ("product + week", [0, 100, 200]),
        ("product + month + week", sorted(table.week.groupby(table.month).min())),
    ]:
        effects = FixedEffects.build(absorb, table)
        values = np.random.default_rng(0).normal(size=len(table))
        sets = effects.by_level(effects.coefficients(values))
        assert list(effects.levels[-1][sets[-1] == 0]) == zeros
        fitted = sum(found[codes] for found, codes in zip(sets, effects.codes, strict=True))
        assert_allclose(fitted, values - effects.absorb(values), atol=1e-10)


def test_age_year_and_cohort_cannot_be_told_apart():
    table = turnover()
    effects = FixedEffects.build("product + week + age", table)
    with pytest.warns(UserWarning, match="how it is divided among them is arbitrary"):
        effects.by_level(effects.coefficients(np.random.default_rng(0).normal(size=len(table))))


def test_a_level_with_only_dropped_rows_has_no_effect(table):
    table.loc[(table.product_ids == 2) | (table.season == table.season.iloc[0]) & (table.year > 0), "quantity"] = 0
    result = md.fit(markets.model(table, absorb="product_ids + season"), md.MPEC(zeros="drop"))
    assert list(result.fixed_effects.index[result.fixed_effects.isna()]) == [("product_ids", 2)]
    assert result.fixed_effects["season"].iloc[0] == 0
    assert_adds_up(result, table)


def test_no_effects_give_an_empty_series(table):
    found = md.fit(markets.model(table)).fixed_effects
    assert found.empty
    assert found.index.names == ["effect", "level"]


@pytest.mark.parametrize(
    ("formulation", "arguments"),
    [
        (md.MPEC(), {"random": "0 + x"}),
        (md.MPEC(), {"nests": "nest"}),
        (md.NestedFixedPoint(), {"random": "0 + x"}),
        (md.EZMPEC(), {}),
        (md.Bounds(bootstrap=0), {"instruments": "z0"}),
    ],
)
def test_every_estimator_of_shares_adds_up(table, formulation, arguments):
    assert_adds_up(md.fit(markets.model(table, absorb="product_ids + season", **arguments), formulation), table)


@pytest.mark.parametrize("formulation", [md.CLEER(), md.MDLE(), md.ShareConstrained(), md.MixedLogit(zeros="drop")])
def test_every_likelihood_adds_up(formulation):
    products, *people = consumers.simulate(markets=8)
    products["half"] = products.market_ids % 2
    assert_adds_up(md.fit(consumers.model(products, *people, absorb="product_ids + half"), formulation), products)


def test_micro_moments_add_up():
    products, *people = micro_markets.tables()
    assert_adds_up(md.fit(micro_markets.model(products, *people, absorb="product_ids"), md.MicroGMM()), products)


def test_a_probit_adds_up():
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"market_ids": range(600), "x": generator.normal(size=600), "town": np.arange(600) % 3})
    table["quantity"] = generator.binomial(5_000, ndtr(-1 + 0.3 * table.x + 0.5 * table.town))
    model = md.Model(md.Data(table, quantity="quantity", size=5_000), linear="x", absorb="town")
    result = md.fit(model, md.Bounds(link="probit", bootstrap=0))
    assert_allclose(result.fixed_effects["town"], [-1, -0.5, 0], atol=0.02)
    assert_adds_up(result, table)


def test_a_saved_result_has_the_same_effects(table, tmp_path):
    result = md.fit(markets.model(table, absorb="brand:season + year"))
    expected = result.fixed_effects
    result.save(tmp_path / "result.mpec")
    pd.testing.assert_series_equal(md.load(tmp_path / "result.mpec").fixed_effects, expected, check_exact=True)


def test_files_from_the_first_release_have_effects_too():
    results = [md.load(path) for path in (Path(__file__).parents[1] / "saved/v1").glob("*.mpec")]
    points = [result for result in results if isinstance(result, md.Result)]
    assert any(result.model.effects for result in points)
    for result in points:
        assert len(result.fixed_effects) == sum(map(len, result.model.effects.levels))
        assert np.isfinite(result.fixed_effects).all()
