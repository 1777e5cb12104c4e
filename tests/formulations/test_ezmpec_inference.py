from dataclasses import replace

import markets
import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013
from scipy.optimize import lsq_linear, minimize_scalar
from scipy.special import expit, logit
from scipy.stats import beta, f

import mpecdemand as md
from mpecdemand.designs.one_taste import OneTaste


def estimate(model):
    return md.fit(model, md.EZMPEC(ranges=False), jobs=1)


def binary(consumers=400, intercept=0.0, bend=0.0, **arguments):
    generator = np.random.default_rng(0)
    z, xi = generator.normal(size=(2, 80))
    table = pd.DataFrame({"market_ids": range(80), "z": z, "prices": 0.7 * z + 0.2 * xi, "pair": np.arange(80) // 2})
    table = table.assign(store=np.arange(80) % 4, season=np.arange(80) % 5, chain=np.arange(80) % 2)
    table["quantity"] = generator.binomial(consumers, expit(intercept - table.prices + 0.3 * xi + bend * z**2))
    data = md.Data(table, quantity="quantity", size=consumers)
    return estimate(md.Model(data, **{"linear": "1 + prices", "instruments": "z + I(z**2)"} | arguments))


def direct_statistic(result, intercept, slope, alpha, units="market_ids", effects=None):
    """With one product the bands are a box on delta, so at given parameters equation 6 is bounded least squares."""
    table, n = result.model.data.products, result.model.data.sizes("")
    k, tail = table.quantity, (1 - (1 - alpha) ** (1 / len(table))) / 2
    box = logit(beta.ppf(tail, k, n - k + 1)), logit(beta.isf(tail, k + 1, n - k))
    Z = np.column_stack([np.ones(len(table)), table.z, table.z**2])
    xi = result.products.delta - intercept - slope * table.prices
    if effects is not None:
        dummies = pd.get_dummies(table[effects], columns=effects).to_numpy(float)
        Z, xi = (values - dummies @ np.linalg.lstsq(dummies, values)[0] for values in (Z[:, 1:], xi))
    scores = pd.DataFrame(Z * np.asarray(xi)[:, None]).groupby(table[units]).sum().to_numpy()
    A = np.linalg.solve(np.linalg.cholesky(scores.T @ scores), Z.T)
    return 2 * lsq_linear(A, A @ (intercept + slope * table.prices), box, method="bvls", tol=1e-14).cost


def hotelling(units, moments):
    """The distribution of Hotelling's T squared, and the statistic's own form of it."""
    distribution = f(moments, units - moments, scale=moments * (units - 1) / (units - moments))
    return lambda statistic: distribution.sf((units - 1) * statistic / (units - statistic))


def many_moments(seed):
    """Return a logit with 26 moments on 30 markets."""
    table = markets.products(seed, markets=30, most=5, fewest=5, xi=1.0, consumers=10**8)
    noise = np.random.default_rng([seed, 1]).normal(size=(21, len(table)))
    table = table.assign(**{f"noise{k}": column for k, column in enumerate(noise)})
    return estimate(markets.model(table, instruments=" + ".join(["z0", "z1", "z2", *table.filter(like="noise")])))


@pytest.fixture(scope="module")
def result():
    return binary()


@pytest.fixture(scope="module")
def random_result():
    return estimate(OneTaste(markets=200, consumers=10**6).simulate(0).model)


@pytest.mark.parametrize("clusters", [None, "pair"])
def test_statistic_is_equation_6(clusters):
    result = binary(clusters=clusters)
    test = result.test({"Intercept": 0.2, "prices": -2.7}, 0.9, alpha=0.03)
    assert test.statistic == approx(direct_statistic(result, 0.2, -2.7, 0.03, clusters or "market_ids"), rel=1e-5)
    tail = hotelling(40 if clusters else 80, 3)
    assert (test.df, tail(test.critical_value)) == (3, approx(0.07))
    assert test.p_value == approx(tail(test.statistic) + 0.03)
    assert test.rejected


@pytest.mark.parametrize("effects", [["store"], ["store", "season", "chain"]])
def test_the_weight_uses_shocks_net_of_fixed_effects(effects):
    result = binary(linear="0 + prices", absorb=" + ".join(effects))
    direct = direct_statistic(result, 0, -1.7, 0.025, effects=effects)
    assert result.test({"prices": -1.7}).statistic == approx(direct, rel=1e-5)
    for slope in result.conf_int(jobs=1).loc["prices"]:
        assert hotelling(80, 2)(direct_statistic(result, 0, slope, 0.025, effects=effects)) == approx(0.025, rel=1e-3)


def test_a_partial_null_takes_the_best_value_of_the_rest(result):
    direct = minimize_scalar(lambda intercept: direct_statistic(result, intercept, -1.7, 0.025), bounds=(-1, 1))
    assert result.test({"prices": -1.7}).statistic == approx(direct.fun, rel=1e-5)


def test_with_exact_shares_the_statistic_is_anderson_and_rubins():
    sample = OneTaste(markets=30, consumers=10**12).simulate(0)
    model, null = sample.model, sample.truth + np.array([0.1, 0, -0.1, 0.4])
    delta = model.demand.invert(null.to_numpy()[3:], model.data.shares(""))[0]
    shocks = delta - model.linear.values @ null.to_numpy()[:3]
    scores = (model.instruments.values * shocks[:, None]).reshape(30, 4, -1).sum(axis=1)
    expected = scores.sum(axis=0) @ np.linalg.solve(scores.T @ scores, scores.sum(axis=0))
    assert estimate(model).test(null.to_dict()).statistic == approx(expected, rel=2e-3)


def test_the_truth_is_accepted_when_moments_are_nearly_as_many_as_markets():
    with pytest.warns(md.ResultWarning, match="26 moments on 30 markets"):
        assert not any(many_moments(seed).test(markets.TRUTH).rejected for seed in range(4))


def test_remote_values_that_a_weak_instrument_accepts_are_in_the_interval():
    generator = np.random.default_rng(3)
    z, xi, other = generator.normal(size=(3, 80))
    table = pd.DataFrame({"market_ids": range(80), "z": z, "prices": other})
    table["quantity"] = generator.binomial(10**6, expit(0.5 * z + 0.2 * xi))
    model = md.Model(md.Data(table, quantity="quantity", size=10**6), linear="1 + prices", instruments="z")
    result = estimate(model)
    assert [result.test({"prices": value}).rejected for value in (-30, 0, 30)] == [False, True, False]
    with pytest.warns(md.ResultWarning, match="given as infinite"):
        assert result.conf_int(parameters="prices", jobs=1).loc["prices"].tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize(("clusters", "count"), [(None, 80), ("pair", 40)])
def test_ends_are_where_the_direct_statistic_reaches_its_critical_value(clusters, count):
    result = binary(fixed={"Intercept": 0}, clusters=clusters)
    intervals = result.conf_int(jobs=1)
    assert intervals.loc["Intercept"].tolist() == [0, 0]
    for slope in intervals.loc["prices"]:
        direct = direct_statistic(result, 0, slope, 0.025, clusters or "market_ids")
        assert hotelling(count, 3)(direct) == approx(0.025, rel=5e-4)


@pytest.mark.parametrize(("name", "truth"), [("prices", -1.5), ("sigma[x]", 1.0)])
def test_projections_invert_the_test_with_a_random_coefficient(random_result, name, truth):
    lower, upper = random_result.conf_int(parameters=name, jobs=1).loc[name]
    assert 0 < abs(lower) < np.inf
    assert lower < truth < upper
    for end in lower, upper:
        test = random_result.test({name: end})
        assert test.statistic == approx(test.critical_value, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*given as infinite")
def test_a_price_that_only_a_wide_sigma_admits_is_in_the_prices_own_interval():
    result = estimate(OneTaste().simulate(0).model)
    assert not result.test({"prices": -3.5, "sigma[x]": 12}).rejected
    assert result.conf_int(parameters="prices", jobs=1).lower.iloc[0] < -3.5


def test_sets_grow_with_the_level_and_under_wider_bands(result):
    narrow, middle, wide = (
        fitted.conf_int(level, parameters="prices", jobs=1).loc["prices"]
        for fitted, level in ((result, 0.5), (result, 0.95), (replace(result, bounds="hoeffding"), 0.95))
    )
    assert wide.lower < middle.lower < narrow.lower < result.params["prices"] < narrow.upper < middle.upper < wide.upper


def test_a_sigma_of_zero_is_inside_a_set_that_reaches_it():
    table = markets.products(markets=40, consumers=5000)
    limits = {"sigma[x]": (-3, 3)}
    model = markets.model(table, random="0 + x", instruments="z0 + rivals", integration=md.Quadrature(5), bounds=limits)
    lower, upper = estimate(model).conf_int(parameters="sigma[x]", starts=2, jobs=1).loc["sigma[x]"]
    assert lower == 0 < upper <= 3


def test_zeros_that_absorb_every_moment_give_infinite_ends():
    result = binary(consumers=20, intercept=-3.5)
    assert np.isinf(result.conf_int(parameters="prices", jobs=1)).all(axis=None)
    assert not result.test({"prices": 5}).rejected


def test_a_sigma_that_never_stops_growing_is_infinite_and_flagged():
    result = estimate(OneTaste(markets=25, consumers=100).simulate(0).model)
    with pytest.warns(md.ResultWarning, match=r"still moving.*sigma\[x\] \(upper\)"):
        assert result.conf_int(parameters="sigma[x]", jobs=1).loc["sigma[x]"].tolist() == [0, np.inf]


def test_an_empty_set_rejects_the_model():
    result = binary(consumers=100_000, bend=0.8, fixed={"Intercept": 0})
    assert "MODEL REJECTED" in repr(result.confidence_set(jobs=1))
    with pytest.warns(md.ResultWarning, match="rejected"):
        assert result.conf_int(jobs=1).isna().all(axis=None)


def test_a_failed_projection_is_an_error(result):
    class Impatient(md.Ipopt):
        def solve(self, program):
            return md.Ipopt(options={"max_iter": 1 if "projection" in program.name else 100}).solve(program)

    with pytest.raises(md.SolveError, match="lower end of Intercept is unknown"):
        result.conf_int(solver=Impatient(), jobs=1)
    with pytest.raises(md.SolveError, match="statistic is unknown"):
        result.test({"prices": -3}, solver=md.Ipopt(options={"max_iter": 1}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.conf_int(95), "level"),
        (lambda r: r.conf_int(alpha=0.05), "leaves no error"),
        (lambda r: r.conf_int(parameters="price"), "Did you mean 'prices'"),
        (lambda r: r.conf_int(parameters=[["prices"]]), "not known"),
        (lambda r: r.test([1, 2]), "values"),
        (lambda r: binary(clusters=["store", "pair"]).test({"prices": 1}), "two-way"),
        (lambda r: r.test({"price": 1}), "Did you mean 'prices'"),
        (lambda r: binary(bounds={"prices": (None, 0)}).test({"prices": 1}), "cannot be 1"),
        (lambda r: estimate(markets.model(markets.products(markets=8, consumers=500))).conf_int(), "singular"),
    ],
)
def test_bad_requests_are_named(result, call, message):
    with pytest.raises(md.InputError, match=message):
        call(result)
