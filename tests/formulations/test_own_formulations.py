"""The examples of a user's own formulation run, and give the right answers."""

import re
import runpy
from pathlib import Path

import markets
import numpy as np
import pytest
from scipy.optimize import minimize

import mpecdemand as md

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("name", ["added_constraint.py", "own_estimator.py"])
def test_examples_are_short_and_use_public_names(name):
    source = (EXAMPLES / name).read_text()
    assert len(source.splitlines()) < 40
    assert not re.search(r"\._|from mpecdemand\.(?!designs)", source)


def test_the_added_constraint_holds_the_elasticity(capsys):
    example = runpy.run_path(str(EXAMPLES / "added_constraint.py"))
    result = example["result"]
    assert result.converged
    assert result.own_elasticities().mean() == pytest.approx(example["KNOWN"], rel=1e-7)
    assert "elasticity (1)" in capsys.readouterr().out


def test_empirical_likelihood_is_the_minimum_of_its_dual():
    example = runpy.run_path(str(EXAMPLES / "own_estimator.py"))
    model, result = example["model"], example["result"]

    def statistic(parameters):
        beta, theta = np.split(parameters, [len(model.beta)])
        delta, _ = model.demand.invert(theta, model.data.shares("The dual"))
        g = model.instruments.values * (delta - model.linear.values @ beta)[:, None]
        multipliers = np.zeros(g.shape[1])
        for _ in range(12):
            multipliers += np.linalg.lstsq(g / (1 + g @ multipliers)[:, None], np.ones(len(g)))[0]
        return 2 * np.log(1 + g @ multipliers).sum()

    gmm = md.fit(model)
    dual = minimize(
        statistic, gmm.params, method="BFGS", options={"gtol": 1e-3, "hess_inv0": gmm.covariance.values / 2}
    )
    assert result.converged
    assert result.objective == pytest.approx(dual.fun, rel=1e-6)
    assert result.params.to_numpy() == pytest.approx(dual.x, abs=1e-4)


def test_continuously_updated_gmm_matches_a_direct_minimisation_and_has_standard_errors():
    example = runpy.run_path(str(EXAMPLES / "continuously_updated.py"))
    model, result = example["model"], example["result"]

    def moments(parameters):
        beta, theta = np.split(parameters, [len(model.beta)])
        delta, _ = model.demand.invert(theta, model.data.shares("The test"))
        return model.instruments.values * (delta - model.linear.values @ beta)[:, None]

    def objective(parameters):
        A = moments(parameters)
        return A.sum(axis=0) @ np.linalg.solve(A.T @ A, A.sum(axis=0))

    direct = minimize(objective, md.fit(model).params, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12})
    assert result.params.to_numpy() == pytest.approx(direct.x, abs=1e-5)
    assert result.objective == pytest.approx(direct.fun)
    A, steps = moments(direct.x), 1e-5 * np.eye(4)
    G = np.array([(moments(direct.x + step) - moments(direct.x - step)).sum(axis=0) / 2e-5 for step in steps]).T
    assert result.covariance.to_numpy() == pytest.approx(np.linalg.inv(G.T @ np.linalg.solve(A.T @ A, G)), rel=1e-3)
    assert len(result.optima) == 3
    assert result.elasticity_summary()["std_error"] > 0

    # From a negative sigma the solution is the mirror image, and the covariance follows the reported sign.
    mirrored = md.fit(model, example["ContinuouslyUpdated"](), start={"sigma[x]": -1})
    assert mirrored.solution["theta"] < 0
    assert mirrored.covariance.to_numpy() == pytest.approx(result.covariance.to_numpy(), rel=1e-5)


@pytest.mark.parametrize(("covariance", "message"), [(np.eye(2), "must be 3 x 3"), (-np.eye(3), "negative variance")])
def test_a_wrong_covariance_is_refused(covariance, message):
    model = markets.model(markets.products())
    with pytest.raises(md.InputError, match=message):
        md.MPEC().result(model, md.fit(model).solution, covariance=covariance)
