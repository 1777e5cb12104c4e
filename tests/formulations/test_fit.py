"""Starting values, multistart, bounds, and what `converged` means."""

import dataclasses

import casadi as ca
import markets
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mpecdemand as md


@pytest.fixture(scope="module")
def table():
    return markets.products(sigma=1.0, xi=0.1)


@pytest.fixture(scope="module")
def model(table):
    return markets.model(table, random="0 + x")


@pytest.fixture(scope="module")
def result(model):
    return md.fit(model)


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000), st.sampled_from([1e-3, 1.0, 1e4]), st.sampled_from([str, float, pd.Timestamp]))
def test_order_labels_and_units_do_not_matter(table, result, seed, unit, label):
    changed = table.assign(market_ids=table.market_ids.map(label), prices=table.prices * unit)
    other = md.fit(markets.model(changed.sample(frac=1, random_state=seed), random="0 + x"))
    assert_allclose(other.params * [1, 1, unit, 1], result.params, rtol=1e-6)
    assert_allclose(other.std_errors * [1, 1, unit, 1], result.std_errors, rtol=1e-6)
    assert_allclose(other.products.loc[table.index], result.products, atol=1e-6)
    assert_allclose(other.elasticities(label(3)).sort_index().sort_index(axis=1),
                    result.elasticities(3).sort_index().sort_index(axis=1), rtol=1e-6)  # fmt: skip


def test_standard_errors_cover_the_truth():
    fits = [md.fit(markets.model(markets.products(seed, markets=60)), md.MPEC(steps=1)) for seed in range(60)]
    z = np.array([(fit.params - pd.Series(markets.TRUTH)) / fit.std_errors for fit in fits])
    assert_allclose(z.std(axis=0), 1, atol=0.25)
    assert 0.35 < np.mean([fit.j_test.p_value for fit in fits]) < 0.6


@pytest.mark.parametrize("formulation", [md.MPEC(), md.NestedFixedPoint()])
@pytest.mark.parametrize("sigma", [0.0, -3.0, 30.0, 1e4])
def test_an_absurd_start_gives_the_optimum_or_says_that_it_did_not(model, result, formulation, sigma):
    other = md.fit(model, formulation, start={"sigma[x]": sigma}, solver=md.Ipopt(options={"max_iter": 60}))
    assert other.converged or sigma > 10
    assert other.converged == np.allclose(other.params, result.params, rtol=1e-5)


def test_an_iteration_limit_is_not_convergence(model):
    stopped = md.fit(model, solver=md.Ipopt(options={"max_iter": 1}))
    assert not stopped.converged
    assert "NOT CONVERGED" in str(stopped).upper()


def test_the_solvers_own_success_is_not_convergence(model):
    loose = dict.fromkeys(["tol", "dual_inf_tol", "constr_viol_tol", "compl_inf_tol"], 1e3)
    stopped = md.fit(model, solver=md.Ipopt(options=loose))
    assert stopped.solves[0].status == "Solve_Succeeded"
    assert not stopped.converged


def test_a_sigma_of_zero_is_flagged_and_the_other_errors_are_finite():
    fitted = md.fit(markets.model(markets.products(seed=1), random="0 + z0"))
    assert fitted.converged
    assert "Estimated at zero: sigma[z0]" in str(fitted)
    assert fitted.std_errors.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize("name", ["prices", "sigma[x]"])
def test_a_bound_that_holds_is_flagged_and_equals_fixing_the_parameter(table, result, name):
    limit = result.params[name] + 0.3
    bounded = md.fit(markets.model(table, random="0 + x", bounds={name: (limit, None)}))
    fixed = md.fit(markets.model(table, random="0 + x", fixed={name: limit}))
    assert f"At a bound: {name}" in str(bounded)
    assert_allclose(bounded.params, fixed.params, rtol=1e-5)
    assert_allclose(bounded.std_errors, fixed.std_errors, rtol=1e-5)
    assert bounded.std_errors.drop(name).notna().all()


@dataclasses.dataclass(frozen=True)
class TwoWells(md.Formulation):
    """The objective has a local minimum near sigma = 1, and a lower one near -1."""

    def build(self, model):
        program = md.Program("two wells")
        theta = program.parameters("theta", model.theta)
        program.define("beta", np.zeros(len(model.beta)))
        program.define("delta", np.zeros(len(model.data)))
        program.minimize(ca.sumsqr(theta**2 - 1) + 0.1 * theta)
        return program


def test_multistart_returns_the_best_optimum_and_flags_disagreement(table):
    model = markets.model(table, random="0 + x", integration=md.Halton(8))
    single, many = md.fit(model, TwoWells()), md.fit(model, TwoWells(), starts=12)
    assert single.params["sigma[x]"] == pytest.approx(np.roots([4, 0, -4, 0.1]).max())
    assert many.params["sigma[x]"] == pytest.approx(np.roots([4, 0, -4, 0.1]).min())
    assert len(many.optima) == 12
    assert many.objective == many.optima.objective.min()
    assert "2 local optima" in " ".join(many.notes)


def test_starts_that_agree_raise_no_flag(model, result):
    many = md.fit(model, starts=3, jobs=1)
    assert_allclose(many.params, result.params, rtol=1e-6)
    assert not many.notes


def test_zero_shares_are_counted_and_the_estimators_for_them_named():
    table = markets.products(consumers=40)
    with pytest.raises(md.InputError, match=rf"{(table.quantity == 0).sum()} of {len(table)} .*CountGMM beside"):
        md.fit(markets.model(table))


@pytest.mark.parametrize("zeros", ["laplace", 1e-4])
def test_ad_hoc_treatments_equal_editing_the_shares(zeros):
    table = markets.products(consumers=40)
    laplace = (table.quantity + 1) / (41 + table.groupby("market_ids").x.transform("size"))
    edited = laplace if zeros == "laplace" else (table.quantity / 40).replace(0, zeros)
    by_hand = md.fit(markets.model(table.drop(columns="quantity").assign(shares=edited)))
    assert_allclose(md.fit(markets.model(table), md.MPEC(zeros=zeros)).params, by_hand.params, rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formulation": md.MPEC}, r"such as MPEC\(\)"),
        ({"start": {"sigma[y]": 1}}, r"Did you mean 'sigma\[x\]'"),
        ({"start": {"sigma[x]": np.nan}}, "finite number"),
        ({"starts": 0}, "starts must be a whole number"),
    ],
)
def test_bad_arguments_are_refused(model, arguments, message):
    with pytest.raises(md.InputError, match=message):
        md.fit(model, **arguments)


def test_a_result_cannot_be_changed(result):
    estimate, handed_out = result.params["prices"], result.params
    handed_out.iloc[:] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.objective = 0
    assert result.params["prices"] == estimate
