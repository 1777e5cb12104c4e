from itertools import product

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013
from scipy.optimize import linprog
from scipy.stats import beta

import mpecdemand as md
from mpecdemand.designs.valuations import CommonValuations
from mpecdemand.formulations.nonparametric.partition import most_cells, partition

TARGET = {0: 2.0, 1: 1.5}


def one_product(prices, sales, size=1000):
    table = pd.DataFrame({"market_ids": range(len(prices)), "product_ids": "a", "prices": prices, "quantity": sales})
    return md.Data(table, quantity="quantity", size=size)


def ends(result):
    return result.tidy()[["lower", "upper"]].to_numpy()


def has_interior(prices, choices):
    """Maximise the margin by which valuations make these choices."""
    goods, rows, limits = np.eye(prices.shape[1] + 1), [], []
    for p, j in zip(np.pad(prices, ((0, 0), (0, 1))), choices, strict=True):
        if np.isinf(p[j]):
            return False
        for k in np.flatnonzero(np.isfinite(p) & (goods[j] == 0)):
            rows.append(np.append((goods[k] - goods[j])[:-1], 1))
            limits.append(p[k] - p[j])
    return -linprog(-goods[-1], rows, limits, bounds=[(None, None)] * prices.shape[1] + [(None, 1)]).fun > 1e-7


@pytest.mark.parametrize(
    "prices",
    [
        [[1.1, 1.0], [2.1, 2.0], [1.1, 0.3], [1.1, 1.0]],
        [[1.0, np.inf, 0.4], [0.7, 2.0, 0.9], [np.inf, 1.2, 0.1]],
    ],
    ids=["ties", "products not offered"],
)
def test_partition_is_every_choice_sequence_with_an_interior(prices):
    prices = np.array(prices)
    sequences = product(range(prices.shape[1] + 1), repeat=len(prices))
    assert sorted(map(tuple, partition(prices, 100))) == [s for s in sequences if has_interior(prices, s)]


@pytest.mark.parametrize(("vectors", "products"), [(7, 1), (9, 2), (6, 3), (3, 5)])
def test_partition_has_the_stated_size_and_holds_every_consumer(vectors, products):
    generator = np.random.default_rng(vectors)
    prices = generator.uniform(size=(vectors, products))
    cells = partition(prices, 1000)
    surplus = np.pad(generator.normal(0.5, 0.5, (2000, 1, products)) - prices, ((0, 0), (0, 0), (0, 1)))
    assert len(cells) == most_cells(vectors, products)
    assert set(map(tuple, surplus.argmax(axis=2))) <= set(map(tuple, cells))


@pytest.mark.parametrize(
    ("price", "expected"), [(0.5, [0.6, 1]), (2, [0.4, 0.4]), (2.5, [0.1, 0.4]), (9, [0, 0.1]), (np.inf, [0, 0])]
)
def test_one_product_is_bounded_by_the_neighbouring_prices(price, expected):
    found = md.nonparametric_bounds(one_product([1, 3, 2], [600, 100, 400]), {"a": price}, bounds="none")
    assert ends(found) == approx(np.array([expected, 1 - np.flip(expected)]), abs=1e-7)
    assert list(found.tidy().index) == ["a", "outside"]


def test_bands_widen_the_bounds_by_their_closed_forms():
    data, tail = one_product([1, 3], [600, 100]), (1 - 0.9**0.5) / 2
    radius = np.sqrt(-np.log(tail) / 2000)
    hoeffding, binomial = (
        ends(md.nonparametric_bounds(data, {"a": 2}, bounds=kind, level=0.9))[0] for kind in ("hoeffding", "binomial")
    )
    assert hoeffding == approx([0.1 - radius, 0.6 + radius])
    assert binomial == approx([beta.ppf(tail, 100, 901), beta.isf(tail, 601, 400)])


def test_demand_that_rises_with_price_rejects_the_model():
    data = one_product([1, 2], [200, 500])
    assert md.nonparametric_bounds(data, {"a": 2}, bounds="none").violation == approx(0.15)
    found = md.nonparametric_bounds(data, {"a": 2})
    assert found.rejected
    assert np.isnan(ends(found)).all()
    assert "MODEL REJECTED" in repr(found)


@pytest.mark.parametrize("seed", range(3))
def test_sampling_noise_makes_program_22_infeasible_where_23_covers(seed):
    design = CommonValuations()
    data, truth = design.simulate(seed).model.data, design.shares(list(TARGET.values()))
    exact = design.shares(data.products.prices.to_numpy().reshape(-1, 2))[:, :-1].ravel()
    sharp = ends(md.nonparametric_bounds(md.Data(data.products.assign(shares=exact)), TARGET, bounds="none"))
    wide = ends(md.nonparametric_bounds(data, TARGET, bounds="hoeffding"))
    assert md.nonparametric_bounds(data, TARGET, bounds="none").rejected
    assert np.all(np.diff([wide[:, 0], sharp[:, 0], truth, sharp[:, 1], wide[:, 1]], axis=0) >= -1e-7)


def test_order_and_labels_do_not_matter():
    table = CommonValuations(markets=8).simulate(0).model.data.products
    renamed = table.assign(product_ids=table.product_ids.map({0: "z", 1: "b"})).sample(frac=1, random_state=0)
    first, second = (
        md.nonparametric_bounds(md.Data(rows, quantity="quantity", size=500), prices).tidy()
        for rows, prices in ((table, TARGET), (renamed, pd.Series({"b": 1.5, "z": 2.0})))
    )
    assert second.loc[["z", "b", "outside"]].to_numpy() == approx(first.to_numpy())


@pytest.mark.parametrize(
    ("markets", "products", "options", "message"),
    [(20, 2, {"max_cells": 252}, "253 cells, above max_cells=252"), (100, 30, {}, r"more than 10\^15 cells")],
)
def test_a_large_partition_is_refused_before_it_is_built(markets, products, options, message):
    data = CommonValuations(markets=markets, products=products).simulate(0).model.data
    with pytest.raises(md.InputError, match=message):
        md.nonparametric_bounds(data, dict.fromkeys(range(products), 2.0), **options)


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        ({}, "no price for a"),
        ({"b": 1}, "not a product"),
        ({"a": np.nan}, "must be a number"),
        ({"a": "1"}, "must be a number"),
        (pd.Series([1, 2], ["a", "a"]), "twice"),
        ([1.0], "must map"),
    ],
)
def test_bad_prices_are_named(prices, message):
    with pytest.raises(md.InputError, match=message):
        md.nonparametric_bounds(one_product([1, 2], [500, 200]), prices)


def test_bands_need_the_market_size():
    data = md.Data(pd.DataFrame({"market_ids": [0], "product_ids": "a", "prices": 1.0, "shares": 0.2}))
    with pytest.raises(md.InputError, match="nonparametric_bounds needs the market size"):
        md.nonparametric_bounds(data, {"a": 1})


def test_bounds_survive_saving(tmp_path):
    found = md.nonparametric_bounds(one_product([1, 3], [600, 100]), {"a": 2})
    found.save(tmp_path / "bounds")
    assert repr(md.load(tmp_path / "bounds")) == repr(found)
