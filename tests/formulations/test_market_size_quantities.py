"""Bounds on elasticities, markups, diversion ratios, shares and shocks, and the sensitivity curve."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy.special import logit

import mpecdemand as md
from mpecdemand.designs.bugni_horowitz_zhang import RULE, BugniHorowitzZhang

CONFIDENCE = ["lower", "upper"]


@cache
def model(sigma=0.0, **settings):
    return BugniHorowitzZhang(**{"markets": 100, "sigma": sigma} | settings).simulate(0).model


@cache
def fitted(sigma=0.0, **options):
    return md.fit(model(sigma), md.UnknownMarketSize(**options))


def first_market(result):
    rows = result.model.data.products.query("market_ids == 0")
    return rows.prices.to_numpy(), (rows.quantity / rows.quantity.sum()).to_numpy()


@pytest.mark.parametrize("outside", [(0, 1), (0.6, 0.999)])
def test_the_logit_has_its_closed_forms(outside):
    """Example 6. Each formula is monotone in the price coefficient and in s0, so its ends are at corners."""
    result = fitted(outside=outside)
    p, t = first_market(result)
    s = np.outer(1 - np.array(outside), t)
    elasticities, markups, diversion = (
        result.elasticities(0, [0, 2]),
        result.markups(0),
        result.diversion_ratios(0, [0, 2]),
    )
    for columns in CONFIDENCE, ["range_lower", "range_upper"]:
        b = result.tidy().loc["prices", columns].to_numpy()[:, None]
        expected = [
            (elasticities.loc[(0, 0)], b * p[0] * (1 - s[:, 0])),
            (elasticities.loc[(0, 2)], -b * p[2] * s[:, 2]),
            (markups.loc[1], -1 / (b * p[1] * (1 - s[:, 1]))),
            (diversion.loc[(0, 2)], s[:, 2] / (1 - s[:, 0])),
            (diversion.loc[(2, "outside")], np.array(outside) / (1 - s[:, 2])),
            (result.shares(0).loc[1], s[:, 1]),
        ]
        for row, corners in expected:
            assert row[columns].tolist() == pytest.approx([corners.min(), corners.max()], rel=1e-4, abs=1e-7)


def test_a_firm_of_several_products_has_the_logit_markup():
    result = fitted(outside=(0.6, 0.999))
    p, t = first_market(result)
    b = result.conf_int().loc["prices"].to_numpy()[:, None]
    corners = -1 / (b * p[0] * (1 - np.array([0.4, 0.001]) * t[:2].sum()))
    markup = result.markups(0, 0, firms=np.tile(["a", "a", "b"], 100)).loc[0]
    assert markup[CONFIDENCE].tolist() == pytest.approx([corners.min(), corners.max()], rel=1e-4)


def test_a_monopolists_markup_is_unbounded_as_the_outside_share_vanishes():
    """It is -1 / (b p s0)."""
    result = fitted(outside=(0, 1))
    markup, price = result.markups(0, [0], firms=0).iloc[0], first_market(result)[0][0]
    assert markup["lower"] == pytest.approx(-1 / (result.conf_int().lower["prices"] * price), rel=1e-4)
    assert markup["upper"] == markup["range_upper"] == np.inf


def test_demand_shocks_match_a_grid_and_are_unbounded_at_an_open_end():
    result = fitted(outside=(0.6, 0.999))
    p, t = first_market(result)
    grid = result.grid({"Intercept": np.linspace(-6, 4, 300), "prices": np.linspace(-2.4, -1.6, 100)})
    utility = grid.index[grid.confidence].to_frame().to_numpy() @ [1, p[0]]
    expected = np.log(t[0]) - logit([0.999, 0.6]) - [utility.max(), utility.min()]
    beyond = (result.demand_shocks(0, 0).loc[0, CONFIDENCE].to_numpy() - expected) * [-1, 1]
    assert np.all((beyond >= 0) & (beyond < 0.03))
    assert fitted(outside=(0.6, 1)).demand_shocks(0, 0).lower.item() == -np.inf


def test_random_coefficient_elasticities_match_a_direct_grid():
    result = fitted(0.5, radius=0.003, benchmark="benchmark")
    (p, t), (nodes, weights) = first_market(result), RULE.nodes(1)
    axes = {"Intercept": np.linspace(-2, 3, 50), "prices": np.linspace(-5, -1, 100)}
    grid = result.grid(axes | {"sigma[prices]": np.linspace(0, 1.5, 13)})
    _, b, sigma = grid.index[grid.confidence].to_frame().to_numpy().T
    b, sigma = np.unique([b, sigma], axis=1)[..., None, None]
    own, cross = [], []
    for s0 in result.model.data.products.benchmark[0] + np.array([-0.003, 0, 0.003]):
        s, delta = (1 - s0) * t, np.zeros((len(b), 3))
        for _ in range(150):
            odds = np.exp(delta[..., None] + sigma * np.outer(p, nodes))
            P = odds / (1 + odds.sum(axis=1, keepdims=True))
            delta += np.log(s / (P @ weights))
        slopes = (b + sigma * nodes.T) * P * weights
        own.append((slopes[:, 0] * (1 - P[:, 0])).sum(axis=1) * p[0] / s[0])
        cross.append(-(slopes[:, 0] * P[:, 1]).sum(axis=1) * p[1] / s[0])
    table = result.elasticities(0, [0, 1])
    for row, values in ((0, 0), own), ((0, 1), cross):
        beyond = (table.loc[row, CONFIDENCE].to_numpy() - [np.min(values), np.max(values)]) * [-1, 1] / np.ptp(values)
        assert np.all((beyond > -1e-3) & (beyond < 0.1))


def test_a_price_coefficient_of_either_sign_leaves_markups_unbounded_and_logit_diversion_not():
    result = md.fit(model(strength=0.0), md.UnknownMarketSize(outside=(0.6, 1)))
    assert result.conf_int().loc["prices"].tolist() == [-np.inf, np.inf]
    assert result.elasticities(0, 0)[CONFIDENCE].to_numpy().tolist() == [[-np.inf, np.inf]]
    assert result.markups(0, 0)[CONFIDENCE].to_numpy().tolist() == [[-np.inf, np.inf]]
    assert np.isfinite(result.diversion_ratios(0, 0)).all(axis=None)


def test_the_sensitivity_curve_is_the_fit_at_each_radius():
    result = fitted(radius=0.003, benchmark="benchmark")
    curve = result.sensitivity("Intercept", [0.2, 0, 0.003])
    assert curve.table.index.tolist() == [0, 0.003, 0.2]
    assert curve.table.loc[0.003].to_numpy() == pytest.approx(result.tidy().loc["Intercept"].to_numpy())
    assert np.all(np.diff(curve.table.upper) > 0)
    assert curve.table.lower[0.2] == -np.inf
    assert "unbounded" in [text.get_text() for text in curve.plot().legends[0].get_texts()]
    cross = result.sensitivity(lambda r: r.elasticities(0, [0, 1]).loc[(0, 1)], [0, 0.003], label="cross")
    assert cross.table.loc[0.003].to_numpy() == pytest.approx(result.elasticities(0, [0, 1]).loc[(0, 1)].to_numpy())
    assert str(cross).startswith("cross")


def test_a_radius_that_is_too_small_is_a_rejection():
    result = md.fit(model(error=0.02), md.UnknownMarketSize(radius=0.03, benchmark="benchmark"))
    curve = result.sensitivity("prices", [0.012, 0.03])
    assert curve.table.isna().all(axis=1).tolist() == [True, False]
    assert "rejected" in str(curve)


def test_the_picture_has_the_parameters_on_its_axes():
    figure = fitted(outside=(0.6, 0.999)).plot({"prices": np.linspace(-2.4, -1.6, 30), "Intercept": np.arange(-6, 5)})
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_xlim()) == ("prices", "Intercept", (-2.4, -1.6))
    shaded = axes.collections[0].get_paths()[0].vertices[:, 0]
    expected = fitted(outside=(0.6, 0.999)).conf_int().loc["prices"].tolist()
    assert [shaded.min(), shaded.max()] == pytest.approx(expected, abs=0.02)


def test_a_saved_result_gives_the_same_bounds(tmp_path):
    result = fitted(outside=(0.6, 0.999), critical="bootstrap", bootstrap=100)
    result.save(tmp_path / "result")
    for copy in md.load(tmp_path / "result"), pickle.loads(pickle.dumps(result)):
        assert str(copy) == str(result)
        assert copy.markups(0, 1).to_numpy() == pytest.approx(result.markups(0, 1).to_numpy(), rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.elasticities(999), "no market 999"),
        (lambda r: r.markups(0, [7]), "no product 7"),
        (lambda r: r.grid({"price": [1]}), "Did you mean 'prices'"),
        (lambda r: r.grid({"prices": [np.nan]}), "finite"),
        (lambda r: r.grid({"prices": np.arange(1e4), "Intercept": np.arange(1e4)}), "above the limit"),
        (lambda r: r.plot({"prices": [1, 2]}), "two parameters"),
        (lambda r: r.sensitivity("prices", [-1]), "at least 0"),
        (lambda r: r.sensitivity(lambda r: r.shares(0), [0]), "one row"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(md.InputError, match=message):
        call(fitted(radius=0.003, benchmark="benchmark"))
