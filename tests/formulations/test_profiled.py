import markets
import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.stats import binom

import mpecdemand as md
from mpecdemand.designs.gandhi_lu_shi_2013 import BinaryLogit, LongTail
from mpecdemand.designs.one_taste import OneTaste
from mpecdemand.formulations.profiled.elasticity import MeanElasticity
from mpecdemand.formulations.profiled.eta import exact_shift, least_shift, log_bias
from mpecdemand.formulations.profiled.inequalities import inequalities
from mpecdemand.inference.resampling import bootstrap_counts, run_counts, subsample_counts
from mpecdemand.instruments.model_cubes import model_cubes

CUBES = {"continuous": "x + z0", "r_max": 2}
DRAWS = 20


def fit(model, **options):
    return md.fit(model, md.ProfiledBounds(**{"draws": DRAWS, "level": 0.9} | options), jobs=1)


def expected_log(n, p, shift):
    sales = np.arange(n + 1)
    return binom.pmf(sales, n, p) @ np.log(sales + shift)


def direct_shift(n, p, q):
    return brentq(lambda i: expected_log(n, p, i) - expected_log(n, q, 2 - i) - np.log(p / q), 1e-30, 2 - 1e-12)


@pytest.fixture(scope="module")
def table():
    return markets.products(markets=60, consumers=300)


@pytest.mark.parametrize(("n", "p", "q"), [(50, 1e-4, 0.6), (200, 0.02, 0.3), (30, 0.5, 0.01), (1000, 0.2, 0.2)])
def test_shift_solves_equation_b2(n, p, q):
    assert exact_shift(*np.array([[n], [p], [q]]))[0] == approx(direct_shift(n, p, q), rel=1e-6)


@pytest.mark.parametrize(("n", "products", "epsilon"), [(40, 1, 1e-3), (100, 3, 1e-4), (100, 2, 0.02), (300, 3, 0.03)])
def test_least_shift_is_the_least_over_all_probabilities(n, products, epsilon):
    total = 1 - (products - 1) * epsilon
    pairs = [(p, q) for p in np.geomspace(epsilon, total - epsilon, 15) for q in np.geomspace(epsilon, total - p, 3)]
    least, found = min(direct_shift(n, *pair) for pair in pairs), least_shift([n], [products], epsilon)[0]
    assert least * 0.99 <= found <= least * (1 + 1e-4)


@pytest.mark.parametrize("n", [1, 10, 1000, 10**8])
def test_the_trapezoid_rule_has_no_error_to_speak_of(n):
    for p in 1e-100, 1e-9, 0.01, 0.5, 1 - 1e-9:
        reach = 14 * np.sqrt(n * p * (1 - p)) + 60
        sales = np.arange(max(0, int(n * p - reach)), min(n, int(n * p + reach)) + 1)
        chances = binom.pmf(sales, n, p)
        for shift in 1e-100, 1e-3, 2:
            direct = np.average(np.log((sales + shift) / (n * p)), weights=chances)
            assert log_bias(n, p, shift) == approx(direct, abs=1e-10)


@pytest.mark.parametrize(("n", "sales"), [(30, 4), (1000, 4), (10**5, 4), (10**7, 4), (10**9, 30)])
def test_three_grids_find_a_least_shift_that_lies_beyond_epsilon(n, sales):
    def shift(log_p):
        return exact_shift(np.array([float(n)]), np.exp([log_p]), 1 - np.exp([log_p]))[0]

    least = min(minimize_scalar(shift, bounds=np.log([sales / n, 0.5])).fun, shift(np.log(sales / n)))
    assert least_shift([n], [1], sales / n)[0] == approx(least, abs=1e-6)


@pytest.mark.parametrize("nests", [None, "nest"])
def test_bounds_hold_on_average_and_bind_at_epsilon(nests):
    generator, p, rho = np.random.default_rng(0), np.array([0.002, 0.03, 0.2]), 0.4 * (nests is not None)
    sales = generator.multinomial(60, [*p, 1 - p.sum()], 20_000)[:, :-1]
    market, product = np.indices(sales.shape).reshape(2, -1)
    rows = pd.DataFrame({"market_ids": market, "product_ids": product, "nest": product // 2, "q": sales.ravel()})
    model = md.Model(md.Data(rows, quantity="q", size=60), linear="1", nests=nests)
    bounds, truth = inequalities(model, 0.002), np.log(p / (1 - p.sum())) - rho * np.log(p / [0.032, 0.032, 0.2])
    at = np.array([1, rho])[: bounds.lower.shape[1]]
    lower, upper = ((side @ at).reshape(sales.shape).mean(axis=0) for side in (bounds.lower, bounds.upper))
    assert np.all((lower < truth + 0.02) & (truth < upper))
    # The first product's probability is epsilon, so its own bound binds. A nest's is taken in expectation too.
    iota, nest = least_shift([60], [2], 0.002)[0], np.log(0.032 / (1 - p.sum()))
    of_nest = expected_log(60, 0.032, iota) - expected_log(60, 1 - p.sum(), 2 - iota)
    assert lower[0] == approx(truth[0] + rho * (of_nest - nest), abs=0.03)


class Direct:
    """Equations 5.7 and 5.14 from each market's moments, with dense matrices and a general solver."""

    def __init__(self, model, aggregation="mean", **cubes):
        data, cubes = model.data, model_cubes(model, **cubes)
        weights = 1 / data.product_counts[data.market_of] if aggregation == "mean" else 1
        self.model, self.g, self.mu = model, cubes.matrix.toarray() * weights, cubes.weights
        self.markets = pd.get_dummies(data.products.market_ids).to_numpy(float)
        self.bounds, self.T = inequalities(model, None), len(data.markets)
        self.X = np.hstack([model.linear.values, model.effects.dummies.toarray()])

    def least(self, combine, held, theta=()):
        """Minimise the violations of `combine(market moments)` over the linear coefficients that are not `held`."""
        tangent = self.bounds.tangent(np.array(theta))
        columns = np.column_stack([tangent.lower @ [1, *theta], tangent.upper @ [1, *theta], self.X])
        sums = combine(np.einsum("gn,nt,nk->tgk", self.g, self.markets, columns, optimize=True))
        is_held = np.isin(np.arange(self.X.shape[1]), list(held))
        fixed, A = sums[:, 2:][:, is_held] @ np.array(list(held.values())), sums[:, 2:][:, ~is_held]

        def criterion(b):
            below, above = np.maximum(sums[:, 0] - fixed - A @ b, 0), np.maximum(fixed + A @ b - sums[:, 1], 0)
            return self.mu @ (below**2 + above**2), 2 * (self.mu * (above - below)) @ A

        return minimize(criterion, np.zeros(A.shape[1]), jac=True, tol=1e-10).fun

    def statistic(self, held, theta=()):
        return self.least(lambda m: np.sqrt(self.T) * m.mean(axis=0), held, theta)

    def critical(self, held, theta=(), critical="bootstrap", block=1):
        T, kappa = self.T, self.T / (0.5 * np.log(self.T))
        if critical == "bootstrap":
            counts = bootstrap_counts(T, DRAWS, block, 0)
        else:
            counts = run_counts(T, DRAWS, block, 0) if block > 1 else subsample_counts(T, DRAWS, round(T ** (2 / 3)), 0)

        def combine(m, count):
            resampled, mean = np.average(m, axis=0, weights=count), m.mean(axis=0)
            if critical == "bootstrap":
                return np.sqrt(T) * (resampled - mean) + np.sqrt(kappa) * mean
            return np.sqrt(count.sum()) * resampled

        values = [self.least(lambda m, count=count: combine(m, count), held, theta) for count in counts]
        return np.quantile(values, 0.9 + 1e-6, method="inverted_cdf")


@pytest.mark.parametrize(
    ("aggregation", "resampling", "absorb"),
    [
        ("mean", {}, None),
        ("sum", {"block": 3}, None),
        ("mean", {"critical": "subsampling"}, None),
        ("sum", {"critical": "subsampling", "block": 12}, None),
        ("mean", {}, "product_ids"),
    ],
)
def test_ends_are_where_a_direct_statistic_meets_its_critical_value(table, aggregation, resampling, absorb):
    model = markets.model(table, absorb=absorb)
    cubes = CUBES | {"discrete": absorb or ""}
    result = fit(model, parameters="prices", aggregation=aggregation, **cubes, **resampling)
    direct, position = Direct(model, aggregation, **cubes), model.beta.names.index("prices")
    assert result.objective == approx(direct.statistic({}), rel=1e-4, abs=1e-8)
    for end in result.conf_int().loc["prices"]:
        assert direct.statistic({position: end}) == approx(direct.critical({position: end}, **resampling), rel=0.01)


def test_blocks_follow_numbers_within_text_ids(table):
    weeks = table.assign(market_ids="week " + table.market_ids.astype(str))
    numbered, named, in_order = (
        fit(markets.model(rows), parameters="prices", block=4, **CUBES)
        for rows in (table, weeks, weeks.iloc[np.argsort(table.market_ids)])
    )
    assert named.conf_int().to_numpy() == approx(numbered.conf_int().to_numpy())
    assert ["order in time" in str(result.notes) for result in (numbered, named, in_order)] == [False, True, False]


def test_sparse_and_dense_criteria_agree(table, monkeypatch):
    model, found = markets.model(table, absorb="product_ids"), []
    for share in 0, 2:
        monkeypatch.setattr("mpecdemand.formulations.profiled.criterion.SPARSE_BELOW", share)
        found.append(fit(model, parameters="prices", **CUBES).conf_int().to_numpy())
    assert found[0] == approx(found[1], rel=1e-3)


def test_nesting_parameter_matches_the_direct_test():
    model = markets.model(markets.products(markets=60, consumers=200_000, xi=0.05), nests="nest", fixed={"x": 1})
    cubes = {"continuous": "x + z0 + z1", "discrete": "", "r_max": 1}
    lower, upper = fit(model, parameters="rho", **cubes).conf_int().loc["rho"]
    direct = Direct(model, **cubes)
    assert lower == 0 < upper < 0.99
    assert direct.statistic({1: 1}, [upper]) == approx(direct.critical({1: 1}, [upper]), rel=0.01)


def test_random_coefficient_sets_match_the_direct_test_and_cover():
    sample, cubes = OneTaste(markets=60).simulate(0), {"continuous": "x + cost", "discrete": "", "r_max": 2}
    table = fit(sample.model, parameters=["prices", "sigma[x]", "mean_own_elasticity"], **cubes).conf_int()
    direct, sigma = Direct(sample.model, **cubes), table.upper["sigma[x]"]
    assert direct.statistic({}, [sigma]) == approx(direct.critical({}, [sigma]), rel=0.01)

    # The resamples are linearised in sigma, so the exact ones at the statistic's sigma bound them from above.
    held = {2: table.lower["prices"]}
    profiled = minimize_scalar(lambda sigma: direct.statistic(held, [sigma]), bounds=(0, 3), options={"xatol": 1e-3})
    critical = direct.critical(held, [profiled.x])
    assert 0.5 * critical < profiled.fun <= 1.01 * critical

    point = md.fit(sample.model, md.MPEC(steps=1, zeros="laplace"))
    inside = {**sample.truth[["prices", "sigma[x]"]], "mean_own_elasticity": point.mean_own_elasticity()}
    assert pd.Series(inside).between(table.lower, table.upper).all()


@pytest.mark.parametrize("arguments", [{}, {"nests": "nest"}, {"random": "0 + prices"}])
def test_elasticity_is_that_of_a_point_estimate(arguments):
    model = markets.model(markets.products(sigma=0.5), linear="1 + x + prices + prices:x", **arguments)
    point = md.fit(model, md.MPEC(steps=1))
    beta, theta = np.split(point.params.to_numpy(), [len(model.beta)])
    c, d = MeanElasticity(model).affine(theta, point.products.delta.to_numpy())
    assert c @ beta + d == approx(point.mean_own_elasticity())


def test_logit_elasticity_is_a_multiple_of_the_coefficient_by_either_route(table):
    laplace = (table.quantity + 1) / (301 + table.groupby("market_ids").x.transform("size"))
    plain = fit(markets.model(table), **CUBES).conf_int()
    assert list(plain.index) == ["prices", "mean_own_elasticity"]
    assert plain.iloc[1].to_numpy() == approx(plain.iloc[0].to_numpy() * np.mean(table.prices * (1 - laplace)))
    general = fit(markets.model(table, nests="nest", fixed={"rho": 0}), **CUBES).conf_int()
    assert general.to_numpy() == approx(plain.to_numpy(), abs=0.01)


def test_sets_are_nested_and_ignore_row_order_and_units(table):
    def interval(rows, **options):
        return fit(markets.model(rows), parameters="prices", **CUBES | options).conf_int().to_numpy()[0]

    wide, narrow = interval(table), interval(table, level=0.5)
    assert wide[0] < narrow[0] < narrow[1] < wide[1]
    assert 100 * interval(table.sort_index().assign(prices=lambda t: 100 * t.prices)) == approx(wide, abs=0.01)


def test_binary_design_is_covered_where_dropping_zeros_is_biased():
    sample = BinaryLogit(spread=1, far=10.5).simulate(0)
    result = fit(sample.model, parameters="x", epsilon=sample.latent["epsilon"], level=0.95, draws=100)
    assert result.conf_int().loc["x"].tolist() == approx([-1.03, -0.96], abs=0.04)
    assert md.fit(sample.model, md.MPEC(steps=1, zeros="drop")).params["x"] == approx(-0.77, abs=0.03)
    assert result.params.isna().all()


def test_long_tail_design_has_the_papers_share_of_zeros():
    sold = [np.mean(LongTail().simulate(seed).model.data.sales.amounts > 0) for seed in range(10)]
    assert np.mean(sold) == approx(0.832, abs=0.03)


def test_a_wrong_model_is_rejected():
    rows = markets.products(markets=100, consumers=100_000, xi=0.05)
    result = fit(markets.model(rows, fixed={"x": -1}), parameters="prices", **CUBES)
    assert result.rejected
    assert "MODEL REJECTED" in repr(result)


def test_instruments_that_say_nothing_give_an_unbounded_set(table):
    result = fit(markets.model(table), parameters="prices", continuous="", discrete="")
    assert result.conf_int().loc["prices"].tolist() == [-np.inf, np.inf]
    bounded = fit(markets.model(table, bounds={"prices": (None, 0)}), parameters="prices", continuous="", discrete="")
    assert bounded.conf_int().loc["prices"].tolist() == [-np.inf, 0]


def test_a_sigma_that_nothing_identifies_is_unbounded_and_flagged(table):
    model = markets.model(table, random="0 + x", integration=md.Quadrature(3))
    result = fit(model, parameters="sigma[x]", continuous="", discrete="")
    assert result.conf_int().loc["sigma[x]"].tolist() == [0, np.inf]
    assert "given as infinite" in result.notes[-1]


def test_an_epsilon_that_the_zeros_contradict_is_flagged(table):
    assert "contradict epsilon" in fit(markets.model(table), epsilon=0.05, **CUBES).notes[0]


def test_a_failed_solve_is_an_error(table):
    with pytest.raises(md.SolveError, match="unknown"):
        md.fit(markets.model(table), md.ProfiledBounds(**CUBES), solver=md.Ipopt(options={"max_iter": 1}))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({}, {"parameters": "price"}, "Did you mean 'prices'"),
        ({"fixed": {"x": 1}}, {"parameters": "x"}, "is fixed"),
        ({}, {"level": 95}, "level"),
        ({}, {"level": 0.99}, "draws"),
        ({}, {"epsilon": 0.2}, "sum to one"),
        ({"random": "0 + x"}, {"epsilon": 1e-6}, "no part"),
        ({}, {"block": 31}, "more than half"),
        ({}, {"subsample": 10}, "subsampling"),
        ({"clusters": "product_ids"}, {}, "cut across"),
        ({}, {"continuous": "prices"}, "endogenous"),
    ],
)
def test_bad_options_are_named(table, model, options, message):
    with pytest.raises(md.InputError, match=message):
        fit(markets.model(table, **model), **CUBES | options)


def test_sales_must_be_counts_in_markets_of_known_size(table):
    with pytest.raises(md.InputError, match="market size"):
        fit(markets.model(table.drop(columns="quantity")))
    with pytest.raises(md.InputError, match="counts"):
        fit(markets.model(table.assign(quantity=table.quantity / 3)))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("mu[prices]", {"linear": "1 + x", "random": "0 + prices", "lognormal": "prices"}),
        ("mean_own_elasticity", {"random": "0 + x", "nests": "nest"}),
    ],
)
def test_searches_that_run_into_bounds_on_theta_end(name, arguments):
    rows = markets.products(markets=50, sigma=0.7, consumers=2000)
    model = markets.model(rows, instruments="z0 + rivals", integration=md.Quadrature(3), **arguments)
    lower, upper = fit(model, parameters=name, r_max=1).conf_int().loc[name]
    assert lower < {"mu[prices]": np.log(1.5), "mean_own_elasticity": -1.4}[name] < upper
