"""Standard errors of weighted sums of the deltas and the parameters, against dense covariance matrices."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import consumers
import numpy as np
import pandas as pd
import pytest
from consumers import hessian
from pandas.testing import assert_frame_equal
from scipy.linalg import block_diag

import mpecdemand as md

PRODUCTS, AGENTS, PEOPLE = consumers.simulate(markets=4, size=4_000)
DIRECT, ROWS = consumers.Direct(PRODUCTS, PEOPLE), len(PRODUCTS)
X, Z, W = DIRECT.X, DIRECT.Z, np.linalg.inv(DIRECT.Z.T @ DIRECT.Z)
WEIGHTS = np.random.default_rng(0).normal(size=(5 + ROWS, 12))


@cache
def fitted(formulation):
    return md.fit(consumers.model(PRODUCTS, AGENTS, PEOPLE), formulation)


def point(result):
    return np.append(result.params, result.products.delta)


def combined(result, weights=WEIGHTS):
    return result.linear_combinations(weights[5:], dict(zip(result.params.index, weights[:5], strict=True)))


def assert_has_covariance(result, covariance):
    table = combined(result)
    assert table.estimate.to_numpy() == pytest.approx(point(result) @ WEIGHTS)
    assert table.std_error.to_numpy() == pytest.approx(np.sqrt(np.diag(WEIGHTS.T @ covariance @ WEIGHTS)), rel=1e-3)


def test_cleer_has_the_dense_sandwich():
    result, G = fitted(md.CLEER(steps=1)), np.hstack([-Z.T @ X, np.zeros((5, 2)), Z.T])
    information = hessian(lambda p: DIRECT.objective(p, 0 * W), point(result))
    bread, omega = np.linalg.inv(information + G.T @ W @ G), Z.T * result.products.xi.to_numpy() ** 2 @ Z
    assert_has_covariance(result, bread @ (information + G.T @ W @ omega @ W @ G) @ bread)


def test_efficient_cleer_has_the_dense_inverse_hessian():
    parts = Z * fitted(md.CLEER(steps=1)).products.xi.to_numpy()[:, None]
    weights, result = np.linalg.inv(ROWS * np.cov(parts.T, bias=True)), fitted(md.CLEER())
    assert_has_covariance(result, np.linalg.inv(hessian(lambda p: DIRECT.objective(p, weights), point(result))))


def test_a_two_stage_estimator_has_the_dense_covariance():
    result, two_stage = fitted(md.MDLE(steps=1)), np.linalg.solve(X.T @ Z @ W @ Z.T @ X, X.T @ Z @ W)
    information = hessian(lambda p: -sum(DIRECT.terms(p[:2], p[2:])), point(result)[3:])
    response = np.block([[np.zeros((3, 2)), two_stage @ Z.T, two_stage], [np.eye(2 + ROWS), np.zeros((2 + ROWS, 5))]])
    sources = block_diag(np.linalg.inv(information), Z.T * result.products.xi.to_numpy() ** 2 @ Z)
    assert_has_covariance(result, response @ sources @ response.T)


def test_under_share_constraints_a_sum_that_theta_does_not_move_has_the_error_of_the_shares():
    """Appendix E.2: the usual delta method gives such a sum no error at all."""
    result = fitted(md.ShareConstrained(steps=1))
    (rows, x, _, sales), at = DIRECT.markets[1], point(result)

    def shares(p):
        return (consumers.FREQUENCIES @ consumers.probabilities(x, p[2:], *p[:2]))[:-1]

    here = np.append(at[3:5], at[5:][rows])
    slopes = np.array([shares(here + h) - shares(here - h) for h in 1e-6 * np.eye(len(here))]).T / 2e-6
    on_shares, s = np.linalg.svd(slopes[:, :2])[0][:, -1], sales[:-1] / sales.sum()
    weights = np.zeros(ROWS)
    weights[rows] = on_shares @ slopes[:, 2:]
    expected = np.sqrt(on_shares @ (np.diag(s) - np.outer(s, s)) @ on_shares / sales.sum())
    assert result.linear_combinations(weights).std_error[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("formulation", [md.CLEER(cheap=True), md.ShareConstrained(), md.MixedLogit()])
def test_single_terms_have_their_own_errors_and_survive_a_file(formulation, tmp_path):
    result = fitted(formulation)
    table = combined(result, np.eye(5 + ROWS))
    assert table.std_error[5:].to_numpy() == pytest.approx(result.products.delta_std_error)
    assert table[:5].to_numpy() == pytest.approx(result.tidy()[table.columns].to_numpy())
    result.save(tmp_path / "result.mpec")
    assert_frame_equal(combined(md.load(tmp_path / "result.mpec")), combined(result))


def test_the_order_of_rows_and_the_sign_of_sigma_do_not_matter():
    model = consumers.model(PRODUCTS.sample(frac=1, random_state=0), AGENTS, PEOPLE).starting_at({"sigma[x]": -1.0})
    weights, params = pd.DataFrame(WEIGHTS[5:]), {"sigma[x]": 2}
    found, expected = (r.linear_combinations(weights, params) for r in (md.fit(model, md.CLEER()), fitted(md.CLEER())))
    assert_frame_equal(found, expected, rtol=1e-4)


def test_a_fixed_parameter_is_known_and_one_at_a_bound_has_no_error():
    model = consumers.model(PRODUCTS, AGENTS, PEOPLE, fixed={"x": 0.5}, bounds={"pi[x:income]": (0, 0.5)})
    result, first = md.fit(model, md.MDLE()), PRODUCTS.index == 0
    with pytest.warns(md.ResultWarning, match="No standard error for bound"):
        table = result.linear_combinations({"fixed": first, "bound": first}, {"x": [1, 0], "pi[x:income]": [0, 1]})
    assert table.std_error["fixed"] == pytest.approx(result.products.delta_std_error[0])
    assert np.isnan(table.std_error["bound"])


def test_a_row_that_was_left_out_can_have_no_weight():
    products = PRODUCTS.assign(quantity=PRODUCTS.quantity.where(PRODUCTS.index != 1, 0))
    people = PEOPLE.query("market_ids != 0 or choice != 1")
    result = md.fit(consumers.model(products, AGENTS, people), md.MDLE(zeros="drop"))
    only = pd.Series(1.0 * (products.index == 2))[::-1]
    assert result.linear_combinations(only).std_error[0] == pytest.approx(result.products.delta_std_error[2])
    for weights in 1, np.ones(ROWS), 1 - only:
        with pytest.raises(md.InputError, match="left out"):
            result.linear_combinations(weights)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"delta": [1, -1]}, "one value for each"),
        ({"delta": {0: 1, 1: -1}}, "not rows to their weights"),
        ({"delta": {}}, "empty"),
        ({"delta": "mean"}, "not a finite number"),
        ({"params": {"price": 1}}, "prices"),
        ({"params": {"prices": [1, 2]}}, "finite number"),
        ({"params": [1]}, "weights by name"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_weights_are_refused(arguments, message):
    with pytest.raises(md.InputError, match=message):
        fitted(md.CLEER()).linear_combinations(**{"delta": 1} | arguments)


def test_results_with_no_such_covariance_say_so():
    for name in "cleer", "micro_gmm":
        with pytest.raises(md.InputError, match="no covariances between its deltas"):
            md.load(Path(__file__).parents[1] / "saved" / "v1" / f"{name}.mpec").linear_combinations(1)
    with pytest.raises(md.InputError, match="did not converge"):
        replace(fitted(md.CLEER()), failures=("Flat.",)).linear_combinations(1)
