"""ScoreGMM and ConformantGMM, against the paper's equations written out directly, and against their neighbours."""

from dataclasses import replace
from functools import cache

import micro_markets
import numpy as np
import pandas as pd
import pytest

import mpecdemand as md
from mpecdemand.formulations.likelihood.score import _likelihood, score_root
from mpecdemand.formulations.micro.records import RecordAverages, Records

TRUTH = {name: value for name, value in micro_markets.TRUTH.items() if "[" in name}
SHARES = md.ScoreGMM(share_constraints=True)


@cache
def tables():
    return micro_markets.tables(count=12, each=5, sampled=2000)


def model(**arguments):
    return micro_markets.model(*tables(), **arguments)


@cache
def fitted(formulation, **arguments):
    result = md.fit(model(**arguments), formulation, jobs=1)
    assert result.converged
    return result


def probabilities(goods, people, theta):
    """Return (people, goods and then the outside good)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(micro_markets.NODES)
    slope = theta[0] * nodes + theta[1] * people.income.to_numpy()[:, None]
    shift = theta[2] * people.age.to_numpy()[:, None, None]
    odds = np.exp(goods.delta.to_numpy() + slope[..., None] * goods.x.to_numpy() + shift)
    odds = np.concatenate([odds, np.ones((*odds.shape[:2], 1))], axis=2)
    return np.einsum("n,inj->ij", weights / weights.sum(), odds / odds.sum(axis=2, keepdims=True))


def by_market(delta):
    """Yield the products, the agents, the consumers and the indicators of their choices."""
    products, agents, consumers = tables()
    for market, goods in products.assign(delta=delta).groupby("market_ids"):
        people = consumers[consumers.market_ids == market]
        chose = people.choice.to_numpy()[:, None] == np.append(goods.product_ids, -1)
        yield goods, agents[agents.market_ids == market], people, chose


def log_likelihood(psi):
    total = 0
    for goods, agents, people, chose in by_market(psi[3:]):
        counts = np.append(goods.quantity, goods["size"].iloc[0] - goods.quantity.sum()) - chose.sum(axis=0)
        shares = agents.weights.to_numpy() @ probabilities(goods, agents, psi) / agents.weights.sum()
        total += np.log(probabilities(goods, people, psi)[chose]).sum() + counts @ np.log(shares)
    return total


def psi_of(result):
    return np.append(result.params[list(TRUTH)], result.products.delta)


def root_at(psi):
    at = model().starting_at_theta(psi[:3])
    return score_root(_likelihood(md.ScoreGMM().observe(at), psi[:3], psi[3:])[0], at)[0]


def test_the_weighted_score_is_that_of_equation_21():
    """If R'R inverts minus the Hessian, the likelihood's slope and curvature along Newton's step R'r are both r'r."""
    r, psi = fitted(md.ScoreGMM()).solution["r"], psi_of(fitted(md.CLEER()))
    step = 0.05 * root_at(psi).T @ r
    ahead, here, behind = (log_likelihood(psi + h * step) for h in (1, 0, -1))
    assert (ahead - behind) / 0.1 == pytest.approx(r @ r, rel=1e-3)
    assert (2 * here - ahead - behind) / 0.05**2 == pytest.approx(r @ r, rel=1e-3)


def test_score_gmm_returns_to_cleer_from_elsewhere():
    """Equation 22. The fit starts at CLEER's estimate, so the same program is solved from another start too."""
    cleer, result = fitted(md.CLEER(steps=1)), fitted(formulation := md.ScoreGMM(steps=1))
    assert result.tidy().to_numpy() == pytest.approx(cleer.tidy().to_numpy(), rel=1e-4, abs=1e-8)
    psi = psi_of(cleer)
    moved = model().starting_at_theta(psi[:3] + 0.05)
    program = formulation._weighted(moved, formulation.observe(moved), moved.instrument_basis, root_at(psi), psi[3:])
    solution = md.Ipopt().solve(program)
    assert solution.converged
    assert solution["theta"] == pytest.approx(psi[:3], abs=1e-5)


def test_the_share_constraints_hold_and_cost_little_in_a_large_market():
    cleer, result = fitted(md.CLEER()), fitted(SHARES)
    assert result.products.fitted_share.to_numpy() == pytest.approx(tables()[0].shares.to_numpy(), rel=1e-6)
    assert ((result.params - cleer.params).abs() < 0.2 * cleer.std_errors).all()
    assert result.std_errors.to_numpy() == pytest.approx(cleer.std_errors.to_numpy(), rel=0.1)
    assert "central differences" in dict(result.details)["Hessian"]


def test_with_exact_identification_the_constrained_score_is_nearly_the_constrained_likelihood():
    score, likelihood = (fitted(each, instruments="z0") for each in (SHARES, md.ShareConstrained()))
    assert ((score.params - likelihood.params).abs() < 0.05 * likelihood.std_errors).all()
    assert score.std_errors.to_numpy() == pytest.approx(likelihood.std_errors.to_numpy(), rel=0.03)
    errors = [each.products.delta_std_error.to_numpy() for each in (score, likelihood)]
    assert errors[0] == pytest.approx(errors[1], rel=0.03)


def test_the_conformant_moments_are_those_of_equations_25_and_58():
    at, theta = model(), np.array([0.6, 0.9, -0.4])
    delta = at.demand.invert(theta, at.data.shares(""))[0]
    records = Records(at, tables()[2][["income", "age"]].to_numpy(), md.Quadrature(micro_markets.NODES))
    atom, expected = RecordAverages(records, records.instruments(np.ones(3, bool), theta, delta)), np.zeros(3)
    for goods, _, people, chose in by_market(delta):
        residuals = chose - probabilities(goods, people, theta)
        ahead, behind = (probabilities(goods, people, theta + h * np.eye(3)[0]) for h in (1e-5, -1e-5))
        of_pi = people.income @ residuals[:, :-1] @ goods.x, people.age @ residuals[:, :-1].sum(axis=1)
        expected += np.sum(residuals * (ahead - behind)) / 2e-5, *of_pi
    assert (atom.observed - atom.value(np.append(theta, delta))) * records.count == pytest.approx(expected, rel=1e-6)


def test_without_random_coefficients_it_is_the_conditional_micro_gmm():
    ours, theirs = (fitted(each, random=None) for each in (md.ConformantGMM(), md.MicroGMM(conditional=True)))
    assert ours.tidy().to_numpy() == pytest.approx(theirs.tidy().to_numpy(), rel=1e-5, abs=1e-12)
    assert ours.j_test.statistic == pytest.approx(theirs.j_test.statistic, rel=1e-5)
    pd.testing.assert_frame_equal(ours.micro_moments, theirs.micro_moments, rtol=1e-5)


def test_the_sample_identifies_a_sigma_that_the_instruments_cannot():
    with pytest.raises(md.InputError, match="free parameters"):
        md.fit(model(instruments="z0"), md.MicroGMM(conditional=True))
    result = fitted(md.ConformantGMM(), instruments="z0")
    assert result.micro_moments.fitted.to_numpy() == pytest.approx(result.micro_moments.observed.to_numpy(), rel=1e-6)
    assert np.isfinite(result.std_errors).all()


def test_each_step_down_the_ladder_loses_precision():
    ladder = md.CLEER(), SHARES, md.ConformantGMM(), md.MicroGMM(conditional=True)
    assert pd.Series([fitted(step).std_errors["sigma[x]"] for step in ladder]).is_monotonic_increasing


def test_one_draw_for_each_factor_leaves_the_moments_centred_and_their_covariance_right():
    theta, consumers = np.array(list(TRUTH.values())), tables()[2].iloc[::40]
    at = micro_markets.model(*tables()[:2], consumers)
    delta, demographics = at.demand.invert(theta, at.data.shares(""))[0], consumers[["income", "age"]]

    def moments(rule):
        records = Records(at, demographics.to_numpy(), rule)
        atom = RecordAverages(records, records.instruments(np.ones(3, bool), theta, delta))
        prediction = atom.predict(theta, delta, None)
        return atom.observed - prediction.averages, np.diag(prediction.covariance)

    gaps, variances = map(np.array, zip(*(moments(md.MonteCarlo(1, seed)) for seed in range(150)), strict=True))
    exact_gaps, exact_variances = moments(md.Quadrature(21))
    assert (np.abs(gaps.mean(axis=0) - exact_gaps) < 3.5 * gaps.std(axis=0) / np.sqrt(len(gaps))).all()
    # The instruments of pi have no noise, so all that the draws add to the variance is their spread over seeds.
    assert (variances.mean(axis=0) - exact_variances)[1:] == pytest.approx(gaps.var(axis=0)[1:], rel=0.35)


@pytest.mark.parametrize("formulation", [md.ScoreGMM(), md.ConformantGMM(integration=md.Halton(2))], ids=repr)
@pytest.mark.parametrize("tastes", [{"nests": "nest"}, {"lognormal": "x", "linear": "1 + prices"}], ids=str)
def test_derivatives_with_nests_and_lognormal_tastes(formulation, tastes):
    products, agents, consumers = micro_markets.tables(count=4, each=3, sampled=60)
    products = products.assign(nest=np.arange(len(products)) % 2).sample(frac=1, random_state=0)
    some = consumers[consumers.market_ids != consumers.market_ids[0]]
    assert formulation.build(micro_markets.model(products, agents, some, **tastes)).check_derivatives().passed


@pytest.mark.parametrize("formulation", [SHARES, md.ConformantGMM()], ids=["score", "conformant"])
def test_results_are_saved_and_answer_counterfactuals(formulation, tmp_path):
    result = fitted(formulation)
    result.save(tmp_path / "result.mpec")
    loaded = md.load(tmp_path / "result.mpec")
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.products, result.products)
    assert loaded.own_elasticities().to_numpy() == pytest.approx(fitted(md.CLEER()).own_elasticities(), rel=0.1)


def test_weights_that_do_not_exist_are_noted():
    small = micro_markets.model(*micro_markets.tables(count=5, each=3, sampled=300), integration=md.Quadrature(3))
    result = md.fit(small, md.ScoreGMM(), start={name: TRUTH[name] for name in list(TRUTH)[1:]}, jobs=1)
    assert any("weights of equation 21 do not exist" in note for note in result.notes)


def test_an_estimate_that_leaves_cleers_is_noted():
    result = md.fit(model(bounds={"pi[age]": (-0.2, 1)}), md.ScoreGMM(), jobs=1)
    assert any("further from CLEER's" in note for note in result.notes)
    assert not fitted(SHARES).notes


@pytest.mark.parametrize("formulation", [md.ScoreGMM(), md.ConformantGMM()], ids=["score", "conformant"])
def test_a_sample_with_demographics_is_required(formulation):
    for lacking in micro_markets.model(*tables()[:2]), model(interactions=None):
        with pytest.raises(md.InputError, match="needs sampled consumers whose tastes vary"):
            md.fit(lacking, formulation)


def test_selected_samples_are_refused_where_they_would_mislead():
    products, agents, consumers = tables()
    with pytest.raises(md.InputError, match="selected on choice"):
        md.fit(micro_markets.model(products, agents, consumers[consumers.choice >= 0]), md.ConformantGMM())
    with pytest.raises(md.InputError, match="selected on demographics"):
        replace(SHARES, sampling="chance")


def test_a_sigma_beyond_the_limit_of_the_search_is_a_failure(monkeypatch):
    monkeypatch.setattr("mpecdemand.formulations.micro.conformant.THETA_LIMIT", 0.1)
    result = md.fit(model(fixed={"pi[x:income]": 0.8, "pi[age]": -0.5}), md.ConformantGMM(), start={"sigma[x]": 0.3})
    assert not result.converged
    assert "limit of the search in sigma[x]" in result.failures[0]
