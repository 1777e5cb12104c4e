"""Hypercube instrument functions, against equations 16 and 17 written out cube by cube."""

from collections import defaultdict
from itertools import product

import markets
import numpy as np
import pytest
from scipy import linalg, sparse, stats

import mpecdemand as md
from mpecdemand.instruments.cubes import hypercubes
from mpecdemand.instruments.model_cubes import model_cubes


def direct(z, groups, r_max):
    """Return mu by set of rows."""
    z = (z - z.mean(axis=0)) / z.std(axis=0, ddof=1)
    unit = stats.norm.cdf(z @ linalg.inv(linalg.sqrtm(np.atleast_2d(np.cov(z.T)))))
    total, levels, found = sum((100 + r) ** -2 for r in range(1, r_max + 1)), np.unique(groups), defaultdict(float)
    for r, level in product(range(1, r_max + 1), levels):
        for corner in product(range(2 * r), repeat=z.shape[1]):
            a = np.array(corner)
            inside = ((a / (2 * r) < unit) & (unit <= (a + 1) / (2 * r))).all(axis=1) & (groups == level)
            if inside.any():
                found[tuple(np.flatnonzero(inside))] += (100 + r) ** -2 / total / (2 * r) ** z.shape[1] / len(levels)
    return dict(found)


def by_rows(cubes):
    rows = [tuple(np.flatnonzero(row)) for row in cubes.matrix.toarray()]
    assert len(set(rows)) == len(rows)
    return dict(zip(rows, cubes.weights, strict=True))


@pytest.mark.parametrize(("dimensions", "levels", "r_max"), [(1, 1, 9), (1, 3, 6), (2, 2, 3), (3, 1, 2)])
def test_cubes_and_weights_are_the_papers(dimensions, levels, r_max):
    generator = np.random.default_rng(dimensions + levels)
    z = 5 + generator.normal(size=(80, dimensions)) @ generator.normal(size=(dimensions, dimensions))
    groups = generator.integers(levels, size=80)
    cubes = hypercubes(80, {f"z{k}": v for k, v in enumerate(z.T)}, {"g": groups}, r_max=r_max, projections=3)
    assert by_rows(cubes) == pytest.approx(direct(z, groups, r_max))
    values = generator.normal(size=(80, 2))
    assert cubes.sums(values) == pytest.approx(cubes.matrix @ values)
    assert cubes.sums(sparse.csr_array(values)).toarray() == pytest.approx(cubes.matrix @ values)
    assert cubes.counts == pytest.approx(cubes.matrix.sum(axis=1))


def test_units_and_order_of_instruments_do_not_matter():
    a, b = np.random.default_rng(0).normal(size=(2, 60))
    first = hypercubes(60, {"a": a, "b": a + b}, {}, r_max=3)
    second = hypercubes(60, {"b": 1000 * (a + b) + 7, "a": a - 50}, {}, r_max=3)
    assert by_rows(first) == pytest.approx(by_rows(second))


def test_indicators_can_stand_beside_the_cubes():
    generator = np.random.default_rng(1)
    z, groups = generator.normal(size=(90, 1)), generator.integers(3, size=90)
    expected = {rows: mu / 2 for rows, mu in direct(z, np.zeros(90), 2).items()}
    expected |= {tuple(np.flatnonzero(groups == level)): 1 / 6 for level in range(3)}
    assert by_rows(hypercubes(90, {"z": z[:, 0]}, {"g": groups}, r_max=2, interact=False)) == pytest.approx(expected)


@pytest.mark.parametrize(("count", "cut"), [(2, {2}), (3, {1, 2}), (7, {1})])
def test_many_instruments_are_projected(count, cut):
    z = np.random.default_rng(2).normal(size=(count, 500))
    cubes = hypercubes(500, {f"z{k}": v for k, v in enumerate(z)}, {})
    assert set(cubes.dimensions) == cut
    assert cubes.weights.sum() == pytest.approx(1, abs=0.01)


def test_the_model_gives_the_defaults():
    table = markets.products().assign(promoted=lambda t: (t.z1 > 0) * 1.0)
    model = markets.model(table, linear="prices + promoted", instruments="z0 + I(z0**2)", absorb="product_ids")
    explicit = hypercubes(len(table), {"z0": table.z0}, {"both": 2 * table.product_ids + table.promoted})
    assert by_rows(model_cubes(model)) == pytest.approx(by_rows(explicit))
    assert by_rows(model_cubes(model, "z0", "product_ids + promoted")) == pytest.approx(by_rows(explicit))
    assert len(model_cubes(model, "", "nest:promoted")) == 4
    assert len(model_cubes(model, "", "")) == 1


def panel(markets_count):
    table = markets.products(markets=markets_count, most=12, fewest=12)
    return table.assign(promoted=(table.z1 > 0.8) * 1.0, displayed=(table.z2 > 0) * 1.0, week=table.market_ids // 5)


@pytest.mark.parametrize("discrete", [None, "promoted + product_ids"])
def test_discrete_instruments_give_their_joint_cells(discrete):
    table = panel(60)
    model = markets.model(table, linear="prices + promoted", instruments="z0", absorb="product_ids")
    expected = direct(table[["z0"]].to_numpy(), (2 * table.product_ids + table.promoted).to_numpy(), 2)
    assert by_rows(model_cubes(model, discrete=discrete, r_max=2)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("count", "discrete", "cells"),
    [
        (60, "product_ids + promoted + displayed", "product_ids:promoted:displayed"),
        (25, "product_ids + promoted + displayed", "product_ids:promoted, product_ids:displayed"),
        (60, "product_ids + week + promoted", "product_ids:promoted, week:promoted"),
        (60, "market_ids + product_ids + promoted", "product_ids:promoted, plus indicators of market_ids"),
    ],
)
def test_cells_are_joined_only_while_they_stay_large(count, discrete, cells):
    description = model_cubes(markets.model(panel(count)), "z0", discrete).description
    assert sorted(description.split("crossed with indicators of ")[1].split(", ")) == sorted(cells.split(", "))


def test_only_coarse_instruments_are_crossed_by_default():
    table = markets.products(markets=10, most=30, fewest=30)
    cubes = model_cubes(markets.model(table), "z0", "market_ids + nest + product_ids")
    assert cubes.description.endswith("crossed with indicators of nest, plus indicators of market_ids, product_ids")
    assert sorted(cubes.counts[cubes.r == 0]) == [10] * 30 + [30] * 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"continuous": "prices"}, "'prices', which is endogenous"),
        ({"discrete": "I(prices > 1)"}, "endogenous"),
        ({"continuous": "C(nest)"}, "Move it to `discrete`"),
        ({"continuous": "z0 + I(2 * z0)"}, "collinear"),
        ({"continuous": "I(0 * z0)"}, "constant"),
        ({"continuous": "z9"}, "z9"),
        ({"r_max": 5000}, "Lower `r_max`"),
        ({"r_max": 0}, "r_max must be"),
    ],
)
def test_unusable_instruments_are_named(arguments, message):
    with pytest.raises(md.InputError, match=message):
        model_cubes(markets.model(markets.products()), **arguments)


def test_too_many_cubes_are_refused_before_they_are_built():
    z = np.random.default_rng(3).normal(size=(3, 60_000))
    with pytest.raises(md.InputError, match="projections=1"):
        hypercubes(60_000, dict(zip("abc", z, strict=True)), {}, r_max=100, projections=3)
