"""Default starts reach the optimum that a start at the truth reaches, and a missing root is reported."""

import dataclasses

import casadi as ca
import markets
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mpecdemand as md

SKEWED = np.random.default_rng(0).exponential(size=12)


def one_distribution(pi, **arguments):
    """Every market has the same incomes."""
    table = markets.products(markets=40, xi=0.03)
    table = markets.with_shares(table, pi * np.outer(table.x, SKEWED), np.full(12, 1 / 12))
    table = table.assign(quantity=(table.shares * 10**8).round(), size=10**8)
    agents = pd.DataFrame({"market_ids": np.repeat(range(40), 12), "income": np.tile(SKEWED, 40)})
    return markets.model(table, agents, interactions="x:income", **arguments)


@pytest.mark.parametrize("pi", [-1.0, 1.0])
@pytest.mark.parametrize(
    "formulation",
    [
        md.MPEC(),
        md.NestedFixedPoint(),
        md.CLEER(),
        md.EZMPEC(ranges=False),
        md.Bounds(continuous="x + z0 + rivals", bootstrap=0),
    ],
    ids=lambda f: type(f).__name__,
)
def test_a_pi_of_either_sign_is_found_when_markets_share_their_demographics(formulation, pi):
    model = one_distribution(pi)
    result, from_truth = (md.fit(model, formulation, start=start, jobs=1) for start in (None, {"pi[x:income]": pi}))
    assert result.converged
    assert result.params["pi[x:income]"] == pytest.approx(pi, abs=0.15)
    assert_allclose(result.params, from_truth.params, atol=1e-3)


def test_a_start_that_the_user_chose_is_not_second_guessed():
    result = md.fit(one_distribution(-1.0), start={"pi[x:income]": 0.5})
    assert result.params["pi[x:income]"] > 0
    assert len(result.optima) == 1


def test_the_optimum_that_was_left_behind_is_listed():
    result = md.fit(one_distribution(-1.0), jobs=1)
    assert_allclose(result.optima["pi[x:income]"], [0.7, -1], atol=0.1)
    assert "The starts disagree" in result.notes[0]


@dataclasses.dataclass(frozen=True)
class FarWell(md.Formulation):
    """The objective has a local minimum at a sigma of zero, and a lower one beyond 2."""

    def build(self, model):
        program = md.Program("far well")
        theta = program.parameters("theta", model.theta)
        program.define("beta", np.zeros(len(model.beta)))
        program.define("delta", np.zeros(len(model.data)))
        program.minimize(far_well(ca.sumsqr(theta)))
        return program


def far_well(square):
    return square * (square - 4) ** 2 / 16 - 0.1 * square


def test_a_collapsed_sigma_is_tried_wider():
    best = optimize.minimize_scalar(lambda sigma: far_well(sigma**2), bounds=(1.5, 3)).x
    result = md.fit(markets.model(markets.products(), random="1"), FarWell(), jobs=1)
    assert result.optima["sigma[Intercept]"][0] == pytest.approx(0, abs=1e-4)
    assert result.params["sigma[Intercept]"] == pytest.approx(best, abs=1e-4)


def test_a_first_solve_that_runs_away_is_tried_again():
    model = markets.model(markets.products(sigma=1.0, xi=0.1), random="0 + x")
    result = md.fit(model, md.MPEC(steps=1), solver=md.Ipopt(options={"max_iter": 3}))
    assert result.optima.converged.tolist() == [False, True]
    assert_allclose(result.params, md.fit(model, md.MPEC(steps=1)).params, rtol=1e-5)


@pytest.mark.parametrize("kind", [md.MPEC, md.CLEER])
def test_the_second_step_leaves_a_first_step_sigma_of_zero(kind):
    table = markets.products(13, sigma=0.3)
    table = table.assign(quantity=(1e8 * table.shares).round(), size=10**8)
    model = markets.model(table, random="0 + x")
    first, second = md.fit(model, kind(steps=1)), md.fit(model, kind())
    at_zero = md.fit(markets.model(table, random="0 + x", fixed={"sigma[x]": 0}), kind())
    assert first.params["sigma[x]"] == pytest.approx(0, abs=1e-4)
    assert second.params["sigma[x]"] > 0.05
    assert second.objective < at_zero.objective - 0.003


@pytest.mark.parametrize("formulation", [md.MPEC(), md.EZMPEC(ranges=False)], ids=["MPEC", "EZMPEC"])
def test_an_exactly_identified_model_says_whether_it_found_a_root(formulation):
    def fit(bend):
        # A positive bend is what a negative variance of tastes would give.
        table = markets.products(sigma=0.5, xi=0.05)
        table = table.assign(quantity=(1e7 * table.shares * np.exp(-bend * table.x**2)).round() + 1e3, size=2 * 10**7)
        return md.fit(markets.model(table, random="0 + x", instruments="z0 + I(x**2)"), formulation, jobs=1)

    assert "No root" not in str(fit(0))
    assert "No root was found" in str(fit(0.3))
