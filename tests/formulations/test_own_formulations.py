"""The two examples of a user's own formulation run, and give the right answers."""

import re
import runpy
from pathlib import Path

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
