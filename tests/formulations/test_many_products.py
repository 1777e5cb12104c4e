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
from mpecdemand.counterfactuals.curvature import fails_second_order, profit_hessians
from mpecdemand.counterfactuals.ownership import read_ownership
from mpecdemand.demand import chunks, system
from mpecdemand.formulations.common import starts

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


@pytest.mark.parametrize("size", [0, 1e-9, 0.1, 1.5, 5, 300])
@pytest.mark.parametrize("unit", [1, 1e6])
def test_choices_at_other_prices_follow_from_those_that_are_kept(size, unit, monkeypatch):
    table = markets.products(markets=4)
    held = {name: value / unit if "prices" in name else value for name, value in HELD.items()}
    table["prices"] *= unit
    demand = md.fit(markets.model(table, **RANDOM, fixed=held), md.MPEC(steps=1))._fitted
    prices = demand.column("prices") + size * unit * np.random.default_rng(0).uniform(-1, 1, len(table))
    expected = demand.at_prices(prices).shares()
    iterate_always(monkeypatch)
    np.testing.assert_allclose(demand.keeping_choices().at_prices(prices).shares(), expected, rtol=1e-13)


@pytest.mark.parametrize("sigma", [1.3, 2.5])
@pytest.mark.parametrize("weights", [None, 0.5])
def test_the_bound_on_curvature_passes_no_firm_that_fails(sigma, weights, monkeypatch):
    table = markets.products(markets=150)
    terms = {"random": "0 + prices", "integration": md.Quadrature(5), "fixed": {"prices": -4.0, "sigma[prices]": sigma}}
    result = md.fit(markets.model(table, **terms), md.MPEC(steps=1))
    demand, owners = result._fitted, read_ownership(result.model, None, weights, "")
    costs = demand.column("prices") * np.random.default_rng(0).uniform(0.2, 0.95, len(table))

    def firms_examined():
        hessians = profit_hessians(demand, owners, costs)
        return sum(demand.map(lambda point: sum(len(blocks) for *_, blocks in hessians(point))))

    expected, firms = fails_second_order(demand, owners, costs), firms_examined()
    assert 0.1 < expected.mean() < 0.9
    iterate_always(monkeypatch)
    assert fails_second_order(demand, owners, costs).tolist() == expected.tolist()
    assert firms_examined() < 0.8 * firms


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


def test_the_default_is_the_faster_form_and_mpec_says_when_it_is_not(monkeypatch):
    model = markets.model(markets.products(sigma=1), random="0 + x")
    small = md.fit(model)
    assert small.method.startswith("MPEC(")
    assert not any("NestedFixedPoint" in note for note in small.notes)
    monkeypatch.setattr(system, "WORK_PER_ENTRY", 0)
    monkeypatch.setattr(system, "LEAST_WORK", 1)
    default, explicit = md.fit(model), md.fit(model, md.MPEC())
    assert default.method.startswith("NestedFixedPoint(")
    assert explicit.solves[0].constraints > len(model.data)
    assert any("NestedFixedPoint() gives the same estimates much faster" in note for note in explicit.notes)
    assert_series_equal(default.params, small.params, rtol=1e-6)
    assert md.fit(markets.model(markets.products())).method.startswith("MPEC(")


@pytest.mark.parametrize("formulation", [md.MPEC(steps=1), md.NestedFixedPoint(steps=1)], ids=repr)
def test_a_large_problem_starts_near_its_optimum_unless_told_not_to(formulation, monkeypatch):
    model = markets.model(markets.products(markets=60, sigma=2), random="0 + x")
    monkeypatch.setattr(starts, "MANY_PROBABILITIES", 0)
    plain, started = (md.fit(model, formulation, accelerate=choice) for choice in (False, True))
    assert [solve.is_accelerator for solve in plain.solves] == [False]
    assert [solve.is_accelerator for solve in started.solves] == [False, True]
    assert started.solves[0].iterations <= 3 < plain.solves[0].iterations
    assert_series_equal(started.params, plain.params, rtol=1e-6)
