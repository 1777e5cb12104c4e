"""The bound estimator, against equations 23 and 27 written out directly and minimised by SciPy."""

from dataclasses import replace

import markets
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mpecdemand as md
from mpecdemand.designs.gandhi_lu_shi_2023 import ExtremeZeros, ManyZeros, Scanner
from mpecdemand.formulations.bounds import bootstrap
from mpecdemand.formulations.common.shifts import exact_shift
from mpecdemand.instruments.model_cubes import model_cubes
from mpecdemand.runtime import parallel
from mpecdemand.simulation.replications.catalogue import find_study

CUBES = {"continuous": "x + z0", "discrete": "", "r_max": 3}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


def sales(seed=0, **arguments):
    table = markets.products(seed, **{"markets": 60, "consumers": 150} | arguments)
    assert (table.quantity == 0).any()
    return table


def fit(model, **options):
    return md.fit(model, md.Bounds(**CUBES | {"bootstrap": 0} | options), jobs=1)


class Direct:
    """The paper's criterion, with dense matrices and the contraction mapping."""

    def __init__(self, model, cubes=CUBES, copies=1, link="logit"):
        self.table = table = model.data.products
        self.model, self.link, self.market = model, link, pd.factorize(table.market_ids)[0]
        self.together = (self.market[:, None] == self.market) * 1.0
        self.k, self.n = table.quantity.to_numpy(), table["size"].to_numpy()
        self.s = self.k / self.n + 1 / (self.n * self.together.sum(axis=1))
        found = model_cubes(model, **cubes)
        self.g, self.mu = found.matrix.toarray() * copies / len(table), found.weights
        dummies = pd.get_dummies(table.product_ids).to_numpy(float) if model.effects else np.empty((len(table), 0))
        self.X = np.hstack([model.linear.values, dummies])

    def delta(self, theta):
        if self.link == "probit":
            return stats.norm.ppf(self.s)
        delta = np.log(self.s / (1 - self.together @ self.s))
        if "rho" in self.model.theta.names:
            nest = self.table.nest.to_numpy()
            return delta - theta[0] * np.log(self.s / ((self.together * (nest[:, None] == nest)) @ self.s))
        if not len(theta):
            return delta
        lognormal = len(theta) == 2
        taste = -np.exp(theta[0] + theta[1] * NODES) if lognormal else theta[0] * NODES
        mu = np.exp(np.outer(self.table.prices if lognormal else self.table.x, taste))
        for _ in range(2000):
            odds = np.exp(delta)[:, None] * mu
            step = np.log(self.s / (odds / (1 + self.together @ odds) @ WEIGHTS * (2 * np.pi) ** -0.5))
            delta = delta + step
            if np.abs(step).max() < 1e-12:
                break
        return delta

    def moments(self, theta):
        """At beta = 0: the lower and the upper."""
        rest = self.delta(theta) - np.log(self.s)
        return [self.g @ (np.log((self.k + iota) / self.n) + rest) for iota in (2.0**-52, 2)]

    def profile(self, theta=(), held=None):
        """Return the least criterion over the linear parameters, of which the first may be held, and their values."""
        (lower, upper), GX = self.moments(np.array(theta)), self.g @ self.X
        if held is not None:
            lower, upper, GX = lower - GX[:, 0] * held, upper - GX[:, 0] * held, GX[:, 1:]
        root = 1e3 * np.sqrt(self.mu)
        answer = optimize.least_squares(
            lambda b: root * (np.maximum(lower - GX @ b, 0) + np.minimum(upper - GX @ b, 0)),
            np.linalg.lstsq(GX, upper)[0],
            lambda b: -GX * (root * ((lower > GX @ b) | (upper < GX @ b)))[:, None],
            **dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14),
        )
        return 2e-6 * answer.cost, answer.x


def assert_minimises(result, direct):
    model, theta = result.model, result.params[list(result.model.theta.names)].to_numpy()
    value, linear = direct.profile(theta)
    assert result.converged
    assert result.objective == pytest.approx(value, rel=1e-6, abs=0)
    assert result.params[list(model.beta.names)].to_numpy() == pytest.approx(linear[: len(model.beta)], abs=1e-5)
    assert result.products.delta.to_numpy() == pytest.approx(direct.delta(theta), abs=1e-8)
    for step in 0.002 * np.vstack([np.eye(len(theta)), -np.eye(len(theta))]):
        assert direct.profile(theta + step)[0] > value


MODELS = {
    "logit": {},
    "effects": {"absorb": "product_ids"},
    "nested": {"nests": "nest", "bounds": {"rho": (-2, 0.99)}},
    "random": {"random": "0 + x"},
    "lognormal": {"linear": "1 + x", "random": "0 + prices", "lognormal": "prices"},
}


@pytest.mark.parametrize("form", ["nested", "constrained"])
@pytest.mark.parametrize("kind", MODELS)
def test_estimates_minimise_the_papers_criterion(kind, form):
    model = markets.model(sales(2, sigma=0.8 * (kind == "random"), consumers=400), **MODELS[kind])
    cubes = CUBES | {"discrete": "product_ids"} if kind == "effects" else CUBES
    assert_minimises(fit(model, form=form, **cubes), Direct(model, cubes))


def test_probit_recovers_its_parameters_and_its_own_elasticities():
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.normal(size=(1500, 3)), columns=["x", "z0", "xi"]).rename_axis("market_ids")
    table = table.reset_index().assign(prices=lambda t: 2.3 + 0.5 * t.z0 + 0.1 * t.xi, size=2000)
    table["quantity"] = generator.binomial(2000, stats.norm.cdf(0.3 * table.x - table.prices + 0.1 * table.xi))
    model = markets.model(table, instruments="z0")
    result = fit(model, link="probit")
    assert (table.quantity == 0).mean() > 0.03
    assert_minimises(result, Direct(model, link="probit"))
    assert result.params.tolist() == pytest.approx([0, 0.3, -1], abs=0.06)
    delta = result.products.delta
    expected = result.params["prices"] * table.prices * stats.norm.pdf(delta) / stats.norm.cdf(delta)
    assert result.own_elasticities().to_numpy() == pytest.approx(expected)


def test_bounds_remove_the_bias_of_dropping_zeros():
    model = ManyZeros(intercept=-12, markets=40).simulate(0).model
    result = md.fit(model, md.Bounds(bootstrap=0))
    assert result.params[["x", "sigma[x]"]].tolist() == pytest.approx([1, 0.5], abs=0.17)
    assert md.fit(model, md.NestedFixedPoint(steps=1, zeros="drop")).params["x"] < 0.3
    assert "cubes of x with r up to 50" in repr(result)


def test_market_effects_do_not_turn_the_estimate_into_least_squares():
    """Crossed with the markets, the cubes would hold a row or two each, and so instrument the price with itself."""
    table = markets.products(markets=600, xi=0.8, consumers=10**7)
    model = markets.model(table, instruments="z0", absorb="market_ids")
    default, crossed = (md.fit(model, md.Bounds(bootstrap=0, **options)) for options in ({}, {"interact": True}))
    assert default.params["prices"] == pytest.approx(md.fit(model).params["prices"], abs=0.1)
    assert crossed.params["prices"] > -1
    assert ["towards least squares" in str(result.notes) for result in (default, crossed)] == [False, True]


def test_fixed_and_bounded_parameters_are_respected():
    table = sales()
    value, (x, prices) = Direct(markets.model(table)).profile(held=-2)
    for restriction in {"fixed": {"Intercept": -2}}, {"bounds": {"Intercept": (None, -2)}}:
        result = fit(markets.model(table, **restriction), bootstrap=5)
        assert result.converged
        assert result.objective == pytest.approx(value, rel=1e-5)
        assert result.params.tolist() == pytest.approx([-2, x, prices], abs=1e-5)
        assert result.std_errors.isna().tolist() == [True, False, False]


def test_order_and_units_do_not_matter():
    table = sales(1)
    expected = fit(markets.model(table)).params
    other = table.sample(frac=1, random_state=5).assign(prices=lambda t: 1e4 * t.prices, z0=lambda t: t.z0 + 100)
    assert fit(markets.model(other, instruments="z0")).params.to_numpy() == pytest.approx(
        expected * [1, 1, 1e-4], rel=1e-6
    )


@pytest.mark.parametrize("clusters", [None, "store"])
def test_standard_errors_ignore_the_order_of_the_rows(clusters):
    table = sales(1).assign(store=lambda t: t.market_ids % 20)
    first, second = (fit(markets.model(rows, clusters=clusters), bootstrap=5) for rows in (table, table[::-1]))
    assert first.std_errors.to_numpy() == pytest.approx(second.std_errors.to_numpy(), rel=1e-5)


@pytest.mark.parametrize("form", ["nested", "constrained"])
def test_a_flat_criterion_gives_ranges_and_no_point(form):
    model = markets.model(sales(consumers=20, markets=30))
    result, direct = fit(model, form=form, r_max=1, bootstrap=20), Direct(model, CUBES | {"r_max": 1})
    (lower, upper), GX = direct.moments(np.empty(0)), direct.g @ direct.X
    for name, cost in zip(model.beta.names, np.eye(3), strict=True):
        ends = [optimize.linprog(c, [*GX, *-GX], [*upper, *-lower], bounds=(None, None)).fun for c in (cost, -cost)]
        assert result.ranges().loc[name].tolist() == pytest.approx([ends[0], -ends[1]], rel=1e-5)
    assert result.converged
    assert result.params.isna().all()
    assert "flat in Intercept, x, prices" in repr(result)
    with pytest.raises(md.InputError, match="point estimate"):
        result.elasticities(0)
    with pytest.raises(md.InputError, match="ProfiledBounds"):
        result.conf_int()


def test_a_flat_parameter_leaves_the_others_their_points():
    table = markets.products(markets=60, consumers=2000, most=4, fewest=4).assign(
        fringe=lambda t: (t.product_ids == 0) * 1.0
    )
    table.loc[table.fringe == 1, "quantity"] = 0
    result = fit(markets.model(table, linear="1 + x + prices + fringe"), discrete="fringe", bootstrap=8)
    assert result.params.isna().tolist() == result.std_errors.isna().tolist() == [False, False, False, True]
    assert np.diff(result.ranges().loc["fringe"]) > 25
    assert result.conf_int(method="percentile").lower.isna().tolist() == [False, False, False, True]


def test_the_range_of_a_sigma_ends_where_the_criterion_leaves_zero():
    model = markets.model(sales(consumers=60, sigma=0.5, markets=40), random="0 + x")
    cubes = CUBES | {"r_max": 1, "continuous": "x + z0 + z1", "projections": 3}
    result, direct = fit(model, **cubes), Direct(model, cubes)
    lower, upper = result.ranges().loc["sigma[x]"]
    assert result.params.isna().all()
    assert result.products.delta.isna().all()
    assert lower == pytest.approx(0, abs=1e-3)
    assert upper > 0.3
    assert direct.profile([upper - 0.01])[0] < 1e-20 < 1e-13 < direct.profile([upper + 0.01])[0]


def test_a_parameter_that_the_cubes_cannot_see_has_no_limit():
    table = sales().assign(within=lambda t: t.z1 - t.groupby("product_ids").z1.transform("mean"))
    result = fit(markets.model(table, linear="1 + within"), continuous="", discrete="product_ids")
    assert result.ranges().loc["within"].tolist() == [-np.inf, np.inf]
    assert np.isnan(result.params["within"])


def test_a_narrow_range_gives_its_middle():
    result = md.fit(ExtremeZeros(markets=40).simulate(0).model, md.Bounds(bootstrap=0))
    lower, upper = result.ranges().loc["x"]
    assert 0.9 < lower < upper < 1.1
    assert result.params["x"] == pytest.approx((lower + upper) / 2)


@pytest.mark.parametrize(("kind", "form"), [("logit", "constrained"), ("logit", "nested"), ("random", "nested")])
def test_each_replication_minimises_its_own_resample(kind, form):
    model = markets.model(sales(2, sigma=0.8 * (kind == "random"), consumers=400), **MODELS[kind])
    result = fit(model, form=form, bootstrap=3)
    for number, draw in enumerate(result._draws):
        copies = bootstrap.resample(model.data.products.market_ids.to_numpy(), 0, number)
        per_market = pd.Series(copies).groupby(model.data.market_of)
        assert per_market.first().sum() == 60
        assert (per_market.nunique() == 1).all()
        direct = Direct(model, copies=copies)
        value, linear = direct.profile(draw[3:])
        assert draw[:3] == pytest.approx(linear, abs=1e-4)
        assert kind == "logit" or value < min(direct.profile(draw[3:] + step)[0] for step in (-0.002, 0.002))
    assert result.covariance.to_numpy() == pytest.approx(np.cov(result._draws.T))


def test_standard_errors_match_the_spread_over_samples():
    design, options = Scanner(markets=80, products=10, consumers=1500), {"r_max": 3}
    estimates = [md.fit(design.simulate(seed).model, md.Bounds(bootstrap=0, **options)).params for seed in range(40)]
    result = md.fit(design.simulate(0).model, md.Bounds(bootstrap=99, **options), jobs=1)
    assert result.std_errors["prices"] == pytest.approx(np.std(estimates), rel=0.35)
    ordered = np.sort(result._draws[:, 0])
    assert result.conf_int(0.9, method="percentile").loc["prices"].tolist() == [ordered[4], ordered[-5]]


def test_the_bootstrap_depends_on_the_seed_and_not_on_the_processes(monkeypatch):
    model = markets.model(sales(2, sigma=0.8, consumers=400), random="0 + x")
    bounds = md.Bounds(bootstrap=4, **CUBES)
    serial = md.fit(model, bounds, jobs=1).std_errors
    assert not md.fit(model, bounds, jobs=1, seed=1).std_errors.equals(serial)
    monkeypatch.setattr(parallel, "WORTH_WORKERS_SECONDS", 0)
    assert md.fit(model, bounds, jobs=2).std_errors.to_numpy() == pytest.approx(serial, rel=1e-8)


def test_failed_replications_are_counted_and_only_widen(monkeypatch):
    model, real, failing = markets.model(sales()), bootstrap._one, {3}
    whole = fit(model, bootstrap=20)
    monkeypatch.setattr(bootstrap, "_one", lambda *given: real(*given) * (np.nan if given[-1] in failing else 1))
    result = fit(model, bootstrap=20)
    assert result.failed_replications == 1
    assert "1 of 20 bootstrap replications failed" in repr(result)
    assert (result.std_errors > np.delete(whole._draws, 3, axis=0).std(axis=0, ddof=1)).all()
    widths = [each.conf_int(0.8, method="percentile") @ [-1, 1] for each in (result, whole)]
    assert (widths[0] >= widths[1]).all()
    assert (widths[0] > widths[1]).any()
    failing.update(range(6))
    assert fit(model, bootstrap=20).std_errors.isna().all()


def test_a_flat_replication_does_not_pass_for_a_precise_one():
    table = markets.products(markets=60, consumers=2000).assign(rare=lambda t: (t.market_ids == 0) * 1.0)
    result = fit(markets.model(table, linear="1 + x + prices + rare"), discrete="rare", bootstrap=10)
    assert result.std_errors["rare"] == np.inf
    assert np.isfinite(result.std_errors["prices"])
    assert "flat in" in repr(result)


def test_clusters_of_markets_are_drawn_whole():
    table = sales().assign(store=lambda t: t.market_ids // 10)
    assert "only 6 clusters of 'store'" in repr(fit(markets.model(table, clusters="store"), bootstrap=3))
    with pytest.raises(md.InputError, match="cut across"):
        fit(markets.model(table, clusters="product_ids"), bootstrap=3)


def test_a_solve_that_stops_early_gives_no_inference():
    bounds = md.Bounds(form="constrained", **CUBES)
    result = md.fit(markets.model(sales()), bounds, solver=md.Ipopt(options={"max_iter": 1}))
    assert not result.converged
    assert not result.has_std_errors


def test_a_saved_result_keeps_its_intervals(tmp_path):
    result = fit(markets.model(sales()), bootstrap=10)
    result.save(tmp_path / "result")
    loaded = md.load(tmp_path / "result")
    assert loaded.conf_int(method="percentile").equals(result.conf_int(method="percentile"))
    assert loaded.products.equals(result.products)


def test_exact_shifts_are_table_2_and_bound_the_log_probability():
    table = find_study("gandhi-lu-shi-2023-table-2").run().frame
    assert table.ours.to_numpy() == pytest.approx(table.paper, rel=1.2e-3)
    # For few sales the shift is e^(1 + e) to second order, which settles the table's last digit.
    assert exact_shift(100, 1e-4) == pytest.approx(1e-4**1.0001, rel=1e-6)
    shifts = md.Bounds.exact_shifts(0.05, sizes=(200, 3000), largest_share=0.8)
    for size in 200, 700, 3000:
        counts, expected = np.arange(size + 1), np.geomspace(0.05, 0.8 * size, 60)
        chances = stats.binom.pmf(counts, size, expected[:, None] / size)
        lower, upper = (chances @ np.log(counts + shifts[name]) - np.log(expected) for name in shifts)
        assert lower.max() < 1e-10
        assert upper.min() > -1e-10


@pytest.mark.parametrize(
    ("least", "size", "share"), [(1e-150, 1, 0.999), (1e-150, 10**7, 0.999), (0.01, 3, 0.5), (1000, 10**6, 0.01)]
)
def test_exact_shifts_find_the_peak_over_extreme_ranges(least, size, share):
    most = share * size
    expected = np.append(np.geomspace(least, most, 8), np.geomspace(0.1, 100, 60).clip(least, most))
    shifts = [exact_shift(size, sales) for sales in expected]
    lower, upper = md.Bounds.exact_shifts(least, sizes=(size, size), largest_share=share).values()
    assert lower <= min(shifts) * (1 + 1e-6)
    assert max(shifts) * (1 - 1e-6) <= upper <= max(shifts) * 1.001


def test_the_designs_have_the_papers_zeros_and_its_draws():
    for design, zeros in (ManyZeros(intercept=-10), 0.1854), (ExtremeZeros(intercept=-15, markets=50), 0.9537):
        probabilities = design.simulate(0).latent["probabilities"]
        assert np.mean((1 - probabilities) ** 10_000) == pytest.approx(zeros, abs=0.01)
        assert probabilities == pytest.approx(replace(design, nodes=None).simulate(0).latent["probabilities"], rel=1e-3)


def test_unusable_sales_are_refused():
    table = sales()
    with pytest.raises(md.InputError, match=r"needs the market size.*size="):
        fit(markets.model(table.drop(columns="quantity")))
    with pytest.raises(md.InputError, match=r"counts.*`quantity`"):
        fit(markets.model(table.assign(quantity=table.quantity / 2)))
    full = table.groupby("market_ids").quantity.transform("sum") + 1
    with pytest.raises(md.InputError, match=r"no outside share in markets 7,.*`size`"):
        fit(markets.model(table.assign(size=table["size"].where(table.market_ids != 7, full))))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({}, {"r_max": 5000}, "Lower `r_max`"),
        ({}, {"continuous": "x", "r_max": 1}, "3 free parameters but only 2 moments"),
        ({"instruments": ""}, {"continuous": None}, "no excluded instrument for prices"),
        ({}, {"link": "probit"}, "several products"),
        ({"nests": "nest"}, {"iota_lower": 0.25}, "iota_lower of at most 0.1667"),
        ({}, {"iota_lower": 0}, "0 < iota_lower < iota_upper"),
        ({}, {"bootstrap": 1}, "bootstrap=0"),
        ({}, {"form": "nest"}, "Did you mean 'nested'"),
        ({}, {"continuous": ["x"]}, "must be a formula"),
    ],
)
def test_unusable_options_are_refused(model, options, message):
    with pytest.raises(md.InputError, match=message):
        fit(markets.model(sales(), **model), **options)


def test_doubtful_assumptions_are_noted():
    def notes(table, **arguments):
        return " ".join(fit(markets.model(table, **arguments), discrete=None, r_max=2).notes)

    assert not notes(sales(consumers=400), instruments="z0")
    assert "rests on noise" in notes(sales(consumers=20, markets=30), instruments="z0")
    assert "effects of market_ids have only" in notes(sales(), absorb="market_ids", instruments="z0")
    assert "whole nest sold nothing" in notes(sales(), nests="nest", instruments="z0")
