"""Counterfactuals against closed forms and direct computation, and what they refuse."""

import warnings
from dataclasses import replace

import markets
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import integrate, optimize, stats

import mpecdemand as md
from mpecdemand.counterfactuals.curvature import profit_hessians
from mpecdemand.counterfactuals.ownership import read_ownership
from mpecdemand.errors import ResultWarning
from mpecdemand.runtime import parallel

TABLE = markets.products(markets=10, xi=0.1)
pytestmark = pytest.mark.filterwarnings("ignore:.*implied marginal costs are negative")


def fitted(table=TABLE, **arguments):
    return md.fit(markets.model(table, **{"instruments": "z0 + z1 + z2"} | arguments), md.MPEC(steps=1))


def one_product(**arguments):
    return fitted(markets.products(markets=25, most=1, xi=0.1), **arguments)


@pytest.fixture(scope="module")
def logit():
    return fitted(fixed={"prices": -4.0})


@pytest.fixture(scope="module")
def free():
    return fitted()


def test_the_logit_has_its_closed_forms(logit):
    alpha, by_market = 4.0, TABLE.groupby("market_ids", sort=False)
    outside = 1 - by_market.shares.sum()
    assert logit.own_elasticities().to_numpy() == pytest.approx(-alpha * TABLE.prices * (1 - TABLE.shares))
    of_firm = TABLE.groupby(["market_ids", "firm_ids"]).shares.transform("sum")
    assert logit.costs().to_numpy() == pytest.approx(TABLE.prices - 1 / (alpha * (1 - of_firm)))
    assert logit.consumer_surplus().to_dict() == pytest.approx((-np.log(outside) / alpha).to_dict())
    market = by_market.get_group(4).set_index("product_ids")
    assert logit.diversion_ratios(4)["outside"].to_dict() == pytest.approx((outside[4] / (1 - market.shares)).to_dict())
    assert logit.own_elasticities().index.equals(TABLE.index)


@pytest.mark.parametrize("seed", range(3))
def test_no_firm_gains_by_leaving_the_merger_prices(seed):
    table = markets.products(seed, markets=3, most=4, fewest=4)
    tastes = {"prices": -3.0, "x": 1.0, "sigma[prices]": 0.3, "rho": 0.25 * seed}
    result = fitted(table, random="0 + prices", nests="nest", fixed=tastes, integration=md.Quadrature(5))
    owners = (table.product_ids > 0).astype(int)
    after = result.merger(owners, cost_changes=-0.1)
    assert after.costs.to_numpy() == pytest.approx(result.costs() - 0.1 * result.costs().abs())

    def profits(prices):
        return ((prices - after.costs) * result.shares(prices))[owners == 1].groupby(table.market_ids).sum()

    for step in np.random.default_rng(seed).normal(scale=1e-3, size=(6, len(table))):
        assert (profits(after.prices + step * owners) < profits(after.prices)).all()
    assert result.merger("firm_ids").prices.to_numpy() == pytest.approx(table.prices, rel=1e-9)


@pytest.mark.parametrize("kind", ["logit", "nested", "probit"])
def test_profit_hessians_match_differences_of_profits(kind):
    table = markets.products(markets=8, most=1 if kind == "probit" else 4, fewest=1 if kind == "probit" else 4)
    arguments = {"linear": "1 + prices + log(prices)", "fixed": {"prices": -1.0, "log(prices)": -2.0}}
    if kind != "probit":
        arguments |= {"random": "0 + prices", "fixed": arguments["fixed"] | {"sigma[prices]": 0.5}}
    if kind == "nested":
        arguments |= {"nests": "nest", "fixed": arguments["fixed"] | {"rho": 0.4}}
    result = replace(fitted(table, **arguments), link="probit" if kind == "probit" else "logit")
    owners, costs = (table.product_ids < 3).to_numpy(), 0.3 * table.prices.to_numpy()
    point = result._fitted.market(0)
    rows = point.chunk.rows[0]
    found, ownership = np.full((len(rows), len(rows)), np.nan), read_ownership(result.model, owners, 0.3, "")
    for _, products, blocks in profit_hessians(result._fitted, ownership, costs)(point):
        found[products[:, :, None], products[:, None]] = blocks
    ours, steps = np.flatnonzero(owners[rows]), 1e-4 * np.eye(len(table))[rows]

    def profit(move):
        return ((table.prices + move - costs) * result.shares(table.prices + move) * np.where(owners, 1, 0.3)).sum()

    for j, k in {(ours[0], other) for other in ours}:
        second = sum(a * b * profit(a * steps[j] + b * steps[k]) for a in (1, -1) for b in (1, -1)) / 4e-8
        assert found[j, k] * result.shares().iloc[rows[j]] == pytest.approx(second, rel=1e-4, abs=1e-7)


def test_prices_at_a_minimum_of_profit_are_flagged():
    # A sixth of the consumers hardly mind the price, and are most of the buyers once it rises.
    tastes = {"prices": -8.0, "sigma[prices]": 4.5}
    table = markets.products(markets=25, most=1).assign(prices=np.linspace(0.05, 1.5, 25), shares=0.05)
    result = fitted(table, random="0 + prices", fixed=tastes, integration=md.Quadrature(3))
    with pytest.warns(ResultWarning) as caught:
        after = result.merger("firm_ids")
    low, middle, high = ((p - after.costs) * result.shares(p) for p in (after.prices + h for h in (-1e-3, 0, 1e-3)))
    assert 0 < (count := (low + high > 2 * middle).sum()) < 25
    messages = " ".join(str(warning.message) for warning in caught)
    assert f"observed prices do not maximise profits in {count} of 25 markets" in messages
    assert f"new prices fail a second-order condition in {count} of 25 markets" in messages


def test_owners_can_be_given_in_any_form(logit):
    owners = TABLE.firm_ids.replace(1, 0)
    expected = logit.merger(owners)
    weights = pd.DataFrame([[1, 1], [1, 1]], [0, 1], [0, 1])
    for same in (owners.sort_index(), owners.to_numpy(), list(owners), owners.astype(str), {1: 0}, {"1": "0"}):
        assert_frame_equal(logit.merger(same), expected)
    assert_frame_equal(logit.merger({0: "both", 1: "both"}), expected)
    assert_frame_equal(logit.merger("firm_ids", profit_weights=weights), expected)
    assert_frame_equal(logit.merger(0), logit.merger("firm_ids", profit_weights=1))


def test_new_characteristics_reach_every_term_that_uses_them():
    table = TABLE.assign(kind=TABLE.nest.map({0: "plain", 1: "fancy"}))
    linear = "1 + center(x) + I(x**2) + x:prices + kind + prices"
    result = fitted(table, linear=linear, endogenous="", random="0 + x", fixed={"sigma[x]": 0.5})
    beta, x = result.params, 0.5 * table.x + 0.2
    delta = result.products.delta + (beta["center(x)"] + beta["x:prices"] * table.prices) * (x - table.x)
    delta += beta["I(x ** 2)"] * (x**2 - table.x**2) + beta["kind[T.plain]"] * (table.kind == "fancy")
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    odds = pd.DataFrame(np.exp(delta.to_numpy()[:, None] + 0.5 * np.outer(x, nodes)), table.index)
    expected = odds / (1 + odds.groupby(table.market_ids).transform("sum")) @ (weights / weights.sum())
    assert result.shares(characteristics={"x": x, "kind": "plain"}).to_numpy() == pytest.approx(expected, rel=1e-9)
    with pytest.raises(md.InputError, match="Cannot evaluate"):
        result.shares(characteristics={"kind": "new"})


def test_surplus_with_log_prices_is_the_area_under_demand():
    result = one_product(linear="1 + x + log(prices)", fixed={"log(prices)": -2.5})
    table = result.model.data.products
    row = table.iloc[0]

    def demand(price):
        return 1 / (1 + (1 / row.shares - 1) * (price / row.prices) ** 2.5)

    area, loss = (integrate.quad(demand, row.prices, top)[0] for top in (np.inf, 1.3 * row.prices))
    assert result.consumer_surplus()[row.market_ids] == pytest.approx(area, rel=1e-7)
    assert result.surplus_change(1.3 * table.prices)[row.market_ids] == pytest.approx(-loss, rel=1e-7)


def test_inelastic_demand_has_infinite_surplus_and_no_equilibrium():
    result = one_product(linear="1 + x + log(prices)", fixed={"log(prices)": -0.8})
    with pytest.warns(ResultWarning, match="Surplus is infinite"):
        assert np.isposinf(result.consumer_surplus()).all()
    with pytest.warns(ResultWarning) as caught:
        result.costs()
    assert str(caught[0].message).startswith("25 of 25 implied marginal costs are negative")
    with pytest.raises(md.SolveError, match=r"No equilibrium .* 25 of 25 markets"):
        result.merger("firm_ids", costs=0.5)
    with pytest.warns(ResultWarning, match="are NaN"):
        assert result.merger("firm_ids", costs=0.5, strict=False)[["prices", "shares"]].isna().all(axis=None)


def test_a_probit_fit_uses_the_probits_formulas():
    logit = one_product(fixed={"prices": -2.0})
    table = logit.model.data.products
    delta = stats.norm.ppf(table.shares)
    probit = replace(logit, link="probit", _delta=delta)
    density, alpha = stats.norm.pdf(delta), 2.0
    assert probit.products.fitted_share.to_numpy() == pytest.approx(table.shares)
    assert probit.own_elasticities().to_numpy() == pytest.approx(-alpha * table.prices * density / table.shares)
    assert probit.aggregate_elasticities().to_numpy() == pytest.approx(probit.own_elasticities())
    assert probit.elasticities(table.market_ids.iloc[0]).iat[0, 0] == pytest.approx(probit.own_elasticities().iloc[0])
    assert probit.costs().to_numpy() == pytest.approx(table.prices - table.shares / (alpha * density))
    assert probit.shares(table.prices + 0.2).to_numpy() == pytest.approx(stats.norm.cdf(delta - 0.2 * alpha))
    area = integrate.quad(lambda rise: stats.norm.cdf(delta[0] - alpha * rise), 0, np.inf)[0]
    assert probit.consumer_surplus().iloc[0] == pytest.approx(area)
    best = optimize.minimize_scalar(lambda p: (0.3 - p) * stats.norm.cdf(delta[0] - alpha * (p - table.prices.iloc[0])))
    assert probit.merger("firm_ids", costs=0.3).prices.iloc[0] == pytest.approx(best.x, rel=1e-6)
    with pytest.raises(md.InputError, match="one product a market"):
        replace(fitted(), link="probit").own_elasticities()


def test_a_product_that_hardly_sells_has_finite_answers(logit):
    faint = replace(logit, _delta=logit._delta - 800 * (np.arange(len(TABLE)) == 0))
    market, product, price = TABLE[["market_ids", "product_ids", "prices"]].iloc[0]
    assert faint.shares().iloc[0] == 0
    assert faint.own_elasticities().iloc[0] == pytest.approx(-4 * price)
    assert faint.diversion_ratios(market).loc[product].between(0, 1).all()
    assert np.isfinite(faint.merger(0)).all(axis=None)


def test_dropped_rows_are_nan_and_need_no_new_values():
    table = markets.products(markets=10, consumers=30)
    result = md.fit(markets.model(table, instruments="z0", fixed={"prices": -3.0}), md.MPEC(zeros="drop"))
    unsold = table.quantity == 0
    assert unsold.any()
    assert_series_equal(result.merger({1: 0}).prices.isna(), unsold, check_names=False)
    assert result.shares(result.merger({1: 0}).prices).isna().equals(unsold)


def test_costs_and_mergers_need_firm_ids():
    result = fitted(TABLE.drop(columns="firm_ids"))
    for ask in (result.costs, result.markups, lambda: result.merger(0), lambda: result.merger({1: 0})):
        with pytest.raises(md.InputError, match=r"needs the firm column.*Data\(\.\.\., firm="):
            ask()
    assert result.merger(0, costs=result.costs(TABLE.firm_ids)).prices.notna().all()


def test_consumers_who_like_higher_prices_are_counted():
    # Of the three nodes, only the highest, with a sixth of the weight, gives a positive coefficient.
    result = fitted(random="0 + prices", fixed={"prices": -3.0, "sigma[prices]": 2.0}, integration=md.Quadrature(3))
    for ask in (result.costs, result.consumer_surplus, lambda: result.merger("firm_ids", strict=False)):
        with pytest.warns(ResultWarning) as caught:
            ask()
        assert str(caught[0].message).startswith("16.7% of consumers like higher prices")
        assert caught[0].filename == __file__


def test_sound_answers_come_without_warnings(logit):
    with warnings.catch_warnings(action="error"):
        logit.surplus_change(logit.merger({1: 0}).prices)


def test_a_model_without_prices_has_other_elasticities():
    result = fitted(TABLE.drop(columns="prices"), linear="1 + x", instruments="")
    assert result.own_elasticities("x").to_numpy() == pytest.approx(result.params["x"] * TABLE.x * (1 - TABLE.shares))
    assert result.elasticity_summary() == {}
    with pytest.raises(md.InputError, match="needs the price column"):
        result.costs()


def test_an_answer_at_an_arbitrary_minimiser_warns(logit):
    def unbounded_in(name):
        return replace(logit, _ranges=np.where((logit.params.index == name)[:, None], [-np.inf, 0], [-9, 9]))

    with pytest.warns(ResultWarning, match="range of prices is unbounded"):
        unbounded_in("prices").own_elasticities()
    with warnings.catch_warnings(action="error"):
        unbounded_in("Intercept").own_elasticities()


def test_the_bound_estimators_probit_reaches_the_counterfactuals():
    table = markets.products(markets=300, most=1, xi=0.1).assign(size=500)
    table["quantity"] = np.random.default_rng(0).binomial(500, stats.norm.cdf(1 + 0.3 * table.x - 2 * table.prices))
    result = md.fit(markets.model(table, instruments="z0"), md.Bounds(link="probit", bootstrap=10), jobs=1)
    shares, slope = result.products.fitted_share, result.params["prices"]
    assert slope == pytest.approx(-2, abs=0.1)
    expected = slope * table.prices * stats.norm.pdf(stats.norm.ppf(shares)) / shares
    assert result.own_elasticities().to_numpy() == pytest.approx(expected)
    assert result.bootstrap(md.Result.mean_own_elasticity).iloc[0].draws == 10


def test_an_unconverged_result_warns_and_has_no_bootstrap(free):
    failed = replace(free, failures=("It stopped early.",))
    with pytest.warns(ResultWarning, match="did not converge"):
        failed.own_elasticities()
    with pytest.raises(md.InputError, match="did not converge"):
        failed.bootstrap(md.Result.mean_own_elasticity)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.elasticities(99), "no market 99"),
        (lambda r: r.elasticities(1, wrt="price"), "Did you mean 'prices'"),
        (lambda r: r.own_elasticities("z0"), "No term of the model uses 'z0'"),
        (lambda r: r.shares([1.0, 2.0]), f"each of the {len(TABLE)} rows"),
        (lambda r: r.shares(TABLE.prices.iloc[1:]), f"lacks the rows {TABLE.index[0]}"),
        (lambda r: r.shares(TABLE.prices.where(TABLE.index != 5)), "missing in row 5"),
        (lambda r: r.shares("dear"), "not a finite number"),
        (lambda r: r.shares(1.0, {"prices": 2.0}), "given both"),
        (lambda r: r.shares(characteristics=[1]), "DataFrame or a mapping"),
        (lambda r: r.merger({7: 0}), "names 7, which owns no product"),
        (lambda r: r.merger({1: 7}), "names 7, which owns no product"),
        (lambda r: r.merger("firm"), "Did you mean 'firm_ids'"),
        (lambda r: r.merger({1: 0}, cost_changes=-5), "below -1"),
        (lambda r: r.costs(profit_weights={0: 1}), "a mapping such as"),
        (lambda r: r.costs(profit_weights=np.nan), "finite number"),
        (lambda r: r.aggregate_elasticities(change=0), "other than 0"),
        (lambda r: r.bootstrap("markups"), "must be a function"),
        (lambda r: r.bootstrap(str), "must return a number"),
        (lambda r: r.bootstrap(lambda r: 1.0, level=95), "between 0 and 1"),
        (lambda r: replace(r, _covariance=None).bootstrap(lambda r: 1.0), "nothing to draw"),
        (lambda r: replace(r, _beta=[0, 1, np.nan]).costs(), "point estimate of prices"),
    ],
)
def test_bad_requests_are_named(free, ask, message):
    with pytest.raises(md.InputError, match=message):
        ask(free)


def test_changes_that_the_model_would_ignore_are_refused():
    with pytest.raises(md.InputError, match="defines nests or absorbed effects"):
        fitted(absorb="product_ids").shares(characteristics={"product_ids": 0})
    with pytest.raises(md.InputError, match="depend on other rows"):
        fitted(linear="1 + x + I(prices / prices.mean())").own_elasticities()


def test_a_term_that_reads_other_rows_is_refused_when_all_markets_are_alike():
    table = markets.products(markets=10, most=3, fewest=3).sort_values(["market_ids", "product_ids"])
    result = fitted(table.assign(x=1.0 + table.product_ids), linear="1 + I(x / x.max()) + prices")
    with pytest.raises(md.InputError, match="depend on other rows"):
        result.own_elasticities("x")


def test_the_bootstrap_says_when_an_estimate_cannot_move():
    result = fitted(bounds={"prices": (None, -4)})
    with pytest.warns(ResultWarning, match="no standard error for prices"):
        result.bootstrap(lambda r: r.mean_own_elasticity(), draws=5, jobs=1)


def test_the_bootstrap_matches_the_delta_method_where_that_is_exact(free):
    factor = (TABLE.prices * (1 - TABLE.shares)).mean()
    table = free.bootstrap(lambda r: {"elasticity": r.mean_own_elasticity()}, draws=1000, jobs=1)
    error, row = factor * free.std_errors["prices"], table.loc["elasticity"]
    assert (row.estimate, row.draws) == (pytest.approx(factor * free.params["prices"]), 1000)
    assert row.std_error == pytest.approx(error, rel=0.07)
    assert [row.lower, row.upper] == pytest.approx(factor * free.conf_int().loc["prices"].to_numpy(), abs=0.25 * error)


def test_every_counterfactual_has_an_interval(free):
    for statistic in (
        lambda r: r.elasticities(1),
        lambda r: r.aggregate_elasticities(),
        lambda r: r.markups(),
        lambda r: r.consumer_surplus(),
        lambda r: r.shares(TABLE.prices * 1.1),
        lambda r: r.merger(0).prices,
    ):
        table = free.bootstrap(statistic, draws=12, jobs=1)
        assert table.estimate.to_numpy() == pytest.approx(np.ravel(statistic(free)))
        assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()


def test_the_bootstrap_uses_the_estimators_own_draws(free):
    draws = np.tile(free.params, (41, 1))
    draws[:, 2] = -np.arange(1, 42)
    row = replace(free, _draws=draws).bootstrap(lambda r: r.params["prices"], level=0.9).iloc[0]
    assert (row.lower, row.upper, row.draws) == (-39, -3, 41)


def test_a_failed_draw_never_narrows_an_interval(free):
    def price_unless(*failing):
        def statistic(result):
            if result.params["prices"] in failing:
                raise md.SolveError("No equilibrium.")
            return result.params["prices"]

        return statistic

    draws = np.tile(free.params, (41, 1))
    draws[:, 2] = -np.arange(1, 42)
    result = replace(free, _draws=draws)
    with pytest.warns(ResultWarning, match="1 of 41 draws failed, the first with: No equilibrium"):
        row = result.bootstrap(price_unless(-41), level=0.9).iloc[0]
    assert (row.lower, row.upper, row.draws) == (-39, -2, 40)
    with pytest.warns(ResultWarning, match="3 of 41 draws failed"):
        row = result.bootstrap(price_unless(-1, -2, -3), level=0.9).iloc[0]
    assert (row.lower, row.upper) == (-np.inf, np.inf)
    with pytest.raises(md.SolveError, match="30 of 41 draws failed"):
        result.bootstrap(price_unless(*range(-30, 0)))


def test_the_bootstrap_counts_doubtful_draws_and_failed_replications(free):
    draws = np.tile(free.params, (10, 1))
    draws[:2, 2], draws[9] = 0.5, np.nan
    with pytest.warns(ResultWarning) as caught:
        replace(free, _draws=draws).bootstrap(lambda r: r.consumer_surplus().mean())
    failed, doubtful = (str(warning.message) for warning in caught)
    assert failed.startswith("1 of 10 draws failed, the first with: The estimator did not converge")
    assert doubtful.startswith("2 of 10 draws gave a warning like this: 100% of consumers like higher prices")


def test_the_bootstrap_is_the_same_in_other_processes(free, monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_WORKERS_SECONDS", 0.0)
    serial, shared = (free.bootstrap(lambda r: r.markups(), draws=6, seed=3, jobs=jobs) for jobs in (1, 2))
    assert_frame_equal(serial, shared)
