"""Counterfactuals far from the data are right, or say that they are not."""

import re
import warnings
from dataclasses import replace

import markets
import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from scipy import integrate

import mpecdemand as md
from mpecdemand import designs
from mpecdemand.counterfactuals import quadrature
from mpecdemand.formulations.market_size.quantities import missed_peak

TABLE = markets.products(markets=6, most=4, fewest=4, xi=0.1).sort_values(["market_ids", "product_ids"])
ALONE = markets.products(markets=12, most=1, xi=0.1).sort_values("market_ids")
BY_NEST = {"linear": "1 + x + prices + prices:nest", "fixed": {"prices": -1.5, "prices:nest": -1.0}}
LOG = {"linear": "1 + x + log(prices)", "fixed": {"log(prices)": -2.0}}


def fitted(table=TABLE, **arguments):
    return md.fit(markets.model(table, **{"instruments": "z0 + z1 + z2"} | arguments), md.MPEC(steps=1))


def log_sum(table, moves):
    """The change in the logit's expected utility when utilities move."""
    parts = (np.log(table.shares) + moves).groupby(table.market_ids).apply(np.logaddexp.reduce)
    return np.logaddexp(parts, np.log(1 - table.groupby("market_ids").shares.sum())).to_numpy()


@pytest.fixture(scope="module")
def by_nest():
    return fitted(**BY_NEST)


@pytest.mark.parametrize(
    "rises",
    [(1e12, 0, 0, 0), (1e6, 0, -3.0, 0), (-1e5, 0, -30.0, 0), (1e-9, 0, 0, 0)],
)
def test_surplus_change_is_the_log_sum_when_products_of_one_slope_move(by_nest, rises):
    prices = TABLE.prices + np.array(rises)[TABLE.product_ids]
    rise = prices - TABLE.prices
    expected = log_sum(TABLE, -1.5 * rise) / 1.5
    if abs(rises[0]) < 1e-6:
        expected = -(TABLE.shares * rise).groupby(TABLE.market_ids).sum().to_numpy()
    assert by_nest.surplus_change(prices).to_numpy() == approx(expected, rel=1e-8, abs=0)


def test_each_market_has_its_own_accuracy(by_nest):
    rise = np.where(TABLE.product_ids == 0, np.where(TABLE.market_ids == 0, 1e-3, 1e4), 0)
    assert by_nest.surplus_change(TABLE.prices + rise).to_numpy() == approx(log_sum(TABLE, -1.5 * rise) / 1.5, rel=1e-8)


@pytest.mark.parametrize("price", [0.0, 1e-30])
@pytest.mark.filterwarnings("ignore:.*negative or zero")
def test_log_prices_have_their_closed_form_from_any_price(price):
    # The share is 1 / (1 + (p / k)^2), whose integral is k arctan(p / k).
    result, k = fitted(ALONE, **LOG), (ALONE.prices / np.sqrt(1 / ALONE.shares - 1)).to_numpy()
    expected = k * (np.arctan(ALONE.prices.to_numpy() / k) - np.arctan(price / k))
    assert result.surplus_change(price).to_numpy() == approx(expected, rel=1e-8)
    if price:
        assert result.consumer_surplus(price).to_numpy() == approx(k * np.arctan(k / price), rel=1e-8, abs=0)


@pytest.mark.parametrize("shift", [1e5, -1.0])
@pytest.mark.filterwarnings("ignore:.*negative or zero")
def test_the_area_under_demand_holds_at_any_level_of_prices(shift):
    table = ALONE.assign(prices=ALONE.prices + shift, nest=ALONE.market_ids % 2)
    # The floor is never reached, but it keeps the formula for linear utility away.
    term = f"I(np.maximum(prices - {shift}, {-100 * abs(shift)}))"
    model = markets.model(table, linear=f"1 + x + {term}", instruments="z0 + z1")
    model = markets.model(table, linear=f"1 + x + {term}", instruments="z0", fixed={model.beta.names[-1]: -2.0})
    assert md.fit(model).consumer_surplus().to_numpy() == approx(-np.log(1 - table.shares.to_numpy()) / 2, rel=1e-7)


def test_a_tail_that_is_not_yet_a_power_is_flagged():
    tastes = {"log(prices)": -1.03, "sigma[log(prices)]": 0.01}
    result = fitted(ALONE, **LOG | {"fixed": tastes}, random="0 + log(prices)", integration=md.Quadrature(3))
    with pytest.warns(md.ResultWarning, match="only approximate"):
        result.consumer_surplus()


def test_a_consumer_who_hardly_minds_the_price_is_not_lost_to_rounding():
    tastes = {"prices": -3.0, "sigma[prices]": 3**0.5 * (1 - 1e-14)}
    result = fitted(ALONE, random="0 + prices", fixed=tastes, integration=md.Quadrature(3))
    expected = -integrate.quad_vec(lambda rise: result.shares(ALONE.prices + rise).to_numpy(), 0, 0.1)[0]
    assert result.surplus_change(ALONE.prices + 0.1).to_numpy() == approx(expected, rel=1e-8)


def threshold(table, at=1.0):
    linear = f"1 + x + prices + I(1.0 * (prices > {at}))"
    name = markets.model(table, linear=linear, instruments="z0").beta.names[-1]
    return fitted(table, linear=linear, fixed={"prices": -2.0, name: -1.0})


def test_a_jump_in_utility_is_not_taken_for_linear():
    assert not threshold(ALONE)._fitted.is_linear_in_price()
    scaled = fitted(ALONE, linear="1 + x + scale(prices) + prices:x")
    assert scaled._fitted.is_linear_in_price()


def test_an_integral_with_a_jump_is_right_and_one_of_noise_is_refused():
    assert quadrature.integrate(lambda t: np.array([[t < 1e-7, t > 0.3]], float), [0, 1])[0] == approx(
        [1e-7, 0.7], rel=1e-8
    )
    noise = np.random.default_rng(0)
    with pytest.raises(md.SolveError, match="could not be computed accurately"):
        quadrature.integrate(lambda t: noise.random((1, 1)), [0, 1])


def test_a_slope_beside_a_jump_is_right_and_one_on_it_is_refused():
    table = ALONE.assign(prices=np.where(ALONE.market_ids == 0, 1.00005, ALONE.prices))
    assert threshold(table).own_elasticities().to_numpy() == approx(-2 * table.prices * (1 - table.shares))
    with pytest.raises(md.InputError, match="have no slope in 'prices'"):
        threshold(table, at=1.00005).own_elasticities()


@pytest.mark.filterwarnings("ignore::mpecdemand.errors.ResultWarning")
def test_a_price_of_nearly_zero_keeps_its_slope():
    table = ALONE.assign(prices=np.where(ALONE.market_ids == 0, 1e-17, ALONE.prices))
    result = fitted(table, linear="1 + x + center(prices)", fixed={"center(prices)": -2.0})
    assert result.costs().to_numpy() == approx(table.prices - 1 / (2 * (1 - table.shares)))


def test_demand_that_turns_upward_at_the_new_prices_is_flagged():
    result = fitted(linear="1 + x + prices + I(prices**2)", fixed={"prices": -3.0, "I(prices ** 2)": 0.1})
    with pytest.warns(md.ResultWarning, match="At the new prices, 100% of consumers"):
        result.surplus_change(20.0)


def test_margins_that_rounding_decides_are_refused():
    result = fitted(fixed={"prices": -2.0})
    with pytest.raises(md.SolveError, match="no firm has every consumer"):
        replace(result, _delta=result._delta + 33).costs(0)


@pytest.mark.parametrize("cost", [-30.0, 0.0, 1e3])
def test_a_merger_with_remote_costs_meets_the_logits_conditions(cost):
    after = fitted(fixed={"prices": -2.0}).merger(0, costs=cost)
    inside = after.shares.groupby(TABLE.market_ids).transform("sum")
    assert (after.prices - cost).to_numpy() == approx(1 / (2 * (1 - inside)), rel=1e-8)


def test_a_tiny_change_gives_the_derivative(by_nest):
    assert by_nest.aggregate_elasticities(change=1e-15).to_numpy() == approx(by_nest.aggregate_elasticities())


PRICE_EFFECTS = {
    "elasticities": lambda r: r.elasticities(0),
    "own": lambda r: r.own_elasticities("prices"),
    "mean": lambda r: r.mean_own_elasticity(),
    "summary": lambda r: r.elasticity_summary(),
    "aggregate": lambda r: r.aggregate_elasticities(),
    "diversion": lambda r: r.diversion_ratios(0),
    "markups": lambda r: r.markups(),
    "merger": lambda r: r.merger("firm_ids", costs=-1.0, strict=False),
    "surplus": lambda r: r.consumer_surplus(),
    "change": lambda r: r.surplus_change(2.0),
}


@pytest.fixture(scope="module")
def wrong_signs():
    demeaned = fitted(TABLE.assign(prices=TABLE.prices - TABLE.prices.median()), fixed={"prices": -2.0})
    return demeaned, fitted(**BY_NEST | {"fixed": {"prices": -1.5, "prices:nest": 2.0}})


@pytest.mark.parametrize("ask", PRICE_EFFECTS.values(), ids=PRICE_EFFECTS)
def test_negative_prices_and_positive_elasticities_are_counted(wrong_signs, ask):
    expected = r"50% of prices \(12 of 24\) are negative", r"50% of own-price elasticities \(12 of 24\) are positive"
    for result, message in zip(wrong_signs, expected, strict=True):
        with pytest.warns(md.ResultWarning) as caught:
            ask(result)
        assert caught[0].filename == __file__
        assert sum(bool(re.search(message, str(warning.message))) for warning in caught) == 1


def test_sets_count_them_too():
    table = designs.BugniHorowitzZhang(markets=60, sigma=0).simulate(0).model.data.products
    data = md.Data(table.assign(prices=table.prices - 10), quantity="quantity")
    result = md.fit(md.Model(data, linear="1 + prices", instruments="cost"), md.UnknownMarketSize(outside=(0.6, 0.999)))
    with pytest.warns(md.ResultWarning, match=r"100% of prices .* 100% of own-price elasticities"):
        result.elasticities(0, [0])
    with pytest.warns(md.ResultWarning, match="100% of prices"):
        result.markups(0, [0])


def test_a_peak_between_two_outside_shares_is_measured():
    assert missed_peak(-((np.arange(5) - 2.3) ** 2)) == approx(0.09)
    assert missed_peak(np.arange(5.0)) == 0


def test_other_elasticities_come_without_those_warnings(wrong_signs):
    with warnings.catch_warnings(action="error"):
        wrong_signs[0].own_elasticities("x")


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.elasticities(0, wrt=["x"]),
        lambda r: r.own_elasticities(["x"]),
        lambda r: r.aggregate_elasticities({"x": 1}),
        lambda r: r.aggregate_elasticities(change=[0.1]),
        lambda r: r.diversion_ratios(0, ["x"]),
        lambda r: r.elasticities({0: 1}),
        lambda r: r.shares([[1.0], [1.0, 2.0]]),
        lambda r: r.shares([[1.0, 2.0]] * 24),
        lambda r: r.costs([{}] * 24),
        lambda r: r.costs({0, 1}),
        lambda r: r.merger({0: [1]}),
        lambda r: r.merger(0, strict="no"),
        lambda r: r.costs(profit_weights=[0.5]),
        lambda r: r.surplus_change(None),
        lambda r: r.tidy([0.9]),
        lambda r: r.bootstrap(lambda r: 1.0, draws=[5]),
        lambda r: md.compare(r.model, [r]).to_text([["prices"]]),
        lambda r: md.compare(r.model, [r]).to_text(5),
        lambda r: md.compare(r.model, [r]).plot(truth=[1.0]),
        lambda r: designs.OneTaste(markets=[5]),
        lambda r: designs.ExtremeZeros(intercept="low"),
        lambda r: designs.LieberWiemann().simulate("seed"),
    ],
)
def test_a_wrong_type_is_an_input_error(by_nest, ask):
    with pytest.raises(md.InputError):
        ask(by_nest)
