"""Directions over the sphere or from the user, the markup p - c, and diversion by quality, with no market size."""

from functools import cache

import markets
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.stats import norm

import mpecdemand as md
from mpecdemand.designs.bugni_horowitz_zhang import RULE, BugniHorowitzZhang
from mpecdemand.formulations.market_size.sets import inequalities_of
from mpecdemand.formulations.market_size.sphere import spread

OUTSIDE = (0.6, 0.999)


@cache
def model(products=3, sigma=0.0):
    return BugniHorowitzZhang(markets=100, sigma=sigma, products=products).simulate(0).model


@cache
def fitted(products=3, **options):
    result = md.fit(model(products), md.UnknownMarketSize(**{"outside": OUTSIDE} | options))
    assert result.converged, result
    return result


def moments(model, **options):
    return inequalities_of(md.UnknownMarketSize(**{"outside": OUTSIDE} | options), model).moments


def assert_tests_these(result, directions):
    """Example 5, written out for these directions and their opposites."""
    wide = result.model.data.products.pivot(index="market_ids", columns="product_ids")
    quantity = wide.quantity.to_numpy()
    q = norm.isf(0.05 / (2 * len(directions)))
    assert result.critical_value == pytest.approx(q / np.sqrt(1 - q**2 / 100))
    for constant, slope in (-9, -1), (-3, -2), (6, -2), (0, 1), (2, -4):
        base = np.log(quantity / quantity.sum(axis=1, keepdims=True)) - constant - slope * wide.prices.to_numpy()
        ends = [base + np.log((1 - s0) / s0) for s0 in OUTSIDE]
        m = np.array([-np.maximum(*(xi @ (s * np.array(v)) for xi in ends)) for v in directions for s in (1, -1)])
        found = result.grid({"Intercept": [constant], "prices": [slope]}, jobs=1).statistic.iloc[0]
        assert found == pytest.approx(np.max(10 * m.mean(axis=1) / m.std(axis=1)))


def test_two_products_have_evenly_spaced_angles():
    angles = 2 * np.pi * np.arange(8) / 16
    assert_tests_these(fitted(2, directions=16, cubes=0), np.column_stack([np.cos(angles), np.sin(angles)]))


def test_given_directions_are_used_as_they_stand():
    table = pd.DataFrame([[1, -2, 1], [0.5, 0, 3]], columns=[2, 0, 1])
    result = md.fit(model(), md.UnknownMarketSize(outside=OUTSIDE, cubes=0, directions=[table, {"1": 1e-20}]))
    assert_tests_these(result, [[-2, 1, 1], [0, 3, 0.5], [0, 1, 0]])


@pytest.mark.parametrize(("products", "sums_to_zero"), [(3, False), (4, True)])
def test_the_sphere_is_covered_nearly_as_well_as_it_can_be(products, sums_to_zero):
    axes, trials = spread(50, products, sums_to_zero), np.random.default_rng(1).normal(size=(20_000, products))
    trials -= sums_to_zero * trials.mean(axis=1, keepdims=True)
    farthest = np.arccos((np.abs(trials @ axes.T).max(axis=1) / np.linalg.norm(trials, axis=1)).min())
    # A hundred caps with a smaller angle have less area than the sphere.
    assert farthest < 1.5 * np.arccos(1 - 2 / 100)
    assert np.linalg.norm(axes, axis=1) == pytest.approx(1)
    assert not sums_to_zero or axes.sum(axis=1) == pytest.approx(0, abs=1e-12)


def test_with_no_information_the_sphere_holds_contrasts_and_still_bounds_the_price():
    result = fitted(directions=12, outside=(0, 1))
    assert dict(result.details)["Inequalities"].endswith("in 12 directions")
    assert -3 < result.conf_int().lower["prices"] < -2 < result.conf_int().upper["prices"] < -1
    assert any("1 are used" in note for note in fitted(2, directions=12, outside=(0, 1)).notes)


def test_the_default_can_be_joined_and_a_saved_result_keeps_its_directions(tmp_path):
    assert md.UnknownMarketSize(directions="default") == md.UnknownMarketSize()
    options = md.UnknownMarketSize(outside=OUTSIDE, cubes=4, directions=["default", 10, {0: 2, 1: -1}])
    assert "directions=['default', 10, {0: 2.0, 1: -1.0}]" in repr(options)
    assert options in {options}
    parts = [moments(model(), cubes=4, directions=part).declared for part in options.directions]
    assert inequalities_of(options, model()).moments.declared == sum(parts)
    result = md.fit(model(), options)
    result.save(tmp_path / "result.mpec")
    assert_frame_equal(md.load(tmp_path / "result.mpec").markups(0, [0]), result.markups(0, [0]), rtol=1e-5)


def test_a_contrast_stays_one_where_products_are_missing():
    table = markets.products(markets=90, most=4, fewest=1)
    found = moments(markets.model(table), directions={0: 2, 1: -1, 2: -1}, outside=(0, 1))
    weights = table.product_ids.map({0: 1, 1: -0.5, 2: -0.5})
    expected = (weights - weights.groupby(table.market_ids).transform("mean")).fillna(0)
    assert found.V[: found.V.shape[0] // 2].sum(axis=0) == pytest.approx(expected.to_numpy())
    assert found.declared == len(found.labels)


def test_a_given_direction_that_restricts_nothing_is_named():
    result = md.fit(model(), md.UnknownMarketSize(directions=[{0: 1, 1: -1}, {2: 1}]))
    assert any("supremum is infinite: 2." in note for note in result.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"directions": bad}, "an even number") for bad in (7, 0, True, "sphere", [], [1, -1], np.eye(3))],
        ({"directions": [2, 4]}, "one number"),
        ({"directions": {0: np.nan}}, "finite"),
        ({"directions": {0: 0}}, "no weight"),
        ({"directions": {9: 1}}, "weighs 9, which is not a product"),
        ({"directions": {0: 1}, "outside": (0, 1)}, "weights sum to zero"),
        ({"directions": 8, "products": 0}, "Raise `products`"),
    ],
)
def test_bad_directions_are_refused(options, message):
    with pytest.raises(md.InputError, match=message):
        moments(model(), **options)


def test_directions_that_the_data_cannot_serve_are_refused():
    table = markets.products(markets=40, most=4, fewest=4)
    with pytest.raises(md.InputError, match="the data have none"):
        moments(markets.model(table.drop(columns="product_ids")), directions=8)
    with pytest.raises(md.InputError, match="only 2 of the markets"):
        moments(markets.model(table.query("product_ids != 0 or market_ids < 2")), directions={0: 1, 1: -1})
    absorbed = {"linear": "0 + x + prices"}
    with pytest.raises(md.InputError, match="fixed effects were left out"):
        moments(markets.model(table, absorb="product_ids", **absorbed), effects=2, directions={0: 1, 1: 1, 3: 1})
    with pytest.raises(md.InputError, match="must sum to zero"):
        moments(markets.model(table, absorb="market_ids", **absorbed), directions={0: 1})


def test_the_papers_markup_has_its_closed_form():
    """Example 6: p - c is -1 / (b (1 - s)), whose ends are at corners."""
    result, rows = fitted(), model().data.products.query("market_ids == 0")
    s = (1 - np.array(OUTSIDE)) * rows.quantity.iloc[1] / rows.quantity.sum()
    found = result.markups(0, [1], relative=False).loc[1]
    for columns in ["lower", "upper"], ["range_lower", "range_upper"]:
        corners = -1 / np.outer(result.tidy().loc["prices", columns], 1 - s)
        assert found[columns].tolist() == pytest.approx([corners.min(), corners.max()], rel=1e-4)
    assert fitted(outside=(0, 1)).markups(0, [0], firms=0, relative=False).upper[0] == np.inf


@pytest.mark.filterwarnings("ignore:.*like higher prices")
def test_at_known_parameters_the_markup_and_the_diversion_are_those_of_a_point_estimate():
    table = model(sigma=0.5).data.products
    arguments = {
        "linear": "1 + prices",
        "instruments": "cost + rival_cost",
        "random": "0 + prices",
        "integration": RULE,
    }
    arguments["fixed"] = {"prices": -2.0, "sigma[prices]": 0.5}
    size = table.groupby("market_ids").quantity.transform("sum") / (1 - table.benchmark)
    known = md.Model(md.Data(table.assign(size=size), quantity="quantity", size="size"), **arguments)
    point, sets = md.fit(known), md.fit(known, md.UnknownMarketSize(radius=0, cubes=0))
    margin = (table.prices - point.costs())[table.market_ids == 0].to_numpy()
    assert sets.markups(0, relative=False).range_upper.to_numpy() == pytest.approx(margin, rel=1e-6)
    expected = point.diversion_ratios(0, quality=True)
    for (product, to), row in sets.diversion_ratios(0, quality=True).iterrows():
        assert [row.range_lower, row.range_upper] == pytest.approx(2 * [expected.loc[product, to]], rel=1e-6)
    assert not np.allclose(expected, point.diversion_ratios(0), rtol=1e-2)
