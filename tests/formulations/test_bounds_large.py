"""Bounds and ProfiledBounds with many fixed effects and many instruments."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

import mpecdemand as md
from mpecdemand.designs import Scanner
from mpecdemand.formulations.common.base import new_search
from mpecdemand.formulations.profiled import confidence, criterion
from mpecdemand.formulations.profiled.linearised import Linearised, rare_effects
from mpecdemand.formulations.profiled.statistic import Profile
from mpecdemand.formulations.profiled.thetas import theta_limits
from mpecdemand.instruments import cube_budget
from mpecdemand.instruments.model_cubes import model_cubes


def turnover(seed=0, products=60, markets=40, life=12, **options):
    """Products that each live in a few markets and sell well, with a price coefficient of -1."""
    generator = np.random.default_rng(seed)
    product = np.repeat(np.arange(products), life)
    market = (generator.integers(markets, size=products)[product] + np.tile(np.arange(life), products)) % markets
    cost, x, z, xi = generator.normal(size=(4, len(product)))
    table = pd.DataFrame({"market_ids": market, "product_ids": product, "cost": cost, "x": x, "z": z})
    table = table.assign(prices=4 + cost + 0.1 * xi, nest=product % 3)
    odds = np.exp(-2 - table.prices + 0.5 * x + 0.5 * generator.normal(size=products)[product] + 0.3 * xi)
    table["quantity"] = generator.binomial(10**6, odds / (1 + odds.groupby(market).transform("sum")))
    data = md.Data(table, quantity="quantity", size=10**6)
    return md.Model(data, linear="prices + x", absorb="product_ids", instruments="cost + z", **options)


def size(model, cubes):
    return len(cubes) * len(model.parameters) + np.count_nonzero(cubes.matrix @ model.effects.dummies.toarray())


def test_the_budget_lowers_r_then_the_projections_then_the_crossing():
    model = turnover(products=5, markets=200, life=200)
    usual = model_cubes(model, budget=10**9)
    assert not usual.notes
    assert len(model_cubes(model, budget=size(model, usual))) == len(usual)
    steps = [(size(model, usual) - 1, "fewer: r stops"), (200, "cut alone, and r stops"), (80, "not crossed")]
    for budget, words in steps:
        cubes = model_cubes(model, budget=budget)
        assert size(model, cubes) <= budget
        assert words in cubes.notes[0]
    assert model_cubes(model, budget=steps[0][0]).r.max() == usual.r.max() - 1


def test_the_budget_leaves_what_the_user_chose():
    model = turnover(products=5, markets=200, life=200)
    assert len(model_cubes(model, r_max=6, budget=1)) == len(model_cubes(model, r_max=6, budget=10**9))
    cubes = model_cubes(model, interact=True, projections=2, budget=1)
    assert len(cubes) == len(model_cubes(model, interact=True, projections=2, r_max=1))


def test_the_budget_keeps_the_parameters_identified():
    table = turnover(products=5, markets=200, life=200).data.products
    data = md.Data(table, quantity="quantity", size=10**6)
    model = md.Model(data, linear="x + I(x**2) + I(x**3)", endogenous="")
    cubes = model_cubes(model, budget=1)
    assert cubes.notes
    assert np.linalg.matrix_rank(cubes.sums(model.linear.values)) == 4
    assert len(cubes) < 10


def test_both_estimators_say_that_the_cubes_were_cut(monkeypatch):
    monkeypatch.setattr(cube_budget, "ENTRIES_PER_ROW", 0)
    monkeypatch.setattr(cube_budget, "LEAST_BUDGET", 500)
    monkeypatch.setattr("mpecdemand.formulations.profiled.estimator.BUDGET", 500)
    model = turnover(products=5, markets=200, life=200)
    for formulation in md.Bounds(bootstrap=0), md.ProfiledBounds(draws=20):
        assert any("r_max=" in note for note in md.fit(model, formulation, jobs=1).notes)


def test_many_effects_give_the_solvers_own_estimate_and_effects():
    model = turnover()
    fast = md.fit(model, md.Bounds(r_max=2, bootstrap=0))
    slow = md.fit(model, md.Bounds(r_max=2, bootstrap=0, form="constrained"), accelerate=False)
    assert fast.params.to_numpy() == approx(slow.params.to_numpy(), abs=1e-4)
    assert fast.fixed_effects.to_numpy() == approx(slow.solution["gamma"], abs=0.02)


def test_the_effects_of_products_that_hardly_sell_are_unknown():
    sample = Scanner(markets=150, products=30, consumers=500).simulate(0)
    result = md.fit(sample.model, md.Bounds(bootstrap=0))
    effects = result.fixed_effects.to_numpy()
    assert effects[0] == approx(np.log(0.1) - 1.5 * result.params["prices"], abs=0.15)
    assert np.isnan(effects[-10:]).all()
    assert np.isfinite(result.products.xi).all()
    with pytest.raises(md.InputError, match="Fit it again"):
        _ = replace(result, _effects=None).fixed_effects


def profile_of(model, quantity="prices"):
    formulation = md.ProfiledBounds(r_max=2, draws=40)
    moments, theta = formulation._moments(model), model.theta.start
    profile = Profile(moments, theta_limits(moments.inequalities, theta), theta[None], quantity, new_search())
    return profile, moments, formulation._resamples(moments.units, 0).weights


@pytest.mark.parametrize("options", [{}, {"nests": "nest"}], ids=["logit", "nests"])
def test_linearised_resamples_are_the_papers_at_the_point_where_they_are_held(options, monkeypatch):
    monkeypatch.setattr(Linearised, "_within_own_bounds", lambda self, effects, lower, upper: effects)
    profile, moments, weights = profile_of(turnover(**options))
    point = profile.at(-0.9, np.zeros(len(profile.scale)))
    papers, ours = criterion.Criteria(moments, weights), Linearised(moments, weights)
    papers.move_to(point.tangent)
    ours.move_to(point.tangent, point.x)
    expected = [papers[b].value(point.x) for b in range(len(weights))]
    assert ours.values(np.tile(point.x, (len(weights), 1))) == approx(expected, rel=1e-8)
    assert papers.values(np.tile(point.x, (len(weights), 1))) == approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("kind", "quantity", "options"),
    [(criterion.Criteria, "prices", {}), (Linearised, "mean_own_elasticity", {"nests": "nest"})],
)
def test_the_short_cuts_decide_as_minimising_every_resample_does(kind, quantity, options):
    profile, moments, weights = profile_of(turnover(**options), quantity)
    inversion = confidence.Inversion(profile, kind(moments, weights), 0.9, np.zeros(len(profile.scale)))
    for value in np.array([1, 1.02, 1.1, 1.5]) * (-1 if quantity == "prices" else -4):
        test = inversion.test(value)
        region = profile.neighbourhood(value, test.point, confidence.TRUSTED)
        exact = np.sort([inversion.resamples[b].minimise(test.point.x, region)[0] for b in range(40)])[36]
        exact += confidence.INFINITESIMAL * moments.noise
        assert (test.point.value <= test.critical) == (test.point.value <= exact)
        if 1 / 1.04 < test.point.value / exact < 1.04 or len(inversion.tests) == 1:
            assert test.critical == approx(exact, rel=1e-6)


def test_rare_effects_are_noted_and_their_set_covers_the_truth():
    model = turnover()
    assert rare_effects(model, model.data.market_of) == 60
    assert not rare_effects(turnover(life=20), turnover(life=20).data.market_of)
    result = md.fit(model, md.ProfiledBounds(draws=60), jobs=1)
    lower, upper = result.conf_int().loc["prices"]
    assert result.converged
    assert -1.3 < lower < -1 < upper < -0.7
    assert any("60 fixed effects" in note for note in result.notes)
