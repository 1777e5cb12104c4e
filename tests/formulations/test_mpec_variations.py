"""The textbook ways to write MPEC are one estimator."""

import itertools

import markets
import numpy as np
import pandas as pd
import pytest
from programs import IPOPT_ROUTES

import mpecdemand as md

CHOICES = {
    "shares": ["logs", "levels"],
    "variable": ["delta", "xi"],
    "moments": ["lifted", "inline"],
    "concentrate": [True, False],
}
EVERY = [dict(zip(CHOICES, values, strict=True)) for values in itertools.product(*CHOICES.values())]
INCLUSIVE = [{"inclusive_values": True} | more for more in ({}, {"shares": "levels"}, {"variable": "xi"})]
SINGLE = [{name: values[1]} for name, values in CHOICES.items()]
RANDOM = {"random": "0 + x", "integration": md.Quadrature(7)}
MODELS = {
    "logit": {},
    "nested": {"nests": "nest", "bounds": {"rho": (-1, 0.9)}},
    "absorbed": RANDOM | {"absorb": "product_ids + market_ids"},
    "restricted": RANDOM | {"fixed": {"x": 1.1}, "bounds": {"prices": (None, -1.8)}},
}


def assert_same(result, expected):
    assert result.converged
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)
    assert result.params.to_numpy() == pytest.approx(expected.params.to_numpy(), rel=1e-6, abs=1e-7)
    assert result.std_errors.to_numpy() == pytest.approx(expected.std_errors.to_numpy(), rel=1e-5, nan_ok=True)
    assert result.products.to_numpy() == pytest.approx(expected.products.to_numpy(), abs=1e-6)


@pytest.fixture(scope="module")
def model():
    return markets.model(markets.products(sigma=1), **RANDOM)


@pytest.fixture(scope="module")
def expected(model):
    return md.fit(model, md.NestedFixedPoint())


@pytest.mark.parametrize("variation", EVERY, ids=lambda v: "-".join(map(str, v.values())))
def test_every_combination_agrees_with_the_nested_fixed_point(model, expected, variation):
    assert_same(md.fit(model, md.MPEC(**variation)), expected)


@pytest.mark.parametrize("formulation", [md.MPEC, md.NestedFixedPoint])
def test_quasi_newton_agrees(model, expected, formulation):
    assert_same(md.fit(model, formulation(), solver=md.Ipopt(hessian="quasi-newton")), expected)


@pytest.mark.parametrize("arguments", MODELS.values(), ids=MODELS)
def test_variations_agree_on_other_models(arguments):
    model = markets.model(markets.products(sigma=1), **arguments)
    expected = md.fit(model, md.NestedFixedPoint())
    for variation in [{}, *SINGLE, *INCLUSIVE]:
        assert_same(md.fit(model, md.MPEC(**variation)), expected)


@pytest.mark.parametrize("most", [0.9, 0.99])
def test_steep_equations_at_a_bound_converge(most):
    table = markets.products(sigma=1)
    model = markets.model(table, nests="nest", bounds={"rho": (most - 0.001, most)}, **RANDOM)
    result = md.fit(model, md.MPEC(steps=1))
    assert result.converged
    assert result.solution.active().label.tolist() == ["rho"]
    assert result.objective == pytest.approx(md.fit(model, md.NestedFixedPoint(steps=1)).objective, rel=1e-6)


@pytest.mark.parametrize("route", ["atoms", "cyipopt"])
def test_a_long_first_step_does_not_lose_the_shares(route):
    table = pd.read_csv(pytest.importorskip("pyblp").data.BLP_PRODUCTS_LOCATION).query("market_ids < 1979")
    terms = {"linear": "1 + prices + hpwt + air + mpd + space", "random": "1 + air + hpwt"}
    model = md.Model(md.Data(table, product="car_ids"), integration=md.Quadrature(3), **terms)
    result = md.fit(model, md.MPEC(steps=1), solver=IPOPT_ROUTES[route]())
    assert result.converged
    assert result.objective == pytest.approx(md.fit(model, md.NestedFixedPoint(steps=1)).objective, rel=1e-6)


def test_levels_fit_tiny_shares():
    table = markets.products(sigma=1)
    model = markets.model(table.assign(shares=table.shares * np.where(table.product_ids == 0, 1e-9, 1)), **RANDOM)
    result = md.fit(model, md.MPEC(shares="levels", steps=1))
    assert result.converged
    assert (result.products.fitted_share / model.data.products.shares).to_numpy() == pytest.approx(1, rel=1e-7)


def test_each_argument_changes_the_program(model):
    default, rows = md.MPEC().build(model), len(model.data)
    levels, xi, inline, with_beta = (md.MPEC(**variation).build(model) for variation in SINGLE)
    assert list(default.variable_blocks) == ["theta", "delta", "g"]
    assert "exp(log_s(theta, delta)) / S = 1" in str(levels)
    assert list(xi.variable_blocks) == ["theta", "beta", "xi", "g"]
    assert list(with_beta.variable_blocks) == ["theta", "delta", "beta", "g"]
    assert list(md.MPEC(inclusive_values=True).build(model).variable_blocks) == ["theta", "delta", "inclusive", "g"]
    assert inline.sizes()["hessian_nonzeros"] == (rows + 1) * (rows + 2) // 2 > 10 * default.sizes()["hessian_nonzeros"]


def test_a_huge_dense_hessian_is_refused():
    with pytest.raises(md.InputError, match="lifted"):
        md.MPEC(moments="inline").build(markets.model(markets.products(markets=130, most=40, fewest=40), **RANDOM))


def test_the_label_names_only_the_variations_in_use():
    assert repr(md.MPEC(variable="xi")) == "MPEC(steps=2, zeros='error', variable='xi')"
    with pytest.raises(md.InputError, match="Did you mean 'levels'"):
        md.MPEC(shares="level")
