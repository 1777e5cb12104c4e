"""CLEER and its relatives, against dense and direct versions of the paper's formulas."""

import re

import consumers
import markets
import numpy as np
import pandas as pd
import pytest
from consumers import FREQUENCIES, TRUTH, Direct, hessian, probabilities
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear, root

import mpecdemand as md
from mpecdemand.designs.grieco import Grieco, diversion_error
from mpecdemand.formulations.common import accuracy
from mpecdemand.formulations.likelihood import starts, terms
from mpecdemand.formulations.likelihood.optimal import expected_slopes

ALL = [md.CLEER, md.MDLE, md.ShareConstrained, md.MixedLogit]
TABLES = consumers.simulate(markets=4, size=4_000)
PRODUCTS, AGENTS, PEOPLE = TABLES
MODEL, DIRECT = consumers.model(*TABLES), Direct(PRODUCTS, PEOPLE)
X, Z, ROWS = DIRECT.X, DIRECT.Z, len(PRODUCTS)
SPREAD_OUT = consumers.simulate(4, 8, 10_000, rates=0.5, sigma=1.5, nodes=31)
FIRST_WEIGHTS = np.linalg.inv(Z.T @ Z)


def fit(model, formulation, **settings):
    result = md.fit(model, formulation, **settings)
    assert result.converged, result
    return result


def point(result):
    return np.append(result.params, result.products.delta)


def errors(result):
    return np.append(result.std_errors, result.products.delta_std_error)


def jacobian(function, at, step=1e-5):
    return np.array([function(at + h) - function(at - h) for h in step * np.eye(len(at))]).T / (2 * step)


def moment_covariance(result, centred=False):
    parts = Z * result.products.xi.to_numpy()[:, None]
    parts -= centred * parts.mean(axis=0)
    return parts.T @ parts


def invert(theta, sales, x):
    def gap(delta):
        return np.log(FREQUENCIES @ probabilities(x, delta, *theta))[:-1] - np.log(sales[:-1] / sales.sum())

    return root(gap, np.zeros(len(x)), tol=1e-13).x


def test_cleer_minimises_equation_5_and_has_the_sandwich_errors():
    result = fit(MODEL, md.CLEER(steps=1))
    at, G = point(result), np.hstack([-Z.T @ X, np.zeros((5, 2)), Z.T])
    assert result.objective == pytest.approx(DIRECT.objective(at, FIRST_WEIGHTS), rel=1e-11)
    assert jacobian(lambda p: DIRECT.objective(p, FIRST_WEIGHTS), at) == pytest.approx(0, abs=1e-4)
    information = hessian(lambda p: DIRECT.objective(p, 0 * FIRST_WEIGHTS), at)
    bread = np.linalg.inv(information + G.T @ FIRST_WEIGHTS @ G)
    meat = information + G.T @ FIRST_WEIGHTS @ moment_covariance(result) @ FIRST_WEIGHTS @ G
    assert result.covariance.to_numpy() == pytest.approx((bread @ meat @ bread)[:5, :5], rel=2e-3, abs=1e-6)
    assert errors(result) == pytest.approx(np.sqrt(np.diag(bread @ meat @ bread)), rel=1e-3)


def test_second_step_has_the_inverse_hessian_errors():
    W = np.linalg.inv(moment_covariance(fit(MODEL, md.CLEER(steps=1)), centred=True))
    result = fit(MODEL, md.CLEER())
    assert jacobian(lambda p: DIRECT.objective(p, W), point(result)) == pytest.approx(0, abs=1e-4)
    dense = np.linalg.inv(hessian(lambda p: DIRECT.objective(p, W), point(result)))
    assert errors(result) == pytest.approx(np.sqrt(np.diag(dense)), rel=1e-3)


@pytest.mark.parametrize(("formulation", "terms"), [(md.MDLE, 2), (md.MixedLogit, 1)])
def test_two_stage_estimators_carry_the_error_of_delta_into_beta(formulation, terms):
    def objective(p):
        return -sum(DIRECT.terms(p[:2], p[2:])[:terms])

    result = fit(MODEL, formulation(steps=1))
    at = point(result)[3:]
    assert result.objective == pytest.approx(objective(at), rel=1e-11)
    assert jacobian(objective, at) == pytest.approx(0, abs=1e-4)
    two_stage = np.linalg.solve(X.T @ Z @ FIRST_WEIGHTS @ Z.T @ X, X.T @ Z @ FIRST_WEIGHTS)
    assert result.params[:3].to_numpy() == pytest.approx(two_stage @ Z.T @ at[2:])
    response = np.block([[np.zeros((3, 2)), two_stage @ Z.T, two_stage], [np.eye(len(at)), np.zeros((len(at), 5))]])
    sources = block_diag(np.linalg.inv(hessian(objective, at)), moment_covariance(result))
    assert errors(result) == pytest.approx(np.sqrt(np.diag(response @ sources @ response.T)), rel=1e-3)


def test_share_constrained_errors_include_the_noise_in_the_shares():
    """Appendix F, in its own coordinates: theta and the shares."""
    result = fit(MODEL, md.ShareConstrained(steps=1))
    theta, size = result.params[3:].to_numpy(), PRODUCTS["size"][0]
    assert result.products.fitted_share.to_numpy() == pytest.approx(PRODUCTS.quantity / size)
    A, parts = np.zeros((2, 2)), []
    for _, x, sampled, sales in DIRECT.markets:

        def delta(p, x=x):
            return invert(p[:2], np.append(np.exp(p[2:]), 1 - np.exp(p[2:]).sum()), x)

        def micro(p, x=x, sampled=sampled):
            return np.sum(sampled * np.log(probabilities(x, delta(p), *p[:2])))

        at = np.append(theta, np.log(sales[:-1] / size))
        curvature = -hessian(micro, at, 1e-3)
        A += curvature[:2, :2]
        parts.append((curvature[:2, 2:], np.diag(1 / sales[:-1]) - 1 / size, jacobian(delta, at)))
    crosses, noises, slopes = zip(*parts, strict=True)
    to_theta = np.linalg.solve(A, np.hstack([np.eye(2), -np.hstack(crosses)]))
    to_delta = np.vstack([s[:, :2] for s in slopes]) @ to_theta
    to_delta[:, 2:] += block_diag(*(s[:, 2:] for s in slopes))
    response = np.vstack([to_theta, to_delta])
    assert errors(result)[3:] == pytest.approx(
        np.sqrt(np.diag(response @ block_diag(A, *noises) @ response.T)), rel=1e-3
    )


def test_cheap_variant_solves_equation_63():
    cheap, full = (fit(MODEL, md.CLEER(steps=1, cheap=cheap)) for cheap in (True, False))
    theta, delta = np.split(point(cheap)[3:], [2])
    assert jacobian(lambda d: sum(DIRECT.terms(theta, d)), delta) == pytest.approx(0, abs=1e-4)

    def profile(values):
        held = consumers.model(*TABLES, fixed=dict(zip(TRUTH.index[3:], values, strict=True)))
        return DIRECT.objective(point(fit(held, md.MDLE(steps=1))), FIRST_WEIGHTS)

    assert cheap.objective == pytest.approx(profile(theta), rel=1e-11)
    assert jacobian(profile, theta, 1e-4) == pytest.approx(0, abs=1e-3)
    assert cheap.objective > full.objective
    assert errors(cheap) == pytest.approx(errors(full), rel=0.02)


def test_cleer_is_mdle_when_beta_is_exactly_identified():
    model = consumers.model(*TABLES, instruments="cost")
    cleer, mdle = fit(model, md.CLEER()), fit(model, md.MDLE())
    assert point(cleer) == pytest.approx(point(mdle), abs=1e-6)
    assert errors(cleer) == pytest.approx(errors(mdle), rel=1e-5)


@pytest.mark.parametrize(
    "extra", [{}, {"absorb": "product_ids"}, {"clusters": "market_ids"}, {"nests": "nest"}], ids=str
)
def test_without_a_sample_a_huge_market_gives_gmm(extra):
    table = markets.products(markets=40, sigma=1.0)
    arguments = {"linear": "1 + x + prices", "instruments": markets.INSTRUMENTS, "random": "0 + x"} | extra
    model = md.Model(md.Data(table, size=1e10), **arguments, bounds={"rho": (-1, 0.9)} if "nests" in extra else None)
    cleer, gmm = fit(model, md.CLEER(steps=1)), fit(model, md.MPEC(steps=1))
    assert cleer.params.to_numpy() == pytest.approx(gmm.params.to_numpy(), abs=1e-5)
    assert cleer.std_errors.to_numpy() == pytest.approx(gmm.std_errors.to_numpy(), rel=1e-4)
    assert fit(model, md.CLEER()).params.to_numpy() == pytest.approx(fit(model, md.MPEC()).params.to_numpy(), abs=1e-5)


def test_markets_with_no_sample_and_with_nobody_left_out_of_it():
    products, agents, people = consumers.simulate(markets=4, size=500, rates=1.0)
    people = people[people.market_ids < 2]
    result, direct = fit(consumers.model(products, agents, people), md.CLEER(steps=1)), Direct(products, people)
    W = np.linalg.inv(direct.Z.T @ direct.Z)
    assert result.objective == pytest.approx(direct.objective(point(result), W), rel=1e-11)
    assert jacobian(lambda p: direct.objective(p, W), point(result)) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("formulation", ALL[:3])
def test_a_sample_of_buyers_needs_no_adjustment(formulation):
    result = fit(consumers.model(*consumers.simulate(1, 10, 20_000, rates=0.8, buyers_only=True)), formulation())
    assert (np.abs(result.params - TRUTH) < 3 * result.std_errors).all()
    assert result.std_errors["pi[x:income]"] < 0.05


def test_a_sample_selected_on_demographics_needs_its_probabilities():
    rates = np.array([0.05, 0.1, 0.8])
    products, agents, people = tables = consumers.simulate(2, 8, 20_000, rates=rates)
    adjusted, naive = (fit(consumers.model(*tables), md.MDLE(sampling=name)) for name in ("rate", None))
    rest = FREQUENCIES * (1 - rates)
    terms = Direct(products, people, rest / rest.sum()).terms(*np.split(point(adjusted)[3:], [2]))
    assert adjusted.objective == pytest.approx(-sum(terms), rel=1e-11)
    assert (np.abs(adjusted.params - TRUTH) < 3 * adjusted.std_errors).all()
    assert (np.abs(naive.params - TRUTH) > 6 * naive.std_errors).any()
    with pytest.raises(md.InputError, match=r"do not fit the size of the sample in markets 0, 1"):
        md.fit(consumers.model(products, agents.assign(rate=0.9), people), md.CLEER(sampling="rate"))
    with pytest.raises(md.InputError, match=r"'income'.*outside \[0, 1\] in rows 0, 2"):
        md.fit(consumers.model(*tables), md.CLEER(sampling="income"))


def test_optimal_instruments_follow_the_expected_information():
    theta, delta = np.array([0.9, 1.1]), PRODUCTS.true_delta.to_numpy()
    # The instruments average over 64 equally likely agents, so these frequencies are exact for them.
    frequencies, fraction = np.array([0.25, 0.5, 0.25]), len(PEOPLE) / PRODUCTS["size"][0] / 4
    model = consumers.model(PRODUCTS, AGENTS.assign(weights=np.tile(frequencies, 4)), PEOPLE)
    slopes = expected_slopes(md.CLEER().observe(model), theta, delta)
    for rows, x, _, _ in DIRECT.markets:
        P = probabilities(x, delta[rows], *theta)

        def expected(p, x=x, P=P):
            Q = probabilities(x, p[2:], *p[:2])
            macro = (frequencies @ P) @ np.log(frequencies @ Q)
            return fraction * frequencies @ np.sum(P * np.log(Q), axis=1) + (1 - fraction) * macro

        H = hessian(expected, np.append(theta, delta[rows]))
        assert slopes[rows] == pytest.approx(-np.linalg.solve(H[2:, 2:], H[2:, :2]), abs=1e-4)


def test_optimal_instruments_sharpen_a_fit_that_rests_on_the_moments():
    products, agents, _ = consumers.simulate(3, 150, 100_000, rates=0.0, xi=0.2)
    model = consumers.model(products, agents, None, fixed={"pi[x:income]": 1.0})
    plain, optimal = (fit(model, md.CLEER(optimal_instruments=choice)) for choice in (False, True))
    assert optimal.std_errors["sigma[x]"] < 0.8 * plain.std_errors["sigma[x]"]
    assert (np.abs(optimal.params - TRUTH) < 3 * optimal.std_errors)[:4].all()


def warned_step(result, integrals):
    (note,) = [note for note in result.notes if f"for the {integrals}" in note]
    name, step = re.search(r"step moves (\S+) by (\S+),", note).groups()
    return name, float(step)


def test_a_rough_rule_for_consumers_is_flagged():
    model = consumers.model(*SPREAD_OUT, integration=md.Quadrature(31))
    rough, fine = (fit(model, md.CLEER(steps=1, integration=md.Quadrature(n))) for n in (7, 15))
    name, step = warned_step(rough, "sampled consumers")
    assert "Quadrature(nodes_per_dimension=15)" in rough.notes[0]
    assert step == pytest.approx((fine.params - rough.params)[name], rel=0.35)
    assert not fine.notes


@pytest.mark.parametrize("formulation", [md.CLEER, md.ShareConstrained])
def test_the_integration_check_predicts_the_move_to_a_finer_market_rule(formulation, monkeypatch):
    monkeypatch.setattr(accuracy, "TOLERABLE_MOVE", 0)
    exact = formulation(steps=1, integration=md.Quadrature(31))
    rough, fine = (fit(consumers.model(*SPREAD_OUT, integration=md.Quadrature(n)), exact) for n in (5, 13))
    name, step = warned_step(rough, "market shares")
    assert step == pytest.approx((fine.params - rough.params)[name], rel=0.15)


@pytest.mark.parametrize("formulation", ALL)
def test_a_plain_logit_is_two_stage_least_squares(formulation):
    result = fit(consumers.model(*TABLES, random=None, interactions=None, instruments="cost"), formulation())
    counts = [sampled.sum(axis=0) if formulation is md.MixedLogit else sales for *_, sampled, sales in DIRECT.markets]
    delta = np.concatenate([np.log(n[:-1] / n[-1]) for n in counts])
    assert result.params.to_numpy() == pytest.approx(np.linalg.solve(Z[:, :3].T @ X, Z[:, :3].T @ delta), abs=1e-6)
    variances = np.concatenate([1 / n[:-1] + 1 / n[-1] for n in counts])
    assert result.products.delta_std_error.to_numpy() == pytest.approx(np.sqrt(variances), rel=1e-5)


@pytest.mark.parametrize("formulation", ALL)
def test_a_model_with_no_linear_parameters(formulation):
    result = fit(consumers.model(*TABLES, linear="0", absorb="product_ids", instruments=""), formulation())
    if formulation is md.CLEER:
        assert point(result) == pytest.approx(point(fit(MODEL, md.MDLE()))[3:], abs=1e-6)
    assert np.isfinite(errors(result)).all()


def test_the_coarse_start_does_not_change_the_answer(monkeypatch):
    model = Grieco(markets=4, consumers=300, draws=600).simulate(1).model
    formulation = md.CLEER(steps=1, integration=md.Quadrature(7), check_integration=False)
    cold = fit(model, formulation)
    monkeypatch.setattr(starts, "FEWEST_SAVED", 0)
    warm = fit(model, formulation)
    assert warm.solves[0].iterations < cold.solves[0].iterations
    assert point(warm) == pytest.approx(point(cold), abs=1e-6)


@pytest.mark.parametrize("formulation", ALL)
def test_order_of_rows_and_sign_of_sigma_do_not_matter(formulation):
    result = fit(MODEL, formulation())
    shuffled = consumers.model(*(table.sample(frac=1, random_state=0) for table in TABLES))
    other = fit(shuffled, formulation(), start={"sigma[x]": -0.5})
    pd.testing.assert_frame_equal(other.products.sort_index(), result.products, atol=1e-6)
    pd.testing.assert_frame_equal(other.covariance, result.covariance, atol=1e-7)


@pytest.mark.parametrize("formulation", ALL)
def test_a_bound_that_binds_is_a_fixed_value(formulation):
    bounded = fit(consumers.model(*TABLES, bounds={"prices": (0.5, None)}), formulation(steps=1))
    held = fit(consumers.model(*TABLES, fixed={"prices": 0.5}), formulation(steps=1))
    assert point(bounded) == pytest.approx(point(held), abs=1e-5)
    assert errors(bounded) == pytest.approx(errors(held), rel=1e-3, nan_ok=True)
    assert held.solution["beta"] == pytest.approx(held.params[:3].to_numpy())


def test_the_second_stage_is_the_bounded_regression():
    model = markets.model(markets.products(markets=20), bounds=dict.fromkeys(["Intercept", "x", "prices"], (-1, 1)))
    generator, X, Z = np.random.default_rng(0), model.linear.values, model.instrument_basis
    for delta in (X @ generator.normal(size=3) * 3 for _ in range(30)):
        solution = md.Ipopt().solve(terms.second_stage(model, Z, delta))
        assert solution.converged
        assert solution["beta"] == pytest.approx(lsq_linear(Z.T @ X, Z.T @ delta, (-1, 1), tol=1e-13).x, abs=1e-7)


@pytest.mark.parametrize("formulation", ALL)
def test_an_unfinished_solve_has_no_standard_errors(formulation):
    result = md.fit(MODEL, formulation(), solver=md.Ipopt(options={"max_iter": 1}))
    assert not result.converged
    assert np.isnan(errors(result)).all()


def test_a_parameter_that_nothing_identifies_is_named():
    model = consumers.model(PRODUCTS, AGENTS.assign(age=AGENTS.income), PEOPLE.assign(age=0.0), random=None,
                            interactions="x:income + prices:age")  # fmt: skip
    result = md.fit(model, md.MixedLogit())
    assert not result.converged
    assert "do not identify pi[prices:age]" in result.failures[0]


@pytest.mark.parametrize("factor", [0.01, 100])
def test_a_demographic_in_other_units_is_flagged(factor):
    result = md.fit(consumers.model(PRODUCTS, AGENTS, PEOPLE.assign(income=factor * PEOPLE.income)), md.MixedLogit())
    assert "'income'" in result.notes[0]
    assert "same units" in result.notes[0]


def with_zeros(rows):
    gone = pd.MultiIndex.from_frame(PRODUCTS.loc[rows, ["market_ids", "product_ids"]])
    people = PEOPLE[~pd.MultiIndex.from_frame(PEOPLE[["market_ids", "choice"]]).isin(gone)]
    return PRODUCTS.assign(quantity=PRODUCTS.quantity.mask(PRODUCTS.index.isin(rows), 0)), AGENTS, people


def test_cleer_bears_a_zero_that_the_moments_hold():
    tables = with_zeros([2])
    result, direct = fit(consumers.model(*tables), md.CLEER(steps=1)), Direct(tables[0], tables[2])
    assert jacobian(lambda p: direct.objective(p, FIRST_WEIGHTS), point(result)) == pytest.approx(0, abs=1e-4)
    assert "nobody chose 1 of the 14 products (row 2)" in result.notes[0]


@pytest.mark.parametrize(
    ("rows", "arguments"), [([2], {"instruments": "cost"}), (range(9), {}), ([6, 13], {"absorb": "product_ids"})]
)
def test_cleer_refuses_zeros_that_can_diverge(rows, arguments):
    with pytest.raises(md.InputError, match=rf"more zeros than CLEER can bear.*rows? {rows[0]}.*zeros='drop'"):
        md.fit(consumers.model(*with_zeros(list(rows)), **arguments), md.CLEER())


@pytest.mark.parametrize("formulation", [lambda **k: md.CLEER(cheap=True, **k), *ALL[1:]])
def test_dropping_zeros_is_removing_their_rows(formulation):
    products, agents, people = with_zeros([2, 6])
    with pytest.raises(md.InputError, match=r"rows 2, 6.*zeros='drop'"):
        md.fit(consumers.model(products, agents, people), formulation())
    dropped = fit(consumers.model(products, agents, people), formulation(zeros="drop"))
    removed = fit(consumers.model(products.drop([2, 6]), agents, people), formulation())
    pd.testing.assert_frame_equal(dropped.products, removed.products.reindex(products.index), atol=1e-6)


@pytest.mark.parametrize(
    ("tables", "formulation", "message"),
    [
        ((PRODUCTS, AGENTS, PEOPLE.assign(choice=PEOPLE.choice.mask(PEOPLE.index == 5, 3))), md.CLEER(), "row 5 chose"),
        ((with_zeros([4])[0], AGENTS, PEOPLE), md.CLEER(zeros="drop"), "than there are sales in row 4 .*correct the"),
        ((PRODUCTS.assign(size=PRODUCTS.groupby("market_ids").quantity.transform("sum") + 1), AGENTS, PEOPLE),
         md.MDLE(), "chose the outside good than .* markets 0, 1"),
        ((PRODUCTS, AGENTS, PEOPLE.drop(columns="income")), md.CLEER(), "'income' .* not in the consumers table. Add"),
        ((PRODUCTS, AGENTS.drop(columns="income"), PEOPLE), md.CLEER(), "'income' .* not a column of the agents"),
        ((PRODUCTS, AGENTS, PEOPLE.assign(income=PEOPLE.income.mask(PEOPLE.index == 7))), md.CLEER(), "missing.*row 7"),
        ((PRODUCTS, AGENTS, None), md.MDLE(), "needs sampled consumers"),
        ((PRODUCTS, AGENTS, PEOPLE[PEOPLE.choice >= 0]), md.MixedLogit(), "selected on choice"),
    ],
)  # fmt: skip
def test_bad_input_is_named(tables, formulation, message):
    with pytest.raises(md.InputError, match=message):
        md.fit(consumers.model(*tables), formulation)


def test_only_a_sample_with_demographics_can_stand_in_for_moments():
    with pytest.raises(md.InputError, match="5 free parameters but only 3 moments"):
        md.fit(consumers.model(PRODUCTS, AGENTS, None, instruments="cost"), md.CLEER())
    with pytest.raises(md.InputError, match="3 free parameters but only 2 moments"):
        md.fit(consumers.model(*TABLES, instruments=""), md.CLEER())
    with pytest.raises(md.InputError, match="demographics, and the model has none"):
        md.fit(consumers.model(*TABLES, interactions=None), md.ShareConstrained())


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 3},
        {"zeros": "laplace"},
        {"integration": 11},
        {"sampling": 0.1},
        {"optimal_instruments": True, "steps": 1},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(md.InputError):
        md.CLEER(**options)


def test_the_design_has_the_papers_shares_and_logit_diversion_error():
    samples = [Grieco(consumers=0, draws=2).simulate(seed) for seed in range(3)]
    shares = [sample.model.data.shares("") for sample in samples]
    assert np.mean([each.inside for each in shares]) == pytest.approx(0.0206, abs=0.002)
    assert np.mean([each.outside for each in shares]) == pytest.approx(0.6095, abs=0.035)
    assert np.mean([diversion_error(sample, as_tabulated=True) for sample in samples]) == pytest.approx(27.6, abs=4)


def test_diversion_error_vanishes_with_no_heterogeneity_and_no_sampling_error():
    sample = Grieco(markets=3, consumers=0, draws=2, pi=0, sigma=0, population=10**13).simulate()
    assert diversion_error(sample) == pytest.approx(0, abs=1e-3)
