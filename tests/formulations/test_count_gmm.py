"""CountGMM against a direct slow version, against BLP's estimator where sales are large, and on bad input."""

from functools import cache

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import mpecdemand as md
from mpecdemand.designs import BinaryLogit, ManyZeros, Scanner
from mpecdemand.formulations.counts import starts
from mpecdemand.formulations.counts.posterior import posterior
from mpecdemand.formulations.counts.problem import Problem

pyblp.options.verbose = False
TRUTH = {"prices": -2.0, "x": 0.3}


def sales(seed=0, markets=80, products=10, consumers=200, rho=0.0, spread=0.5):
    """A nested logit with a long tail, in which the price and the advertising both move with xi."""
    generator, shape = np.random.default_rng(seed), (markets, products)
    cost, fee, x, u, w, e = generator.normal(size=(6, *shape))
    prices, advertising = 1.5 + 0.3 * cost + 0.15 * u, fee + 0.5 * w
    market, product = np.indices(shape)
    effects = (1 - rho) * np.log(0.1 / (product + 1) ** 2)
    odds = np.exp((effects - 2 * (prices - 1.5) + 0.3 * x + 0.2 * u + 0.2 * w + spread * e) / (1 - rho))
    nest = np.arange(products) % 2
    same = (nest[:, None] == nest) * 1.0
    shares = odds * (odds @ same) ** -rho
    shares /= 1 + shares.sum(axis=1, keepdims=True)
    quantity = generator.multinomial(consumers, np.column_stack([shares, 1 - shares.sum(axis=1)]))[:, :-1]
    rivals = (same - np.eye(products)) / np.arange(1, products + 1)[:, None] ** 2
    columns = {"market_ids": market, "product_ids": product, "firm_ids": product // 2, "nest": nest[product]}
    columns |= {"quantity": quantity, "prices": prices, "advertising": advertising, "x": x, "cost": cost, "fee": fee}
    columns |= {"rival_cost": cost @ rivals, "rival_x": x @ rivals}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}).assign(size=consumers)


def model(table, **arguments):
    defaults = {"linear": "0 + prices + x", "absorb": "product_ids", "instruments": "cost"}
    return md.Model(md.Data(table, quantity="quantity", size="size"), **defaults | arguments)


@cache
def usual():
    return md.fit(model(sales()), md.CountGMM())


@pytest.mark.parametrize("spread", [0.02, 0.5, 4.0])
@pytest.mark.parametrize(("count", "a"), [(0, -20.0), (0, 3.0), (1, -4.0), (7, 1.0), (400, 5.5)])
def test_the_expectations_match_adaptive_quadrature(count, a, spread):
    given = posterior(np.array([float(count)]), np.array([a]), np.log([spread]))

    def log_density(e):
        return stats.poisson.logpmf(count, np.exp(a + e)) + stats.norm.logpdf(e, scale=spread)

    grid = np.linspace(-12 * spread, 12 * spread, 200_001)
    heights = log_density(grid)
    (low, high), peak = grid[heights > heights.max() - 60][[0, -1]], heights.max()
    e = np.linspace(low, high, 2**13 + 1)
    total, *sums = (integrate.simpson(np.exp(log_density(e) - peak) * f, x=e) for f in (1, e, e**2, np.exp(a + e)))
    found = [given.mean.value * spread, given.square.value * spread**2, np.exp(given.log_rate.value)]
    assert_allclose(np.ravel(found)[1:], np.divide(sums, total)[1:], rtol=1e-8)
    assert_allclose(found[0], sums[0] / total, atol=1e-9)
    assert_allclose(given.log_chance.value, peak + np.log(total), atol=1e-8)


class Direct:
    """The manual's equations for an exactly identified logit, with the first stage among the unknowns."""

    nodes = np.linspace(-7, 7, 281)

    def __init__(self, table):
        self.q, self.n, self.market = table.quantity.to_numpy(), table["size"].to_numpy(), table.market_ids.to_numpy()
        dummies = pd.get_dummies(table.product_ids).to_numpy(float)
        self.p, self.Z = table.prices.to_numpy(), np.column_stack([table.cost, table.x, dummies])
        self.X, self.W = np.column_stack([self.p, table.x, dummies]), np.column_stack([np.ones(len(table)), table.x])
        self.leverage = 3 / len(table) + 1 / dummies.sum(axis=0)[table.product_ids]
        self.edges = np.cumsum([self.X.shape[1], 1, 2])

    def by_row(self, unknowns):
        beta, control, gamma, first_stage = np.split(unknowns, self.edges)
        v, s = self.p - self.Z @ first_stage, np.exp(self.W @ gamma)
        odds = np.exp((self.X @ beta + control * v)[:, None] + s[:, None] * self.nodes)
        outside = np.full(self.market.max() + 1, 0.8)
        for _ in range(8):
            mean_sales = (self.n * outside[self.market])[:, None] * odds
            logs = self.q[:, None] * np.log(mean_sales) - mean_sales - self.nodes**2 / 2
            weights = np.exp(logs - logs.max(axis=1, keepdims=True))
            weights /= weights.sum(axis=1, keepdims=True)
            outside = 1 - np.bincount(self.market, np.sum(weights * mean_sales, axis=1) / self.n)
        mean, square = weights @ self.nodes, weights @ self.nodes**2
        factor = 1 + self.q.sum() / (self.q @ self.q) / s**2
        excess = square - 1 + self.leverage * (1 - square + mean**2) + 2 / len(v)
        by_mean, by_variance = (factor * s * mean)[:, None], (factor * excess)[:, None]
        return np.hstack([np.column_stack([self.Z, v]) * by_mean, self.W * by_variance, self.Z * v[:, None]])

    def sums(self, unknowns):
        return self.by_row(unknowns).sum(axis=0)


def test_estimates_and_clustered_errors_match_a_direct_version():
    table = sales(markets=40, products=4, consumers=100)
    result, direct = md.fit(model(table, clusters="market_ids"), md.CountGMM(variance="x")), Direct(table)
    assert (table.quantity == 0).mean() > 0.15
    start = np.concatenate([[-2, 0.3], [0.5, -1, -1.5, -2], [1, -0.7, 0], np.linalg.lstsq(direct.Z, direct.p)[0]])
    root = optimize.root(direct.sums, start, tol=1e-10)
    ours = np.concatenate([result.params, result.fixed_effects, result.shock_params.estimate])
    assert_allclose(ours, root.x[:9], atol=1e-6)

    steps = 1e-5 * np.eye(len(start))
    jacobian = np.column_stack([(direct.sums(root.x + h) - direct.sums(root.x - h)) / 2e-5 for h in steps])
    by_market = pd.DataFrame(direct.by_row(root.x)).groupby(direct.market).sum().to_numpy()
    errors = np.linalg.norm(np.linalg.solve(jacobian, by_market.T), axis=1)
    assert_allclose(result.std_errors, errors[:2], rtol=1e-4)
    assert_allclose(result.shock_params.std_error, errors[6:9], rtol=1e-4)


LARGE = {
    "two endogenous terms": {
        "linear": "0 + prices + advertising + x",
        "endogenous": "prices + advertising",
        "instruments": "cost + fee + rival_cost",
    },
    "nests": {"nests": "nest", "instruments": "cost + rival_cost + rival_x"},
    "two sets of effects": {"absorb": "product_ids + market_ids", "instruments": "cost + fee"},
    "collinear effects": {"absorb": "product_ids + market_ids + nest", "instruments": "cost + fee"},
    "dependence over time": {"lags": 3, "instruments": "cost + fee"},
    "a fixed coefficient": {"fixed": {"x": 0.2}},
    "a coefficient at its bound": {"bounds": {"x": (0.5, None)}},
    "nests and a random coefficient": {
        "nests": "nest",
        "random": "0 + x",
        "integration": md.Quadrature(3),
        "fixed": {"sigma[x]": 0.3},
        "instruments": "cost + rival_cost + rival_x",
    },
    "a lognormal price": {
        "linear": "0 + x",
        "random": "0 + prices",
        "lognormal": "prices",
        "integration": md.Quadrature(3),
        "fixed": {"sigma[prices]": 0.1},
        "instruments": "cost + fee",
    },
}


@pytest.mark.parametrize("name", LARGE)
def test_with_large_sales_it_is_blps_estimator(name):
    table = sales(markets=40, products=6, consumers=10**12, rho=0.4 * ("nests" in name))
    large = model(table, clusters="market_ids", **LARGE[name])
    counts, exact = md.fit(large, md.CountGMM(), jobs=1), md.fit(large, md.MPEC(steps=1), jobs=1)
    assert counts.converged
    assert_allclose(counts.params, exact.params, rtol=1e-5)
    assert_allclose(counts.std_errors, exact.std_errors, rtol=1e-4)
    assert_allclose(counts.own_elasticities(), exact.own_elasticities(), rtol=1e-4)
    if exact.j_test is not None:
        assert counts.j_test.statistic == pytest.approx(exact.j_test.statistic, rel=1e-4)
    assert counts.specification_test is None
    assert "not made" in str(counts)


def test_with_large_sales_it_is_pyblp_with_the_jackknifes_errors():
    table = sales(markets=15, products=4, consumers=10**12)
    result = md.fit(model(table, linear="1 + prices + x", absorb=None), md.CountGMM())
    table = table.assign(shares=table.quantity / table["size"], demand_instruments0=table.cost)
    theirs = pyblp.Problem(pyblp.Formulation("1 + prices + x"), table.drop(columns="size")).solve(method="1s")
    assert_allclose(result.params, theirs.beta.ravel(), rtol=1e-5)
    X, Z = (np.column_stack([np.ones(len(table)), table[name], table.x]) for name in ("prices", "cost"))
    kept = ~np.eye(len(table), dtype=bool)
    left_out = np.array([np.linalg.solve(Z[rows].T @ X[rows], Z[rows].T @ theirs.delta[rows, 0]) for rows in kept])
    assert_allclose(result.std_errors, np.linalg.norm(left_out - theirs.beta.ravel(), axis=0), rtol=1e-3)


@pytest.mark.parametrize("nests", [None, "nest"])
def test_the_closed_form_of_the_shares_gives_the_general_answer(nests):
    table = sales(markets=30, products=6, rho=0.3 if nests else 0)
    arguments = {"nests": nests, "instruments": "cost + rival_cost + rival_x"}
    plain = model(table, **arguments)
    general = model(table, random="0 + x", fixed={"sigma[x]": 0}, integration=md.Quadrature(2), **arguments)
    formulation = md.CountGMM(variance="cost")
    first, second = md.fit(plain, formulation), md.fit(general, formulation, jobs=1)
    assert_allclose(first.tidy(), second.tidy().drop("sigma[x]"), rtol=1e-5, atol=1e-7)
    assert_allclose(first.products, second.products, atol=1e-6)
    for each in plain, model(table, random="0 + x", integration=md.Quadrature(2), **arguments):
        assert formulation.build(each).check_derivatives().passed
    small = formulation.build(model(table.query("product_ids < 3 and market_ids < 10"), **arguments))
    assert_allclose(md.Ipopt(derivatives="symbolic").solve(small)["delta"], md.Ipopt().solve(small)["delta"], atol=1e-6)


@pytest.mark.parametrize("rho", [0, 0.5])
def test_it_recovers_the_truth_where_dropping_zeros_does_not(rho):
    table = sales(markets=600, consumers=150, rho=rho)
    built = model(table, nests="nest", instruments="cost + rival_cost + rival_x") if rho else model(table)
    result, truth = md.fit(built, md.CountGMM(), jobs=1), pd.Series(TRUTH | ({"rho": rho} if rho else {}))
    assert result.converged
    assert ((result.params - truth).abs() < 3 * result.std_errors).all()
    assert abs(md.fit(built, md.MPEC(zeros="drop")).params["prices"] + 2) > 3 * result.std_errors["prices"]
    assert ("nest's total" in " ".join(result.notes)) == (result.specification_test is None) == bool(rho)


def test_its_errors_and_its_test_have_the_right_size():
    results = [md.fit(model(sales(seed)), md.CountGMM()) for seed in range(40)]
    scores = [(result.params["prices"] + 2) / result.std_errors["prices"] for result in results]
    assert stats.kstest(scores, "norm").pvalue > 0.02
    assert stats.kstest([result.specification_test.p_value for result in results], "uniform").pvalue > 0.02


@pytest.mark.parametrize(("spread", "far"), [(0.5, 9.5), (1.0, 10.5), (1.5, 11.5), (2.0, 12.5)])
def test_unequal_spreads_are_flagged_and_variance_repairs_them(spread, far):
    built = BinaryLogit(spread=spread, far=far).simulate(0).model
    default, repaired = md.fit(built, md.CountGMM()), md.fit(built, md.CountGMM(variance="I(x > 4)"))
    assert default.rejected
    assert "variance='x'" in default.notes[0]
    assert default.conf_int().lower["x"] > -1
    assert not repaired.rejected
    assert abs(repaired.params["x"] + 1) < 3 * repaired.std_errors["x"]
    doubling = repaired.shock_params.iloc[-1]
    assert abs(doubling.estimate - np.log(2)) < 3 * doubling.std_error


def test_units_and_the_order_of_rows_do_not_matter():
    table = sales()
    changed = table.assign(prices=100 * table.prices, cost=table.cost / 1e3 + 7).sample(frac=1, random_state=0)
    result = md.fit(model(changed), md.CountGMM())
    assert_allclose(result.tidy().iloc[:, :2].mul([100, 1], axis=0), usual().tidy().iloc[:, :2], rtol=1e-7)
    assert result.specification_test.statistic == pytest.approx(usual().specification_test.statistic, rel=1e-6)
    assert_allclose(result.products.sort_index().fitted_share, usual().products.fitted_share, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:.*marginal costs are negative")
def test_the_parts_of_a_result_agree(tmp_path):
    table, result = sales(), usual()
    effects, products = result.fixed_effects["product_ids"][table.product_ids].to_numpy(), result.products
    assert_allclose(table[["prices", "x"]] @ result.params + effects + products.xi, products.delta)
    assert products.fitted_share.min() > 0
    assert_allclose(
        200 * products.fitted_share.groupby(table.product_ids).sum(), table.groupby("product_ids").quantity.sum()
    )
    assert_allclose(result.own_elasticities(), result.params["prices"] * table.prices * (1 - products.fitted_share))
    merged = result.merger({1: 0})
    assert (merged.prices > merged.prices_before).all()
    counts = result.small_counts().groupby("sales").sum()
    assert counts.actual.tolist() == table.quantity.value_counts().sort_index().head(4).tolist()
    assert_allclose(counts.predicted, counts.actual, atol=3 * np.sqrt(counts.actual.max()))
    bars = [bar.get_height() for axes in result.plot_small_counts().axes for bar in axes.patches]
    assert bars == result.small_counts().actual.tolist()
    result.save(tmp_path / "result.mpec")
    again = md.load(tmp_path / "result.mpec")
    assert str(again) == str(result)
    assert again.small_counts().equals(result.small_counts())
    assert again.shock_params.equals(result.shock_params)


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_shock_that_the_first_stage_explains_whole_leaves_no_spread(accelerate):
    result = md.fit(Scanner(consumers=20_000).simulate(0).model, md.CountGMM(), accelerate=accelerate)
    assert result.converged
    assert abs(result.params["prices"] + 2) < 3 * result.std_errors["prices"]
    assert "Poisson regression" in " ".join(result.notes)


@pytest.mark.parametrize("rho", [0, 0.4])
def test_a_pilot_on_some_markets_changes_only_the_start(monkeypatch, rho):
    arguments = {"nests": "nest", "instruments": "cost + rival_cost"} if rho else {"absorb": "product_ids + market_ids"}
    built = model(sales(rho=rho), **arguments)
    expected, problem = md.fit(built, md.CountGMM(), jobs=1), Problem.of(built, None)
    monkeypatch.setattr(starts, "PILOT_ROWS", 260)
    assert starts.pilot_start(problem, built)["beta"][0] != starts.plain_start(problem, built)["beta"][0]
    assert_allclose(md.fit(built, md.CountGMM(), jobs=1).tidy(), expected.tidy(), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("rows", [1e-9, 1])
def test_a_pilot_that_is_empty_or_wild_is_passed_over(monkeypatch, rows):
    built = model(sales(markets=5, products=4))
    expected = md.fit(built, md.CountGMM())
    monkeypatch.setattr(starts, "PILOT_ROWS", rows)
    assert_allclose(md.fit(built, md.CountGMM()).params, expected.params, rtol=1e-6)


def test_further_starts_do_not_trade_a_sigma_for_its_mirror_image():
    built = ManyZeros().simulate(np.random.SeedSequence(575503452, spawn_key=(1, 0))).model
    result = md.fit(built, md.CountGMM(steps=1), seed=3730345548, jobs=1)
    assert len(result.optima) > 1
    assert result.params["sigma[x]"] == pytest.approx(0.5, abs=0.1)


def test_a_spread_near_zero_does_not_spoil_the_check_of_convergence():
    result = md.fit(ManyZeros(intercept=-13).simulate(24).model, md.CountGMM(), jobs=1)
    assert result.converged
    assert result.shock_params.std_error.iloc[0] > 0.2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[t.quantity > 0], "put them back as zeros"),
        (lambda t: t.assign(quantity=6 * t.quantity, size=6 * t["size"]), "multiples of 6"),
        (lambda t: t.assign(size=t["size"].mask(t.market_ids == 3, t.quantity[t.market_ids == 3].sum())), "markets 3"),
    ],
)
def test_a_note_names_what_is_wrong_with_the_table(change, message):
    assert not usual().notes
    for accelerate in True, False:
        result = md.fit(model(change(sales())), md.CountGMM(), accelerate=accelerate)
        assert result.converged
        assert message in " ".join(result.notes)


def test_a_solve_that_fails_gives_no_errors_or_test():
    result = md.fit(model(sales()), md.CountGMM(), solver=md.Ipopt(options={"max_iter": 1}), accelerate=False)
    assert not result.converged
    assert result.std_errors.isna().all()
    assert not result.rejected
    with pytest.raises(md.InputError, match="did not converge"):
        result.plot_small_counts()


@pytest.mark.parametrize(
    ("change", "variance", "message"),
    [
        (lambda t: t.quantity + 0.5 * (t.index == 3), None, r"counts, and those in row 3 .* number of purchases"),
        (lambda t: t.quantity * (t.product_ids != 4), None, r"Nothing ever sells where product_ids is 4 .* Remove"),
        (lambda t: t.quantity.clip(upper=1), None, r"No row sold more than one unit.* longer periods"),
        (
            lambda t: t.quantity.clip(upper=99 - 98 * (t.nest == 1)),
            "C(nest)",
            r"identify .*C\(nest\)\[T.1\].* coarser groups",
        ),
        (lambda t: t.quantity, "x + I(2 * x)", r"terms of `variance` are collinear"),
        (lambda t: t.quantity, "log(quantity + 1)", r"uses the sales"),
        (lambda t: t.quantity, "Quantity", r"uses the sales"),
        (lambda t: t.quantity, "brand", r"brand"),
    ],
)
def test_bad_input_gets_its_cause_and_remedy(change, variance, message):
    with pytest.raises(md.InputError, match=message):
        md.fit(model(sales().assign(quantity=change)), md.CountGMM(variance=variance))


def test_it_needs_the_market_size_spare_rows_and_finite_coefficients():
    table = sales()
    for data in md.Data(table, quantity="quantity"), md.Data(table.assign(shares=table.quantity / 200)):
        with pytest.raises(md.InputError, match=r"CountGMM needs the market size. Pass Data\(..., size="):
            md.fit(md.Model(data, linear="prices", instruments="cost"), md.CountGMM())
    with pytest.raises(md.InputError, match="as many as the rows"):
        md.fit(model(table.head(3), linear="1 + prices + x", absorb=None), md.CountGMM())
    table["delisted"] = (table.quantity == 0) & (table.market_ids < 3)
    with pytest.raises(md.InputError, match=r"delisted.* can predict perfectly"):
        md.fit(model(table, linear="0 + prices + delisted"), md.CountGMM())
