"""The inverse variance of xi in CLEER's optimal instruments, against dense generalised least squares."""

import markets
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import mpecdemand as md
from mpecdemand.formulations.likelihood.variance import fit_variance


def shocked(count=60, correlation=0.5):
    """Return logit markets so large that delta is known. The log of xi's variance is linear in z2."""
    table, generator = markets.products(markets=count, xi=0), np.random.default_rng(1)
    common = generator.normal(size=count)[table.market_ids]
    standard = correlation**0.5 * common + (1 - correlation) ** 0.5 * generator.normal(size=len(table))
    table["xi"] = 0.2 * np.exp(0.7 * table.z2) * standard
    table = markets.with_shares(table, np.zeros(1), np.ones(1))
    return table.assign(quantity=(1e9 * table.shares).round(), size=1e9).drop(columns="shares")


TABLE = shocked()


def fit(model, **options):
    result = md.fit(model, md.CLEER(optimal_instruments=True, **options))
    assert result.converged, result
    return result


def test_the_variance_is_the_likeliest_and_recovers_the_truth():
    table = shocked(2_000)
    xi, w = table.xi.to_numpy(), np.column_stack([np.ones(len(table)), table.z2])
    found = fit_variance(markets.model(table, clusters="market_ids"), "z2 + I(2 * z2)", xi)
    best = minimize(lambda g: np.mean(w @ g + xi**2 * np.exp(-w @ g)), [0, 0], tol=1e-10).x
    assert found.spreads == pytest.approx(np.exp(w @ best / 2), rel=1e-5)
    assert found.spreads == pytest.approx(0.2 * np.exp(0.7 * table.z2.to_numpy()), rel=0.06)
    assert found.correlation == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("absorb", [None, "product_ids", "product_ids + market_ids"])
@pytest.mark.parametrize("clusters", [None, "market_ids"])
def test_the_estimate_is_generalised_instrumental_variables(absorb, clusters):
    model = markets.model(TABLE, absorb=absorb, clusters=clusters, linear=f"{int(not absorb)} + x + prices")
    result = fit(model, variance="z2")
    variance = fit_variance(model, "z2", md.fit(model, md.CLEER(steps=1)).products.xi.to_numpy())
    assert (variance.correlation is None) == (clusters is None)
    assert dict(result.details)["Variance of xi"] == str(variance)
    market, r = TABLE.market_ids.to_numpy(), variance.correlation or 0
    V = np.outer(variance.spreads, variance.spreads) * (r * (market == market[:, None]) + (1 - r) * np.eye(len(market)))
    dummies = model.effects.dummies.toarray()
    X, Z = np.hstack([model.linear.values, dummies]), np.hstack([model.instruments.values, dummies])
    B = np.linalg.solve(V, Z @ np.linalg.lstsq(Z, X)[0])
    expected = np.linalg.solve(B.T @ X, B.T @ result.products.delta)[: len(model.beta)]
    assert result.params.to_numpy() == pytest.approx(expected, rel=1e-5)


def test_it_sharpens_a_fit_with_a_random_coefficient_and_a_constant_changes_nothing():
    table = markets.products(markets=100, xi=0)
    table["xi"] = 0.1 * np.exp(table.z2) * np.random.default_rng(1).normal(size=len(table))
    nodes, weights = markets.normal_nodes(7)
    table = markets.with_shares(table, np.outer(table.x, nodes), weights)
    table = table.assign(quantity=(1e8 * table.shares).round(), size=1e8).drop(columns="shares")
    model = markets.model(table, random="0 + x", integration=md.Quadrature(7))
    plain, constant, weighted = (fit(model, variance=formula) for formula in (None, "1", "z2"))
    assert constant.params.to_numpy() == pytest.approx(plain.params.to_numpy(), rel=1e-6)
    assert "taken as constant" in str(plain)
    assert (weighted.std_errors < 0.6 * plain.std_errors).all()
    assert (np.abs(weighted.params - pd.Series(markets.TRUTH | {"sigma[x]": 1})) < 3 * weighted.std_errors).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(prices)", "depends on xi"),
        ("quantity", "depends on xi"),
        ("z9", "z9"),
        ("rare", "cannot identify"),
        (["z2"], "a formula"),
    ],
)
def test_a_bad_formula_is_refused_before_any_solve(formula, message):
    model = markets.model(TABLE.assign(rare=1.0 * (TABLE.index == 3)))
    with pytest.raises(md.InputError, match=message):
        md.CLEER(optimal_instruments=True, variance=formula).build(model)


def test_too_many_terms_get_a_note():
    model = markets.model(TABLE)
    assert any("12 terms" in note for note in fit(model, variance="C(product_ids) * z2").notes)
    assert not fit(model, variance="z2").notes


def test_a_variance_that_vanishes_or_has_no_use_is_refused():
    for rounding in 0, 1e-15:
        with pytest.raises(md.InputError, match="goes to zero"):
            fit_variance(markets.model(TABLE), "nest", np.where(TABLE.nest, TABLE.xi, rounding))
    with pytest.raises(md.InputError, match="optimal_instruments=True"):
        md.CLEER(variance="z2")
