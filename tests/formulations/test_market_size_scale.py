"""UnknownMarketSize with many fixed effects or products: what it leaves out, and that the rest stays valid."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import mpecdemand as md
from mpecdemand.formulations.market_size import linear, sums
from mpecdemand.formulations.market_size.plan import as_fitted
from mpecdemand.formulations.market_size.sets import Sets, inequalities_of

FEW = {"effects": 4, "cubes": 4}


@cache
def panel(seed=0, markets=100, products=40, turnover=True):
    """Product j is offered less often as j rises. The price coefficient is -1."""
    generator = np.random.default_rng(seed)
    market, product = np.indices((markets, products)).reshape(2, -1)
    cost, xi = generator.normal(size=(2, len(market)))
    table = pd.DataFrame({"market_ids": market, "product_ids": product, "cost": cost, "xi": 0.3 * xi})
    table = table.assign(prices=3 + cost + 0.2 * xi, quality=np.sin(product), store=market % 10, firm_ids=product % 7)
    table["quantity"] = np.exp(table.quality - table.prices + table.xi + np.cos(market))
    return table[market >= 2 * product * turnover].reset_index(drop=True)


def logit(table, absorb="product_ids"):
    terms = "prices" if absorb else "prices + quality"
    return md.Model(md.Data(table, quantity="quantity"), linear=terms, absorb=absorb, instruments="cost")


@cache
def fitted():
    return md.fit(logit(panel()), md.UnknownMarketSize(**FEW))


def test_leaving_effects_out_gives_the_sets_of_the_other_products_alone():
    """In the logit, dropping products only moves the outside share, which may be anything."""
    result = fitted()
    alone = md.fit(logit(panel().query("product_ids < 4")), md.UnknownMarketSize(**FEW))
    assert result.converged
    assert result.tidy().to_numpy() == pytest.approx(alone.tidy().to_numpy(), abs=1e-4)
    assert result.conf_int().lower.item() < -1 < result.conf_int().upper.item()
    assert any("4 of the 40 fixed effects" in note and "Raise `effects`" in note for note in result.notes)
    assert not any("fixed effects" in note for note in alone.notes)


@pytest.mark.parametrize("outside", [(0, 1), (0.2, 0.9)])
@pytest.mark.parametrize(
    "absorb",
    ["product_ids", "market_ids", "product_ids + market_ids", "store + product_ids", "product_ids:store"],
)
def test_no_inequality_involves_an_effect_that_is_left_out(absorb, outside):
    options, statistics = md.UnknownMarketSize(outside=outside, cubes=2, pairs=5, products=5), []
    for table in panel(), panel().sample(frac=1, random_state=0):
        model = logit(table, absorb)
        inequalities = inequalities_of(options, model)
        searched = inequalities.moments.selection.effects
        weights = (inequalities.moments.V @ model.effects.dummies).toarray()
        assert len(searched) <= 15
        assert np.abs(np.delete(weights, searched, axis=1)).max() < 1e-9
        statistics.append(np.sort(inequalities.ratios(np.zeros(len(inequalities.coordinates)))))
    assert statistics[0] == pytest.approx(statistics[1], abs=1e-8)


def test_an_effect_for_each_of_many_markets_costs_no_rows():
    result = md.fit(logit(panel(markets=450, products=3), "market_ids + product_ids"), md.UnknownMarketSize(cubes=0))
    assert result.converged
    assert -1.1 < result.conf_int().lower.item() < -1 < result.conf_int().upper.item() < -0.9
    assert len(result._sets.inequalities.moments.selection.rows) == len(result.model.data)


def test_what_depends_on_an_effect_that_is_left_out_is_unbounded_or_refused():
    model = logit(panel())
    result = md.fit(model, md.UnknownMarketSize(**FEW, outside=(0.4, 0.6), parameters="product_ids[20]", level=0.999))
    shocks = result.demand_shocks(99, [30, 20])
    assert shocks.loc[30, ["range_lower", "range_upper"]].tolist() == [-np.inf, np.inf]
    assert np.isfinite(shocks.loc[20, ["range_lower", "range_upper"]]).all()
    with pytest.raises(md.InputError, match=r"left out the fixed effect 'product_ids\[30\]'"):
        result.grid({"product_ids[30]": [0]})


def test_a_product_that_no_inequality_uses_has_its_elasticity():
    result, rows = fitted(), panel().query("market_ids == 99")
    share, price = (rows.quantity / rows.quantity.sum()).iloc[30], rows.prices.iloc[30]
    expected = result.conf_int().to_numpy()[0] * price * [1, 1 - share]
    assert result.elasticities(99, [30]).iloc[0, :2].to_numpy() == pytest.approx(expected, rel=1e-4)


def test_a_saved_result_rebuilds_its_own_inequalities(tmp_path):
    fitted().save(tmp_path / "result")
    assert md.load(tmp_path / "result")._sets.inequalities.moments.labels.equals(
        fitted()._sets.inequalities.moments.labels
    )
    # Earlier releases saved no limits, and had none.
    earlier = inequalities_of(as_fitted(md.UnknownMarketSize(cubes=0), fitted().model), fitted().model)
    assert (len(earlier.coordinates), earlier.moments.products) == (41, (40, 40))


@pytest.mark.parametrize("markets", [12, 15])
def test_the_defaults_shrink_to_what_few_markets_can_test(markets):
    model = logit(panel(markets=markets, products=200, turnover=False), None)
    result = md.fit(model, md.UnknownMarketSize())
    assert result.converged
    assert result.conf_int().lower["prices"] < -1 < result.conf_int().upper["prices"]
    assert any(f"too large for {markets} markets" in note for note in result.notes)
    assert Sets(result._formulation, model, md.Search(md.Ipopt())).self_normalised == pytest.approx(
        result.critical_value
    )


def test_products_are_not_chosen_by_their_sales():
    table, options = panel(markets=30, turnover=False), md.UnknownMarketSize(outside=(0.1, 0.9), products=3, cubes=0)
    result = md.fit(logit(table, None), replace(options, parameters="prices"))
    assert {"+(0)", "+(1)", "+(2)"} < set(result._sets.inequalities.moments.labels.get_level_values("v"))
    assert any("Of 40 products, the 3" in note for note in result.notes)


def test_a_small_piece_of_the_set_is_not_passed_over():
    """The instrument's effects differ by product, so the statistic has several minima in the price coefficient."""
    table = panel(10, 80, 8, False)
    on_price, on_sales = (
        0.5 * np.random.default_rng(10).normal(size=(2, 8))[:, table.product_ids] * table.cost.to_numpy()
    )
    table = table.assign(prices=3 + on_price + table.xi)
    table["quantity"] = np.exp(table.quality - table.prices + table.xi + 0.5 * on_sales)
    result = md.fit(logit(table), md.UnknownMarketSize(effects=6, cubes=4))
    m = result._sets.inequalities.by_market(result._sets.minima.best)
    assert np.max(np.sqrt(80) * m.mean(axis=0) / m.std(axis=0)) < result.critical_value
    assert result.conf_int().lower.item() < -0.74 < result.conf_int().upper.item()


def test_packed_sums_are_the_plain_ones(monkeypatch):
    monkeypatch.setattr(sums, "WORTH_PACKING", 0)
    inequalities = inequalities_of(md.UnknownMarketSize(**FEW, outside=(0.2, 1)), logit(panel()))
    packed, W = sums.WeightedSums(inequalities.moments, inequalities.W), inequalities.W
    weights = np.random.default_rng(0).normal(size=len(W))
    assert len(packed.parts) > 1
    assert packed(weights) == pytest.approx(inequalities.moments.G.toarray() @ (weights[:, None] * W))


def test_a_linear_program_with_many_variables_matches_scipy():
    generator = np.random.default_rng(0)
    A, b, c = generator.normal(size=(900, 25)), generator.uniform(0, 3, 900), np.eye(25)[0]
    d = linear.maximise_linear(c, A, b, np.full(25, -1e4), np.full(25, 1e4))
    assert c @ d == pytest.approx(-linprog(-c, A, b, bounds=(-1e4, 1e4)).fun, abs=1e-6)
    assert np.all(A @ d <= b + 1e-6)


@pytest.mark.parametrize("options", [{"effects": 0}, {"effects": 2.5}, {"products": -1}, {"effects": 1}])
def test_bad_limits_are_named(options):
    with pytest.raises(md.InputError, match=next(iter(options))):
        md.fit(logit(panel()), md.UnknownMarketSize(**options))
