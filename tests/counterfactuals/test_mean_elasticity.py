"""The mean elasticity's interval, how it is printed, and the verdict that rests on it."""

import re
from dataclasses import replace
from html import unescape

import markets
import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import mpecdemand as md
from mpecdemand.reporting.comparison.sheet import supported_numbers
from mpecdemand.reporting.report import render_report
from mpecdemand.reporting.report.conclusions import conclude
from mpecdemand.results.result import ChiSquaredTest

TABLE = markets.products(markets=25, xi=0.2)
# The logit's mean elasticity is the price's coefficient times this.
FACTOR = (TABLE.prices * (1 - TABLE.shares)).mean()


@pytest.fixture(scope="module")
def logit():
    return md.fit(markets.model(TABLE, instruments="z0 + z1"))


def with_range(result, **ends):
    ranges = [ends.get(name, (value, value)) for name, value in result.params.items()]
    return replace(result, _covariance=None, _ranges=np.array(ranges, float))


def verdict(result):
    return conclude(md.compare(result.model, [result])._columns[0])


def test_the_logits_interval_is_a_multiple_of_the_coefficients(logit):
    expected = FACTOR * logit.tidy().loc["prices", ["estimate", "std_error", "lower", "upper"]]
    assert logit.elasticity_summary() == approx(expected.to_dict())


def test_the_nested_logits_error_is_the_delta_methods():
    result = md.fit(markets.model(TABLE, nests="nest", bounds={"rho": (-0.9, 0.9)}))
    (alpha, rho), names = result.params[["prices", "rho"]], ["prices", "rho"]
    within = TABLE.shares / TABLE.groupby(["market_ids", "nest"]).shares.transform("sum")
    in_nest = (TABLE.prices * (1 - within)).mean()
    gradient = np.array([FACTOR + rho / (1 - rho) * in_nest, alpha * in_nest / (1 - rho) ** 2])
    variance = gradient @ result.covariance.loc[names, names].to_numpy() @ gradient
    assert result.elasticity_summary()["std_error"] == approx(np.sqrt(variance), rel=1e-6)


def test_with_a_random_coefficient_it_matches_the_bootstrap():
    table = markets.products(markets=25, sigma=1.5, xi=0.1)
    result = md.fit(markets.model(table, random="0 + x", integration=md.Quadrature(9)))
    # Two draws one standard error apart in sigma alone: only the shares' inversion then moves the elasticity.
    step = np.array([0, 0, 0, 0.01])
    result = replace(
        result, _covariance=np.outer(step, step), _draws=result.params.to_numpy() + np.array([step, -step])
    )
    ends = result.bootstrap(md.Result.mean_own_elasticity, jobs=1).iloc[0]
    assert result.elasticity_summary()["std_error"] == approx((ends.upper - ends.lower) / 2, rel=1e-3)


def test_there_is_no_interval_without_an_error_for_the_price(logit):
    at_bound = md.fit(markets.model(TABLE, nests="nest", bounds={"prices": (None, -4)}))
    assert list(at_bound.elasticity_summary()) == ["estimate"]
    assert list(replace(logit, failures=("It stopped.",)).elasticity_summary()) == ["estimate"]
    endless = replace(logit, _covariance=np.diag([1, 1, np.inf])).elasticity_summary()
    assert (endless["lower"], endless["upper"]) == (-np.inf, np.inf)


def test_one_coefficients_range_is_exact_even_without_a_point(logit):
    flat = replace(with_range(logit, prices=(-np.inf, -1), x=(0, 9)), _beta=[0, 1, np.nan])
    assert flat.elasticity_summary() == approx({"range_lower": -np.inf, "range_upper": -FACTOR, "range_is_exact": True})


def test_a_range_over_several_parameters_is_called_approximate():
    result = md.fit(markets.model(TABLE, nests="nest"))
    summary = with_range(result, prices=(-2, -1), rho=(0, 0.5)).elasticity_summary()
    steepest = md.fit(markets.model(TABLE, nests="nest", fixed={"prices": -2, "rho": 0.5})).mean_own_elasticity()
    assert (summary["range_lower"], summary["range_upper"]) == approx((steepest, -FACTOR))
    assert not summary["range_is_exact"]


def test_ezmpecs_range_is_marked_as_approximate_in_every_form():
    model = markets.model(markets.products(markets=15, consumers=20_000), instruments="z0")
    comparison = md.compare(model, [md.EZMPEC()], jobs=1)
    result = comparison.results["EZMPEC"]
    summary, factor = result.elasticity_summary(), result.mean_own_elasticity() / result.params["prices"]
    assert [summary["range_lower"], summary["range_upper"]] == approx(factor * result.ranges().loc["prices"].to_numpy())
    for rendering in comparison.to_text, comparison.to_html, comparison.to_latex:
        assert rendering(diagnostics=False).count("approximate range") == 2
    assert "approximate range" in [text.get_text() for text in comparison.plot().legends[0].texts]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ((-8.3217, 16.98, -41.61, 24.96), ("-8", "17", "-42", "25")),
        ((-1.23456, 0.01234, -1.25875, -1.21037), ("-1.235", "0.012", "-1.259", "-1.210")),
        ((-1.23456, np.nan, -np.inf, -0.0312), ("-1.2", "", "-inf", "-0.031")),
        ((-0.03, 2.0, -3.95, 3.89), ("0.0", "2.0", "-4.0", "3.9")),
    ],
)
def test_the_digits_follow_the_interval(values, expected):
    names = "estimate", "std_error", "lower", "upper"
    text = supported_numbers(dict(zip(names, values, strict=True)), 4)
    assert tuple(text[name] for name in names) == expected


def test_the_table_and_the_report_show_the_interval_and_the_verdict(logit):
    vague = replace(logit, _beta=[0, 1, -4 / FACTOR], _covariance=np.diag([1, 1, (9 / FACTOR) ** 2]))
    comparison = md.compare(logit.model, [vague])
    assert re.search(r"elasticity +-4\n.*\(9.0\)\n.*\[-22, 14\]", comparison.to_text())
    page = unescape(re.sub(r"<[^>]+>", "", render_report("sales", logit.model, comparison)))
    top = page[: page.index("Status")]
    assert "do not determine whether demand falls or rises" in top
    assert "is -4, and lies between -22 and 14 with 95% confidence" in top


@pytest.mark.parametrize(
    ("change", "tone", "headline"),
    [
        (lambda r: replace(r, notes=()), "good", "Demand falls"),
        (lambda r: replace(r, notes=("No value could be rejected.",)), "noted", "Demand falls"),
        (lambda r: replace(r, _beta=-r._beta), "bad", "Demand RISES"),
        (lambda r: replace(r, j_test=ChiSquaredTest(9, 1, 0.003)), "bad", "MODEL REJECTED"),
        (lambda r: replace(r, failures=("It stopped.",)), "bad", "NOT CONVERGED"),
        (lambda r: with_range(r, prices=(-2, -1)), "noted", "Converged, with no confidence interval"),
        (lambda r: with_range(r, prices=(-2, 1)), "noted", "The data do not determine"),
    ],
)
def test_the_verdict_follows_the_evidence(logit, change, tone, headline):
    found = verdict(change(logit))
    assert (found.tone, found.headline[: len(headline)]) == (tone, headline)


def test_a_set_has_a_verdict_and_its_own_elasticity(logit):
    def of(name, ends):
        common = {"method": "Sets()", "citation": "", "objective": 0.0, "solves": logit.solves, "level": 0.9}
        return md.SetResult(model=logit.model, quantities=(name,), _intervals=ends, **common)

    assert of("mean_own_elasticity", [-3, -1]).elasticity_summary() == {"lower": -3, "upper": -1}
    assert "between -3.0 and -1.0 with 90%" in dict(verdict(of("prices", [-3, -1])).answers)["Price effect"]
    assert verdict(of("prices", [np.nan, np.nan])).headline.startswith("MODEL REJECTED")


def test_the_bound_estimator_has_its_draws_error_and_its_own_test():
    model = markets.model(markets.products(markets=60, consumers=500), instruments="z0")
    result = md.fit(model, md.Bounds(bootstrap=20), jobs=1)
    spread = result.bootstrap(md.Result.mean_own_elasticity, jobs=1).std_error.iloc[0]
    assert result.elasticity_summary()["std_error"] == approx(spread)
    assert "by the specification test" in dict(verdict(result).answers)["Test of the model"]


def test_negative_prices_are_noted_and_do_not_turn_the_verdict():
    result = md.fit(markets.model(TABLE.assign(prices=TABLE.prices - 5), instruments="z0 + z1"))
    assert "100% of prices" in md.compare(result.model, [result]).to_text(diagnostics=False)
    found = verdict(result)
    assert found.headline.startswith("Demand falls")
    assert found.notes[0].startswith("100% of prices")


@pytest.mark.parametrize("error", [0.03, 0.2])
def test_the_nested_logits_interval_follows_one_over_one_minus_rho(error):
    fitted = md.fit(markets.model(TABLE, nests="nest", fixed={"rho": 0.8}))
    free = markets.model(TABLE, nests="nest")
    # Only rho is uncertain, so the ends are the elasticities at rho's own ends.
    summary = replace(fitted, model=free, _covariance=np.diag([1, 1, 1e-12, error**2])).elasticity_summary()
    within = TABLE.shares / TABLE.groupby(["market_ids", "nest"]).shares.transform("sum")
    rho = 0.8 + 1.959964 * error * np.array([1, -1])
    ends = fitted.params["prices"] * (FACTOR + rho / (1 - rho) * (TABLE.prices * (1 - within)).mean())
    assert [summary["lower"], summary["upper"]] == approx(np.where(rho < 1, ends, -np.inf), rel=1e-4)


def test_there_is_no_interval_where_a_bound_holds_rho_down():
    result = md.fit(markets.model(TABLE, nests="nest", bounds={"rho": (-0.9, -0.5)}))
    assert list(result.elasticity_summary()) == ["estimate"]


def test_the_verdict_says_when_the_price_is_not_instrumented():
    found = verdict(md.fit(markets.model(TABLE, endogenous="", instruments="")))
    assert (found.tone, "exogenous" in found.headline) == ("noted", True)
