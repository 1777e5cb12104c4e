"""Standard errors that allow for dependence within a period and between periods."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013
from scipy.signal import lfilter

import mpecdemand as md
from mpecdemand.model.clusters import Clusters


def panel(seed=0, weeks=60, stores=2, persistence=0.6):
    """Return shuffled rows in which both cost and xi have a persistent part that all stores and products share."""
    generator = np.random.default_rng(seed)
    week, store, product = np.indices((weeks, stores, 2)).reshape(3, -1)
    common = lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], generator.normal(size=(3, weeks + 50)))[:, 50:]
    z0, z1, xi = common[:, week] + 0.5 * generator.normal(size=(3, len(week)))
    table = pd.DataFrame({"week": week, "store": store, "product_ids": product, "z0": z0, "z1": z1})
    table = table.assign(market_ids=store * weeks + week, prices=2 + 0.3 * z0 + 0.2 * z1 + 0.05 * xi)
    odds = np.exp(-table.prices + 0.2 * xi)
    table["quantity"] = np.round(1e5 * odds / (1 + odds.groupby(table.market_ids).transform("sum")))
    return table.sample(frac=1, random_state=seed)


def model_of(table, **arguments):
    data = md.Data(table, quantity="quantity", size=100_000)
    return md.Model(data, **{"linear": "1 + prices", "instruments": "z0 + z1", "clusters": "week"} | arguments)


def weights_of(times, lags):
    return np.maximum(1 - np.abs(np.subtract.outer(times, times)) / (lags + 1), 0)


@pytest.mark.parametrize("formulation", [md.MPEC, md.NestedFixedPoint])
@pytest.mark.parametrize("steps", [1, 2])
def test_estimates_and_errors_match_a_sum_over_every_pair_of_rows(formulation, steps):
    table = panel().query("week not in (7, 20, 21, 22, 23, 24, 25)")
    shares = table.quantity / 1e5
    y = np.log(shares / (1 - shares.groupby(table.market_ids).transform("sum"))).to_numpy()
    X, Z = (table.assign(one=1.0)[["one", *names]].to_numpy() for names in (["prices"], ["z0", "z1"]))
    kernel, W = weights_of(table.week.to_numpy(), 4), np.linalg.inv(Z.T @ Z)
    for _ in range(steps):
        influence = np.linalg.solve(X.T @ Z @ W @ Z.T @ X, X.T @ Z @ W)
        g = Z * (y - X @ influence @ Z.T @ y)[:, None]
        W = np.linalg.inv((g - g.mean(axis=0)).T @ kernel @ (g - g.mean(axis=0)))
    result = md.fit(model_of(table, lags=4), formulation(steps=steps))
    assert result.params.to_numpy() == approx(influence @ Z.T @ y, rel=1e-6)
    errors = np.sqrt(np.diag(influence @ g.T @ kernel @ g @ influence.T))
    assert result.tidy().std_error.to_numpy() == approx(errors, rel=1e-6)
    assert dict(result.details)["Std. errors"] == (
        "clustered by week, with 4 lags (Driscoll-Kraay; 53 periods, 2 gaps of up to 6)"
    )


STEPS = np.random.default_rng(0).permutation(np.delete(np.arange(30), [3, 11, 12]))
MONTHS = pd.date_range("2019-01-31", periods=30, freq="ME")[STEPS]
WEEKS = pd.date_range("2020-01-05", periods=30, freq="7D")[STEPS]
LABELS = [f"w{step}" for step in range(30)]


@pytest.mark.parametrize(
    "periods",
    [
        STEPS,
        1990 + 2 * STEPS,
        2000 + STEPS / 12,
        WEEKS,
        WEEKS.tz_localize("Europe/Paris"),
        WEEKS.date,
        WEEKS.strftime("%Y-%m-%d"),
        WEEKS - WEEKS.min(),
        pd.date_range("2020-01-01", periods=30, freq="28D")[STEPS],
        MONTHS,
        MONTHS.strftime("%Y-%m"),
        MONTHS.to_period("M"),
        pd.date_range("2001-01-01", periods=30, freq="QS")[STEPS],
        pd.Categorical(STEPS),
        pd.Categorical([LABELS[step] for step in STEPS], LABELS, ordered=True),
    ],
)
def test_every_kind_of_period_gives_the_same_distances(periods):
    clusters = Clusters.build("t", pd.DataFrame({"t": periods}), 3)
    assert clusters.covariance(np.eye(len(STEPS))) == approx(weights_of(STEPS, 3))


def test_the_default_lags_and_no_lags():
    lags = [Clusters.build("t", pd.DataFrame({"t": range(count)}), "auto").lags for count in (2, 50, 100, 338)]
    assert lags == [1, 3, 4, 5]
    none, zero = (md.fit(model_of(panel(), lags=lags)).tidy() for lags in (None, 0))
    assert zero.equals(none)


def test_the_errors_match_the_spread_of_the_estimates_where_clusters_do_not():
    # A mean of moments has the same covariance as an estimate's, and needs no solve.
    table = panel(weeks=400)
    generator, week = np.random.default_rng(0), table.week.to_numpy()
    shocks = lfilter([1], [1, -0.5], generator.normal(size=(400, 1000)), axis=0)[week]
    shocks += generator.normal(size=shocks.shape)
    spread, centred = shocks.sum(axis=0).std(), shocks - shocks.mean(axis=0)
    clustered, lagged = (np.sqrt(np.diag(Clusters.build("week", table, n).covariance(centred)).mean()) for n in (0, 12))
    assert clustered < 0.7 * spread
    assert lagged == approx(spread, rel=0.1)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda week: "week " + week.astype(str), {}, "order of the periods in time.*ordered categorical"),
        (lambda week: week.map(lambda w: f"{w % 28 + 1:02}/{w // 28 + 1:02}/2020"), {}, "order of the periods"),
        (lambda week: week.map(lambda w: f"2020-{w + 1:02}"), {}, "as dates"),
        (lambda week: 200001 + week // 12 * 100 + week % 12, {}, "look like a year"),
        (lambda week: 20200101 + week // 28 * 100 + week % 28, {}, "look like a year"),
        (lambda week: week.where(week > 0), {}, "missing"),
        (lambda week: week * 0, {}, "1 period of"),
        (None, {"lags": 31}, "at most half"),
        (None, {"lags": -1}, "whole number"),
        (None, {"lags": True}, "whole number"),
        (None, {"lags": "four"}, "'auto'"),
        (None, {"clusters": None}, "one column of periods"),
        (None, {"clusters": ["week", "store"]}, "one column of periods"),
    ],
)
def test_bad_periods_and_lags_are_refused(change, arguments, message):
    table = panel()
    with pytest.raises(md.InputError, match=message):
        model_of(table.assign(week=change(table.week)) if change else table, **{"lags": "auto"} | arguments)


def test_methods_that_need_independence_refuse_lags():
    model = model_of(panel(stores=1), lags=2)
    with pytest.raises(md.InputError, match=r"bootstrap of Bounds.*bootstrap=0"):
        md.fit(model, md.Bounds())
    with pytest.raises(md.InputError, match=r"EZ-MPEC's test.*`lags`"):
        md.fit(model, md.EZMPEC()).test({"prices": -1})
    with pytest.raises(md.InputError, match="`lags` declares"):
        md.fit(model, md.UnknownMarketSize(radius=0.01))
    assert md.fit(model, md.Bounds(bootstrap=0)).converged


@pytest.mark.parametrize(("critical", "block"), [("bootstrap", 3), ("subsampling", 15)])
def test_profiled_bounds_resample_blocks_of_periods_in_time_order(critical, block):
    def fitted(table, lags=None, **options):
        formulation = md.ProfiledBounds(parameters="prices", critical=critical, draws=40, r_max=2, **options)
        return md.fit(model_of(table, lags=lags), formulation, jobs=1)

    table = panel()
    scrambled = fitted(table.assign(market_ids=table.market_ids * 37 % 127), lags=2)
    assert scrambled.conf_int().to_numpy() == approx(fitted(table, block=block).conf_int().to_numpy(), rel=1e-4)
    assert "periods of week, in time order" in dict(scrambled.details)["Critical values"]
    with pytest.raises(md.InputError, match="cut across markets"):
        fitted(table.assign(week=table.week + table.product_ids), lags=2)


def test_lags_are_saved(tmp_path):
    table = panel()
    result = md.fit(
        model_of(table.assign(week=pd.Timestamp("2020-01-05") + table.week * pd.Timedelta("7D")), lags="auto")
    )
    result.save(tmp_path / "lags.mpec")
    assert str(md.load(tmp_path / "lags.mpec").model.clusters) == str(result.model.clusters)
    assert result.model.clusters.lags == 3


def test_a_note_counts_the_periods_that_lags_leave_independent():
    # 60^2 over the sum of the squared weights of every pair of periods.
    worth = round(60**2 / np.sum(weights_of(np.arange(60), 8) ** 2))
    assert any(f"worth only about {worth} independent" in note for note in md.fit(model_of(panel(), lags=8)).notes)
