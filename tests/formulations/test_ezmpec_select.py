"""EZ-MPEC's minimiser nearest to another estimate."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit, logit
from typer.testing import CliRunner

import mpecdemand as md
from mpecdemand.cli import app
from mpecdemand.designs import LieberWiemann
from mpecdemand.formulations.common.bands import share_bands
from mpecdemand.formulations.ezmpec import ranges
from mpecdemand.formulations.ezmpec.selection import shock_spread

CONSUMERS = 200
LAPLACE = md.MPEC(zeros="laplace")


def binary_table(seed=0, markets=30):
    """With one product in a market, a band is an interval for delta, and the minimisers are a polytope."""
    generator = np.random.default_rng(seed)
    z, w, xi, cost = generator.normal(size=(4, markets))
    prices = 2 + 0.6 * z + 0.3 * w + 0.2 * cost
    quantity = generator.binomial(CONSUMERS, expit(1 - prices + 0.2 * xi))
    return pd.DataFrame({"market_ids": range(markets), "quantity": quantity, "prices": prices, "z": z, "w": w})


def binary(table=None, **arguments):
    data = md.Data(binary_table() if table is None else table, quantity="quantity", size=CONSUMERS)
    return md.Model(data, linear="1 + prices", instruments="z + w", **arguments)


def near(model, select, ranges=False, **options):
    return md.fit(model, md.EZMPEC(select=select, ranges=ranges), jobs=1, **options)


def assert_minimises(result, least=0.0):
    """Work out the bands and the objective again from the reported numbers."""
    model, rows = result.model, result.products
    bands = share_bands(model.data, "binomial", 0.1)
    assert result.converged
    assert np.all((bands.lower * (1 - 1e-6) <= rows.fitted_share) & (rows.fitted_share <= bands.upper * (1 + 1e-6)))
    Z = model.effects.absorb(model.instruments.values)
    assert rows.xi @ Z @ np.linalg.lstsq(Z, rows.xi)[0] == pytest.approx(least, rel=1e-6, abs=1e-8)


def slsqp(model, objective, held=None):
    """Minimise a function of beta and delta over the polytope."""
    bands, X, Z = share_bands(model.data, "binomial", 0.1), model.linear.values, model.instruments.values
    bounds = [(None, None)] * 2 if held is None else [(value, value) for value in held]
    found = optimize.minimize(
        lambda x: objective(x[:2], x[2:]),
        np.append([1, -1], logit((bands.lower + bands.upper) / 2)),
        method="SLSQP",
        bounds=[*bounds, *zip(logit(bands.lower), logit(bands.upper), strict=True)],
        constraints=optimize.LinearConstraint(np.hstack([-Z.T @ X, Z.T]), 0, 0),
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return found.x[:2], found.x[2:]


def test_a_target_outside_the_set_is_projected_in_units_of_utility():
    model, target = binary(), np.array([1.5, -2.0])
    result = near(model, {"Intercept": 1.5, "prices": -2.0})
    beta, _ = slsqp(model, lambda beta, _: np.mean((model.linear.values @ (beta - target)) ** 2))
    assert_minimises(result)
    assert_allclose(result.params, beta, atol=1e-4)
    distance = np.sqrt(np.mean((model.linear.values @ (beta - target)) ** 2))
    assert f"at a distance of {distance:.3g}" in dict(result.details)["Estimate"]
    assert any("edge of the set" in note for note in result.notes)


def test_a_target_inside_the_set_is_the_estimate_with_the_likeliest_delta():
    model = binary()
    target = md.fit(model, md.EZMPEC(ranges=False)).params + np.array([0.1, -0.1])
    result, sales, spread = near(model, target), model.data.sales.amounts, shock_spread(model)

    def rule(beta, delta):
        xi = delta - model.linear.values @ beta
        return (xi @ xi / (2 * spread**2) - sales @ delta + CONSUMERS * np.logaddexp(0, delta).sum()) / CONSUMERS

    assert_minimises(result)
    assert_allclose(result.params, target, rtol=1e-12)
    assert_allclose(result.products.delta, slsqp(model, rule, held=target)[1], atol=1e-3)


def test_one_value_beyond_its_range_gives_the_end():
    result = near(binary(), {"prices": -9}, ranges=True)
    assert_minimises(result)
    assert result.params["prices"] == pytest.approx(result.ranges().lower["prices"], abs=1e-5)
    assert (result.ranges().lower <= result.params).all()


def test_the_point_does_not_depend_on_the_units_or_the_origin():
    table = binary_table()
    a, b = near(binary(table), {"Intercept": 1.5, "prices": -2.0}).params
    other = near(binary(table.assign(prices=1000 * table.prices + 5000)), {"Intercept": 11.5, "prices": -0.002})
    assert_allclose(other.params, [a - 5 * b, b / 1000], rtol=1e-5)


def test_the_models_bounds_and_fixed_values_come_first():
    free = md.fit(binary(), md.EZMPEC(ranges=False)).params
    limit = free["prices"] - 0.02
    bounded = near(binary(bounds={"prices": (limit, None)}), {"prices": limit - 0.05})
    assert_minimises(bounded)
    assert_allclose(bounded.params, near(binary(), {"prices": limit}).params, atol=1e-4)
    fixed = near(binary(fixed={"Intercept": free["Intercept"]}), {"Intercept": 7, "prices": limit})
    assert_allclose(fixed.params, [free["Intercept"], limit])
    assert any("cannot move Intercept" in note for note in fixed.notes)


def test_a_positive_objective_stays_at_its_minimum():
    model = LieberWiemann(consumers=10**5, markets=20).simulate().model
    default, result = md.fit(model, md.EZMPEC(ranges=False)), near(model, {"prices": -1})
    assert default.objective > 1
    assert_minimises(result, default.objective)


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_formulation_is_fitted_and_its_record_is_carried(accelerate):
    model = LieberWiemann(markets=30).simulate().model
    other, result = md.fit(model, LAPLACE), near(model, LAPLACE, accelerate=accelerate)
    assert_minimises(result)
    assert_allclose(result.params, near(model, other.params).params, atol=1e-8)
    assert [solve.program for solve in result.solves[: len(other.solves)]] == [s.program for s in other.solves]
    assert all(f"From MPEC: {note}" in result.notes for note in other.notes)
    declared = {program.name for program in md.EZMPEC(select=LAPLACE).programs(model)}
    assert {solve.program for solve in result.solves} <= declared


def test_count_gmm_is_reached_where_zeros_leave_room():
    model = LieberWiemann().simulate().model
    result = near(model, md.CountGMM())
    assert_minimises(result)
    assert_allclose(result.params, md.fit(model, md.CountGMM()).params, atol=1e-8)


def test_a_sigma_is_selected_whatever_its_sign():
    model = binary(random="0 + prices", integration=md.Quadrature(7))
    for sigma in 0.3, -0.3, 0:
        result = near(model, {"sigma[prices]": sigma})
        assert_minimises(result)
        assert result.params["sigma[prices]"] == abs(sigma)


def test_a_search_that_stops_at_its_limit_says_so(monkeypatch):
    monkeypatch.setattr(ranges, "DELTA_REACHES", (1, 2))
    result = near(LieberWiemann().simulate().model, {"prices": -30})
    assert_minimises(result)
    assert result.params["prices"] > -30
    assert any("stopped at its limit" in note for note in result.notes)


@dataclass(frozen=True)
class Unfinished(md.Formulation):
    def build(self, model):
        return LAPLACE.build(model)

    def estimate(self, model, search):
        return replace(LAPLACE.estimate(model, search), failures=("It gave up.",))


def test_it_has_not_converged_if_the_other_estimate_has_not():
    result = near(binary(), Unfinished())
    assert not result.converged
    assert "It gave up." in result.failures
    assert "in `select`, did not converge" in repr(result)
    assert not near(binary(), {"prices": -9}, solver=md.Ipopt(options={"max_iter": 2})).converged


def test_ranges_and_inference_are_those_of_the_default_even_when_saved(tmp_path):
    model = binary()
    default, result = md.fit(model, md.EZMPEC(), jobs=1), near(model, {"prices": -9}, ranges=True)
    result.save(tmp_path / "result")
    loaded = md.load(tmp_path / "result")
    assert repr(loaded) == repr(result)
    assert_allclose(loaded.ranges(), default.ranges(), atol=1e-5)
    assert loaded.test({"prices": -2}).statistic == pytest.approx(default.test({"prices": -2}).statistic, rel=1e-9)
    assert_allclose(*(one.conf_int(parameters="prices", jobs=1) for one in (loaded, default)), rtol=1e-9)


def test_the_default_reads_as_it_did():
    assert repr(md.EZMPEC()) == "EZMPEC(bounds='binomial', alpha=0.1, ranges=None)"
    same = [md.EZMPEC(select=values) for values in ({"prices": -3}, pd.Series({"prices": -3.0}))]
    assert len({*same, md.EZMPEC()}) == 2
    assert repr(same[1]).endswith("select={'prices': -3.0})")


@pytest.mark.parametrize(
    "written",
    [
        '"EZMPEC(ranges=false, select=MPEC(zeros=laplace))"',
        '{name = "EZMPEC", ranges = false, select = "MPEC(zeros=laplace)"}',
        '{name = "EZMPEC", ranges = false, select = {name = "MPEC", zeros = "laplace"}}',
        '{name = "EZMPEC", ranges = false, select = {prices = VALUE}}',
        '"EZMPEC(ranges=false, select={prices: VALUE})"',
    ],
)
def test_a_study_file_can_select(tmp_path, written):
    value = float(md.fit(binary(), LAPLACE).params["prices"])
    binary_table().to_csv(tmp_path / "sales.csv", index=False)
    (tmp_path / "study.toml").write_text(
        f'[data]\nproducts = "sales.csv"\nquantity = "quantity"\nsize = {CONSUMERS}\n'
        '[model]\nlinear = "1 + prices"\ninstruments = "z + w"\n'
        f"[fit]\nformulation = {written.replace('VALUE', repr(value))}\n"
    )
    ran = CliRunner().invoke(app, ["fit", str(tmp_path / "study.toml"), "--json"])
    assert ran.exit_code == 0, ran.output
    assert "the minimiser nearest to" in json.dumps(json.loads(ran.stdout))
    assert f"{value:.8f}"[:-2] in ran.stdout


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ("CountGMM", "must be a point formulation"),
        (md.CountGMM, "needs the brackets"),
        ({}, "must be a point formulation"),
        ({"prices": np.nan}, "finite number"),
        (pd.Series([1.0, 2.0], ["prices", "prices"]), "prices. Keep one"),
        ({"price": -1}, "Did you mean 'prices'"),
        ({"Intercept": 1}, "nothing to choose"),
        (md.ProfiledBounds(), "gives no point"),
        (md.MPEC(), "MPEC, in `select`, cannot be fitted"),
    ],
)
def test_a_bad_target_is_named(select, message):
    table = binary_table()
    table.loc[0, "quantity"] = 0
    with pytest.raises(md.InputError, match=message):
        near(binary(table, fixed={"Intercept": 1}), select)


def test_a_result_is_not_taken_for_its_values():
    with pytest.raises(md.InputError, match=r"select=result\.params"):
        md.EZMPEC(select=md.fit(binary(), LAPLACE))
