"""The methods that form no J x J matrix give the answers of those that do."""

import tracemalloc

import markets
import micro_markets
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import mpecdemand as md
from mpecdemand.algebra import krylov
from mpecdemand.demand import chunks

pytestmark = pytest.mark.filterwarnings("ignore:.*implied marginal costs are negative")

RANDOM = {"random": "0 + x + prices", "integration": md.Quadrature(3)}
HELD = {"prices": -4.0, "sigma[x]": 0.8, "sigma[prices]": 0.6}
MODELS = {
    "logit": {"fixed": {"prices": -4.0}},
    "nested": {"nests": "nest", "fixed": {"prices": -4.0, "rho": 0.5}},
    "random": RANDOM | {"fixed": HELD},
    "both": RANDOM | {"nests": "nest", "fixed": HELD | {"rho": 0.3}},
}
WEIGHTS = {"none": None, "common": 0.3, "by pair": pd.DataFrame([[1, 0.2, 0], [0.5, 1, 0.1], [0, 0.4, 1]])}


def iterate_always(monkeypatch):
    monkeypatch.setattr(chunks, "MANY_PRODUCTS", 0)
    monkeypatch.setattr(krylov, "solve_each", None)


@pytest.mark.parametrize("weights", WEIGHTS.values(), ids=WEIGHTS)
@pytest.mark.parametrize("arguments", MODELS.values(), ids=MODELS)
def test_costs_and_mergers_match_the_dense_ones(arguments, weights, monkeypatch):
    table = markets.products(markets=8, xi=0.1)
    result = md.fit(markets.model(table, **arguments), md.MPEC(steps=1))

    def answers():
        costs = result.costs(profit_weights=weights)
        merger = result.merger(table.firm_ids.replace(1, 0), costs=costs, profit_weights=0.2)
        return costs, merger, result.aggregate_elasticities()

    costs, merger, elasticities = answers()
    iterate_always(monkeypatch)
    found = answers()
    assert np.isfinite(merger.to_numpy()).all()
    assert_series_equal(found[0], costs, rtol=1e-9)
    assert_frame_equal(found[1], merger, rtol=1e-8)
    assert_series_equal(found[2], elasticities, rtol=1e-10)


@pytest.mark.parametrize("more", [{}, {"nests": "nest"}], ids=["plain", "nested"])
@pytest.mark.parametrize("conditional", [False, True])
def test_the_forms_of_micro_gmm_agree(more, conditional, monkeypatch):
    model = micro_markets.model(*micro_markets.tables(count=10, sampled=60), **more)
    expected = md.fit(model, md.MicroGMM(form="constrained", conditional=conditional))
    iterate_always(monkeypatch)
    nested = md.MicroGMM(form="nested", conditional=conditional)
    result = md.fit(model, nested)
    assert result.converged
    assert "delta" not in nested.build(model).variable_blocks
    assert nested.build(model).check_derivatives().passed
    assert_series_equal(result.params, expected.params, rtol=1e-5, atol=1e-6)
    assert_series_equal(result.std_errors, expected.std_errors, rtol=1e-4)
    assert_frame_equal(result.micro_moments, expected.micro_moments, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("more", [{}, {"nests": "nest"}], ids=["plain", "nested"])
def test_a_fit_and_a_merger_take_less_memory_than_one_square_matrix(more):
    products, generator = 3_000, np.random.default_rng(0)
    table = pd.DataFrame(generator.normal(size=(2 * products, 3)), columns=["x", "z0", "xi"])
    table = table.assign(market_ids=table.index // products, product_ids=table.index % products)
    table = table.assign(
        prices=3 + 0.3 * table.z0, xi=0.05 * table.xi, firm_ids=table.index % 300, nest=table.index % 3
    )
    table["x"] *= 1 + table.market_ids
    nodes, weights = markets.normal_nodes(5)
    table = markets.with_shares(table, 0.7 * np.outer(table.x, nodes), weights, mean=-5)
    arguments = {"random": "0 + x", "integration": md.Quadrature(5), "instruments": "z0 + I(x**2)"}
    model = markets.model(table, **arguments, **more, fixed={"rho": 0.2} if more else None)
    md.fit(markets.model(markets.products(), **arguments)).costs()  # Imports take memory too.
    tracemalloc.start()
    try:
        result = md.fit(model)
        merger = result.merger(table.firm_ids // 2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.converged
    assert np.isfinite(merger.to_numpy()).all()
    assert peak < 8 * products**2 / 2
