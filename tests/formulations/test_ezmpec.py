"""EZ-MPEC's bands, its rule of selection and its ranges."""

import markets
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mpecdemand as md
from mpecdemand.designs.lieber_wiemann import LieberWiemann
from mpecdemand.formulations.common.bands import share_bands
from mpecdemand.formulations.ezmpec import ranges
from mpecdemand.formulations.ezmpec.selection import shock_spread


def binary_markets(quantity, consumers=200, seed=0):
    """With one product in a market, a band on the share is a plain interval for delta."""
    generator = np.random.default_rng(seed)
    z = generator.normal(size=len(quantity))
    table = pd.DataFrame({"quantity": quantity, "z": z, "prices": 2 + z + 0.3 * generator.normal(size=len(z))})
    data = md.Data(table.assign(market_ids=table.index), quantity="quantity", size=consumers)
    return md.Model(data, linear="1 + prices", instruments="z")


def logit(p):
    with np.errstate(divide="ignore"):
        return np.log(p) - np.log1p(-p)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 3000), st.floats(0, 1), st.floats(0.01, 0.5))
def test_binomial_bands_invert_the_papers_quantiles(n, fraction, alpha):
    k = round(n * fraction)
    table = pd.DataFrame({"market_ids": [0, 0, 1], "quantity": [k, 0, 1]})
    bands = share_bands(md.Data(table, quantity="quantity", size=n), "binomial", alpha)
    tail = (1 - (1 - alpha) ** (1 / 2)) / 2 / 2

    def accepted(p):
        return stats.binom.ppf(tail, n, p) <= k <= stats.binom.ppf(1 - tail, n, p)

    lower, upper = bands.lower[0], bands.upper[0]
    nudge = 1e-6 * (upper - lower) / n
    assert accepted(lower + nudge)
    assert accepted(upper - nudge)
    assert lower == 0 if k == 0 else not accepted(lower - nudge)
    assert upper == 1 if k == n else not accepted(upper + nudge)


@pytest.mark.parametrize("bounds", ["binomial", "hoeffding"])
def test_bands_hold_every_probability_at_least_as_often_as_promised(bounds):
    tables = [markets.products(seed, markets=10, consumers=100) for seed in range(60)]
    bands = [share_bands(md.Data(table, quantity="quantity", size="size"), bounds, 0.2) for table in tables]
    held = [table.shares.between(band.lower, band.upper).all() for table, band in zip(tables, bands, strict=True)]
    assert np.mean(held) >= 0.8


def test_hoeffding_bands_have_the_papers_radius():
    table = pd.DataFrame({"market_ids": [0, 0], "quantity": [400, 0]})
    bands = share_bands(md.Data(table, quantity="quantity", size=1000), "hoeffding", 0.1)
    radius = np.sqrt(np.log(2 / (0.1 / 2)) / 2000)
    assert_allclose([bands.lower, bands.upper], [[0.4 - radius, 0], [0.4 + radius, radius]])


def test_ranges_match_the_closed_form_of_a_just_identified_logit():
    model = binary_markets(np.random.default_rng(1).integers(5, 90, 25))
    bands, X, Z = share_bands(model.data, "binomial", 0.1), model.linear.values, model.instruments.values
    ends = np.linalg.solve(Z.T @ X, Z.T)[..., None] * np.column_stack([logit(bands.lower), logit(bands.upper)])
    result = md.fit(model, md.EZMPEC())
    assert result.converged
    assert_allclose(result.ranges(), np.column_stack([ends.min(axis=2).sum(1), ends.max(axis=2).sum(1)]), atol=1e-4)


def test_a_zero_makes_just_the_end_that_it_can_reach_infinite():
    quantity = np.random.default_rng(1).integers(5, 90, 25)
    quantity[np.argmax(binary_markets(quantity).instruments.values[:, 1])] = 0
    result = md.fit(binary_markets(quantity), md.EZMPEC())
    lower, upper = result.ranges().loc["prices"]
    assert lower == -np.inf
    assert result.params["prices"] < upper < np.inf


def test_the_rule_matches_a_direct_maximisation():
    quantity = np.random.default_rng(2).integers(-8, 30, 25).clip(0)
    model = binary_markets(quantity)
    bands, X, Z = share_bands(model.data, "binomial", 0.1), model.linear.values, model.instruments.values
    estimator, spread = np.linalg.solve(Z.T @ X, Z.T), shock_spread(model)

    def loss(delta):
        xi = delta - X @ estimator @ delta
        return xi @ xi / (2 * spread**2) - quantity @ delta + 200 * np.logaddexp(0, delta).sum()

    limits = optimize.Bounds(logit(bands.lower), logit(bands.upper))
    direct = optimize.minimize(loss, logit((quantity + 1) / 202), bounds=limits, jac="3-point", tol=1e-15)
    result = md.fit(model, md.EZMPEC(ranges=False))
    assert (quantity == 0).any()
    assert_allclose(result.params, estimator @ direct.x, atol=1e-4)


def test_with_very_many_consumers_it_is_mpec():
    model = markets.model(markets.products(sigma=1.0, consumers=10**12), random="0 + x")
    result, exact = md.fit(model, md.EZMPEC(ranges=False)), md.fit(model, md.MPEC(steps=1))
    assert result.converged
    assert_allclose(result.params, exact.params, atol=2e-3)
    assert result.objective == pytest.approx(exact.objective, rel=5e-3)


@pytest.mark.parametrize(
    "arguments",
    [
        {"absorb": "product_ids + firm_ids:nest"},
        {"nests": "nest"},
        {"random": "0 + x + prices", "correlated": True, "integration": md.Quadrature(3)},
        {"linear": "1 + x", "random": "0 + prices", "lognormal": "prices"},
        {"interactions": "x:income", "fixed": {"x": 1.0}},
    ],
    ids=["effects", "nested", "correlated", "lognormal", "demographics"],
)
@pytest.mark.parametrize("bounds", ["binomial", "hoeffding"])
def test_every_kind_of_model_converges_inside_its_bands(arguments, bounds):
    table = markets.products(sigma=0.5, consumers=100)
    model = markets.model(table, markets.agents(), **arguments)
    result, bands = md.fit(model, md.EZMPEC(bounds=bounds, ranges=False)), share_bands(model.data, bounds, 0.1)
    assert (table.quantity == 0).any()
    assert result.converged
    assert result.products.fitted_share.between(bands.lower * (1 - 1e-6), bands.upper * (1 + 1e-6)).all()


def test_markets_with_no_sales_or_no_outside_buyer_are_kept():
    quantity = np.random.default_rng(1).integers(5, 90, 25)
    quantity[:2] = 0, 200
    result = md.fit(binary_markets(quantity), md.EZMPEC())
    assert result.converged
    assert np.isfinite(result.products.to_numpy()).all()


def test_it_is_closer_to_the_truth_than_dropping_zeros():
    models = [LieberWiemann().simulate(seed).model for seed in range(12)]
    fits = [[md.fit(model, f) for f in (md.EZMPEC(ranges=False), md.MPEC(steps=1, zeros="drop"))] for model in models]
    assert all(fit.converged for pair in fits for fit in pair)
    ours, dropped = np.median([[abs(fit.params["prices"] + 3) for fit in pair] for pair in fits], axis=0)
    assert ours < dropped


def test_the_summary_states_the_rule_and_no_standard_errors():
    result = md.fit(markets.model(markets.products(consumers=100)), md.EZMPEC())
    assert "maximises the log-likelihood" in " ".join(str(result).split())
    assert "Std. error" not in str(result)
    assert "std_error" not in result.tidy()
    assert result.params.between(result.ranges().lower, result.ranges().upper).all()


def test_a_product_that_never_sells_has_no_finite_effect():
    table = markets.products(consumers=100)
    table.loc[table.product_ids == 2, "quantity"] = 0
    with pytest.raises(md.InputError, match=r"Nothing ever sells where product_ids is 2 .* can predict perfectly"):
        md.fit(markets.model(table, absorb="product_ids"), md.EZMPEC())


def test_it_needs_a_market_size_and_whole_sales():
    table = markets.products()
    with pytest.raises(md.InputError, match="size"):
        md.fit(markets.model(table), md.EZMPEC())
    with pytest.raises(md.InputError, match="hoeffding"):
        md.fit(markets.model(table.assign(quantity=100 * table.shares, size=100)), md.EZMPEC())


def test_trial_values_find_the_end_that_one_solve_does(monkeypatch):
    model = binary_markets(np.random.default_rng(1).integers(5, 90, 25))
    pushed = md.fit(model, md.EZMPEC(), jobs=1).ranges()
    monkeypatch.setattr(ranges, "DELTA_REACHES", 0.01 * 4 ** np.arange(5))
    assert_allclose(md.fit(model, md.EZMPEC(), jobs=1).ranges(), pushed, atol=2e-3)
    monkeypatch.setattr(ranges, "DELTA_REACHES", [0.01])
    assert_allclose(md.fit(model, md.EZMPEC(), jobs=1).ranges(), pushed, atol=2e-3)


def test_an_end_that_zero_rows_reach_by_falling_far_takes_no_trial_values(monkeypatch):
    monkeypatch.setattr(ranges.Minimisers, "_by_trial_values", lambda *_: pytest.fail("It took trial values."))
    model = LieberWiemann(markets=40, consumers=250).simulate(seed=1).model
    # Bisection on the objective, with the intercept held, puts the end between these.
    assert -5.034 < md.fit(model, md.EZMPEC(), jobs=1).ranges().lower["Intercept"] < -4.923


def test_a_sigma_has_the_range_at_which_the_objective_starts_to_rise():
    table = markets.products(sigma=1.0, xi=0.02, consumers=20_000)
    lower, upper = md.fit(markets.model(table, random="0 + x"), md.EZMPEC(), jobs=1).ranges().loc["sigma[x]"]
    assert lower < 1 < upper
    for sigma, fits in (lower - 0.02, False), (lower + 0.02, True), (upper - 0.02, True), (upper + 0.02, False):
        held = markets.model(table, random="0 + x", fixed={"sigma[x]": sigma})
        assert (md.Ipopt().solve(md.EZMPEC().build(held)).objective < 1e-7) == fits
