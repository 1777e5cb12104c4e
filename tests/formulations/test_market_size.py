"""UnknownMarketSize: its inequalities, sets and search, against closed forms and direct computation."""

from functools import cache

import markets
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.special import expit
from scipy.stats import norm

import mpecdemand as md
from mpecdemand.data.sales import Shares
from mpecdemand.demand.system import DemandSystem
from mpecdemand.designs.bugni_horowitz_zhang import BugniHorowitzZhang
from mpecdemand.formulations.market_size import linear, local
from mpecdemand.formulations.market_size.sets import Sets, inequalities_of

NEAR = {"radius": 0.003, "benchmark": "benchmark"}
KNOWN = {"radius": 0, "benchmark": "benchmark"}


@cache
def sample(seed=0, **settings):
    return BugniHorowitzZhang(**{"markets": 100} | settings).simulate(seed)


def fit(model, **options):
    return md.fit(model, md.UnknownMarketSize(**options))


def logit(table, **arguments):
    data = md.Data(table, quantity="quantity")
    return md.Model(data, **{"linear": "1 + prices", "instruments": "cost + rival_cost"} | arguments)


def ragged(table=None, **arguments):
    table = markets.products(markets=90, most=4, fewest=1) if table is None else table
    return markets.model(table, instruments="z0 + z1", **arguments)


def hull(grid, column):
    return grid.index[grid[column]].to_frame().agg(["min", "max"]).to_numpy().T


def test_the_statistic_is_the_largest_studentised_moment_of_the_logit():
    """Example 5, written out: xi = log t + log((1 - s0) / s0) - x'beta, with the supremum at an end."""
    model, beta = sample(sigma=0).model, {"Intercept": -3.5, "prices": -1.8}
    table = model.data.products
    wide = {name: table.pivot(index="market_ids", columns="product_ids", values=name).to_numpy() for name in table}
    base = np.log(wide["quantity"] / wide["quantity"].sum(axis=1, keepdims=True)) + 3.5 + 1.8 * wide["prices"]
    ends = [base + np.log((1 - s0) / s0) for s0 in (0.6, 0.99)]
    eye = np.eye(3)
    directions = [np.ones(3), *eye, *(eye[j] - eye[k] for j in range(3) for k in range(j))]
    for z in (wide["cost"], wide["rival_cost"]):
        directions += [z - z.mean(), z - z.mean(axis=1, keepdims=True)]
    m = np.array([-np.maximum(*((s * v * xi).sum(axis=1) for xi in ends)) for v in directions for s in (1, -1)])
    q = norm.isf(0.1 / len(m))
    result = fit(model, outside=(0.6, 0.99), cubes=0, level=0.9)
    assert result.grid(beta).statistic.item() == pytest.approx(np.max(10 * m.mean(axis=1) / m.std(axis=1)), rel=1e-9)
    assert result.critical_value == pytest.approx(q / np.sqrt(1 - q**2 / 100))


def test_without_information_the_logit_identifies_the_slope_and_not_the_constant():
    """Examples 4 and 5. The shocks are small, so that the sample is close to the population."""
    table = sample(sigma=0).model.data.products.copy()
    noise = np.random.default_rng(0).normal(size=len(table))
    table["quantity"] = np.exp(-2 * table.prices + 1e-3 * noise + np.sin(table.market_ids))
    intervals = fit(logit(table)).conf_int()
    assert intervals.loc["Intercept"].tolist() == [-np.inf, np.inf]
    assert intervals.lower["prices"] < -2 < intervals.upper["prices"] < intervals.lower["prices"] + 2e-3


def test_one_sided_information_bounds_the_constant_on_one_side():
    model = sample(sigma=0).model
    above, below = (fit(model, outside=ends).conf_int().loc["Intercept"] for ends in [(0.6, 1), (0, 0.999)])
    assert above.lower == -np.inf < -0.5 < above.upper < np.inf
    assert -np.inf < below.lower < -0.5 < below.upper == np.inf


def test_a_single_outside_share_gives_back_the_usual_moments():
    known = sample().latent["model"]
    point = md.fit(known, md.MPEC(steps=1))
    inequalities = inequalities_of(md.UnknownMarketSize(**KNOWN), sample().model)
    x = point.params.to_numpy() / inequalities.coordinates.scale
    m = pd.DataFrame(inequalities.by_market(x), columns=inequalities.moments.labels)
    xi, cost = point.products.xi.to_numpy(), known.data.products.cost.to_numpy()
    usual = ((cost - cost.mean()) / cost.std() * xi).reshape(-1, 3).sum(axis=1)
    assert m["-(cost)", 0].to_numpy() == pytest.approx(usual, abs=1e-6)
    assert m["+(cost)", 0].to_numpy() == pytest.approx(-usual, abs=1e-6)
    assert m["-(1)", 0].to_numpy() == pytest.approx(xi[1::3], abs=1e-6)


def test_a_single_outside_share_and_as_many_moments_as_parameters_give_two_stage_least_squares():
    drawn = sample(sigma=0, products=1)
    ranges = fit(drawn.model, **KNOWN, cubes=0, tolerance=1e-5).ranges()
    expected = md.fit(drawn.latent["model"], md.MPEC(steps=1)).params.to_numpy()
    assert ranges.to_numpy() == pytest.approx(np.column_stack([expected, expected]), abs=1e-4)


@pytest.mark.parametrize("sigma", [0, 0.5])
def test_sets_are_nested_as_the_information_weakens(sigma):
    model = sample(sigma=sigma, markets=80, products=2).model
    weaker = [KNOWN, NEAR, {"outside": (0.6, 1)}, {}]
    ends = np.array([fit(model, **options).tidy() for options in weaker]) * [-1, 1, -1, 1]
    assert np.all(ends[1:] >= ends[:-1] - 1e-4)
    assert np.all(np.any(ends[1:, 0, :2] > ends[:-1, 0, :2] + 0.05, axis=1))


def test_projections_agree_with_a_fine_grid():
    result = fit(sample(markets=150, products=2, seed=1).model, **KNOWN)
    low, high = result.conf_int().to_numpy().T
    axes = np.linspace(low - [0.2, 0.2, 0], high + np.array([0.2, 0.2, 0]), 50).T
    grid = result.grid(dict(zip(result.quantities, axes, strict=True)))
    for column, table in ("confidence", result.conf_int()), ("identified", result.ranges()):
        beyond = (table.to_numpy() - hull(grid, column)) * [-1, 1] / np.diff(axes)[:, :1]
        assert np.all((beyond > -1e-3) & (beyond < 3))
    assert result.objective - 1e-3 < grid.statistic.min() < result.objective + 0.5


def test_projections_agree_with_a_fine_grid_under_a_weak_instrument():
    prices, kinds = -2 + np.sinh(np.linspace(-9, 9, 3001)) / 2, set()
    for seed in (0, 2, 4, 7, 8, 13):
        result = fit(sample(seed, markets=80, sigma=0, strength=0.2 if seed % 2 else 0.12).model, parameters="prices")
        grid = result.grid({"prices": prices, "Intercept": 0})
        for column, table in ("confidence", result.conf_int()), ("identified", result.ranges()):
            inside = np.flatnonzero(grid[column])
            padded = np.concatenate([[-np.inf], prices, [np.inf]])
            low, high = table.loc["prices"]
            assert padded[inside[0]] <= low <= prices[inside[0]]
            assert prices[inside[-1]] <= high <= padded[inside[-1] + 2]
            assert [low == -np.inf, high == np.inf] == [inside[0] == 0, inside[-1] == len(prices) - 1]
            kinds.add((bool(np.isinf(high)), bool(np.any(np.diff(inside) > 1))))
    assert {(False, False), (True, False), (True, True)} <= kinds


@pytest.mark.parametrize(
    ("terms", "dummy"),
    [({"absorb": "product_ids"}, "product_ids[{}]"), ({"linear": "0 + prices + C(product_ids)"}, "C(product_ids)[{}]")],
)
def test_the_search_moves_the_product_dummies(terms, dummy):
    effects = np.linspace(-1.6, 0.6, 60)
    axes = {"prices": np.linspace(-2.3, -1.7, 40), dummy.format(0): effects, dummy.format(1): effects}
    result = fit(logit(sample(sigma=0, products=2).model.data.products, **terms), **NEAR, parameters=list(axes))
    beyond = (result.conf_int().to_numpy() - hull(result.grid(axes), "confidence")) * [-1, 1]
    assert np.all((beyond >= 0) & (beyond < [[0.03], [0.08], [0.08]]))


def test_a_grid_minimises_over_what_it_leaves_out():
    result = fit(sample(sigma=0).model, **NEAR)
    prices = np.linspace(-2.3, -1.7, 5)
    full = result.grid({"prices": prices, "Intercept": np.linspace(-2, 1, 2000)})
    assert result.grid({"prices": prices}).statistic.to_numpy() == pytest.approx(
        full.statistic.groupby("prices").min().to_numpy(), abs=0.02
    )


def test_the_program_has_the_least_violation_that_the_search_finds():
    model, formulation = sample(markets=60).model, md.UnknownMarketSize(**NEAR)
    program = formulation.build(model)
    solution = md.Ipopt().solve(program)
    assert solution.converged
    assert program.check_derivatives()
    ratio = solution.objective
    assert md.fit(model, formulation).objective == pytest.approx(ratio / np.sqrt(1 - ratio**2 / 60), abs=1e-3)


def test_the_supremum_is_found_inside_the_interval():
    table = markets.products(markets=30, sigma=1)
    model = markets.model(table, random="1 + x + prices", integration=md.Quadrature(3))
    theta, options = np.array([1.0, 1.5, 1.5]), {"outside": (0.01, 0.99), "cubes": 0}
    inequalities = inequalities_of(md.UnknownMarketSize(**options), model)
    inside = (table.shares / table.groupby("market_ids").shares.transform("sum")).to_numpy()
    along = [
        inequalities.moments.V @ model.demand.invert(theta, Shares(inside * (1 - s0), np.full(30, s0)))[0]
        for s0 in expit(np.linspace(-1, 1, 61) * np.log(99))
    ]
    h = inequalities.support(np.append(np.zeros(3), theta) / inequalities.coordinates.scale).h
    missed_by_ends = np.max(along, axis=0) - np.maximum(along[0], along[-1])
    assert missed_by_ends.max() > 0.05
    assert np.abs(np.max(along, axis=0) - h).mean() < missed_by_ends.mean() / 10


def test_each_theta_is_inverted_once(monkeypatch):
    thetas, invert, model = [], DemandSystem.invert, sample(markets=60).model

    def recorded(system, theta, *arguments, **options):
        # The search inverts copies of the markets. The checks before and after it use the model's own.
        if system is not model.demand:
            thetas.append(theta.item())
        return invert(system, theta, *arguments, **options)

    monkeypatch.setattr(DemandSystem, "invert", recorded)
    result = fit(model, **NEAR)
    result.grid({"Intercept": [0, 1], "prices": [-3, -2], "sigma[prices]": [0.3, 0.7]})
    assert len(thetas) == len(set(thetas)) > 10


def test_markets_with_different_products_in_any_order():
    table = markets.products(markets=90, most=4, fewest=1)
    result = fit(ragged(table), radius=0.02, critical="bootstrap", bootstrap=200)
    truth = pd.Series(markets.TRUTH)
    assert truth.between(result.conf_int().lower, result.conf_int().upper).all()
    assert np.isfinite(result.tidy()).all(axis=None)
    shuffled = fit(ragged(table.sample(frac=1, random_state=1)), radius=0.02, critical="bootstrap", bootstrap=200)
    assert shuffled.tidy().to_numpy() == pytest.approx(result.tidy().to_numpy(), abs=1e-3)


def test_columns_and_a_radius_describe_the_same_interval():
    table = sample(sigma=0).model.data.products
    table = table.assign(low=table.benchmark - 0.003, high=np.minimum(table.benchmark + 0.003, 1))
    by_columns = fit(logit(table), outside=("low", "high")).tidy()
    assert by_columns.to_numpy() == pytest.approx(fit(logit(table), **NEAR).tidy().to_numpy())
    implied = fit(sample(sigma=0).latent["model"], radius=0.003).tidy()
    assert by_columns.to_numpy() == pytest.approx(implied.to_numpy())


def test_critical_values_are_ordered_and_hold_at_the_ends():
    model = sample(sigma=0).model
    results = [fit(model, outside=(0.6, 0.999), critical=kind) for kind in ("two-step", "bootstrap", "self-normalised")]
    assert results[0].critical_value < results[1].critical_value < results[2].critical_value
    widths = [np.diff(result.conf_int().loc["prices"]).item() for result in results]
    assert widths == sorted(widths)
    for result in results[:2]:
        sets = result._sets
        at_ends = [sets.critical_value(x) for x in sets.confidence.ends]
        assert max(at_ends) - 0.011 < result.critical_value < max(at_ends) + 0.2


def test_the_test_accepts_the_truth_and_rejects_a_wrong_price():
    formulation, accepted = md.UnknownMarketSize(**KNOWN, critical="two-step", bootstrap=200, level=0.9), []
    for seed in range(20):
        sets = Sets(formulation, sample(seed, markets=60, products=2).model, md.Search(md.Ipopt()))
        points = np.array([[-0.5, -2, 0.5], [0.6, -2.5, 0.5]]) / sets.inequalities.coordinates.scale
        statistics = sets.inequalities.statistic(sets.inequalities.largest_of_many(points))
        accepted.append(statistics <= [sets.critical_value(x) for x in points])
    truth, wrong = np.sum(accepted, axis=0)
    assert truth >= 15
    assert wrong <= 2


def test_an_invalid_instrument_rejects_the_model():
    drawn = sample(sigma=0)
    table = drawn.model.data.products.assign(leak=drawn.latent["xi"])
    result = fit(logit(table, instruments="cost + leak"), **NEAR)
    assert result.rejected
    assert "MODEL REJECTED" in str(result)
    assert result.conf_int().isna().all(axis=None)
    assert result.params.isna().all()
    assert result.elasticities(0, [0]).lower.isna().all()


def test_an_end_at_the_limit_of_the_search_is_infinite():
    table = sample(markets=60).model.data.products
    result = fit(logit(table, random="0 + prices", integration=md.Quadrature(3)), outside=(0.6, 1))
    assert result.conf_int().upper["sigma[prices]"] == np.inf
    assert result.conf_int().lower["prices"] == -np.inf
    assert "limit of the search" in str(result)


def test_no_point_that_the_search_accepts_lies_beyond_an_end():
    table = markets.products(markets=60, most=4, sigma=0.7)
    model = ragged(table, random="0 + x", integration=md.Quadrature(3), bounds={"sigma[x]": (0, 3)})
    result = fit(model, radius=0.02)
    points = np.array(result._sets.confidence.points) * model.parameters.scale
    ends = np.array([points.min(axis=0), points.max(axis=0)]).T
    assert result.conf_int().to_numpy() == pytest.approx(ends, abs=1e-3)


def test_a_true_model_beyond_the_limit_of_the_search_is_not_rejected():
    """The demographic is far from zero, so the default search reaches only half of its coefficient."""
    table, agents = markets.products(markets=200, most=4, xi=0.02), markets.agents(markets=200, each=3)
    table["z1"] = table.x * table.market_ids.map(agents.groupby("market_ids").income.mean())
    arguments = {"agents": agents.assign(income=10 + 0.5 * agents.income), "interactions": "x:income"}
    delta = -1 - 20 * table.x - 1.5 * table.prices + table.xi
    table["shares"] = ragged(table, **arguments).demand.shares(np.array([2.0]), delta.to_numpy()).inside
    with pytest.raises(md.SolveError, match=r"still falling.*pi\[x:income\]"):
        fit(ragged(table, **arguments), radius=0)
    bounded = fit(ragged(table, **arguments, bounds={"pi[x:income]": (1, 3)}), radius=0, parameters="pi[x:income]")
    assert bounded.conf_int().lower.item() < 2 < bounded.conf_int().upper.item()


def test_the_instrument_functions_of_fixed_effects_ignore_the_order_of_the_rows():
    table, options = markets.products(markets=90, most=6, fewest=1), md.UnknownMarketSize(radius=0.02)
    found = [inequalities_of(options, ragged(rows, absorb="product_ids")) for rows in (table, table[::-1])]
    first, second = (np.sort(each.by_market(np.zeros(len(each.coordinates))).sum(axis=0)) for each in found)
    assert first == pytest.approx(second)


def test_ends_that_the_solver_does_not_confirm_are_not_converged():
    class Lost(md.Solver):
        def iterate(self, nlp):
            return md.Iterate(nlp.start + 0.1, np.zeros(nlp.m), "lost", 1)

    formulation, model = md.UnknownMarketSize(**NEAR), sample(sigma=0).model
    usual, lost = (md.fit(model, formulation, solver=solver) for solver in (None, Lost()))
    assert (usual.converged, set(usual.ends().found)) == (True, {"attained"})
    assert (lost.converged, set(lost.ends().found)) == (False, {"failed"})
    assert "did not confirm these ends of the confidence set: Intercept (lower)" in lost.failures[-1]
    assert lost.conf_int().to_numpy() == pytest.approx(usual.conf_int().to_numpy(), abs=1e-6)


def test_a_failed_search_is_an_error(monkeypatch):
    model = sample(markets=60).model
    with monkeypatch.context() as patch:
        patch.setattr(local, "MOST_STEPS", 1)
        with pytest.raises(md.SolveError, match="did not end"):
            fit(model, **NEAR)
    for name, value in {"MOST_STEPS": 10, "TOLERANCE": 0, "ACCEPTABLE_TOLERANCE": 0}.items():
        monkeypatch.setattr(f"mpecdemand.demand.inversion.{name}", value)
    with pytest.raises(md.SolveError, match="cannot be inverted"):
        fit(model, **NEAR)


@pytest.mark.parametrize("seed", range(30))
def test_linear_programs_match_scipy(seed):
    generator, n = np.random.default_rng(seed), 1 + seed % 6
    A, b = generator.normal(size=(60, n)), generator.uniform(-0.1 * (seed % 3), 3, 60)
    c = generator.normal(size=n) * (generator.uniform(size=n) < 0.7)
    A[:, 0] = np.abs(A[:, 0]) if seed % 4 == 0 else A[:, 0]
    lower, upper = np.full(n, -1e4), np.where(np.arange(n) % 2, 0.1, 1e4)
    expected = linprog(-c, A, b, bounds=np.column_stack([lower, upper]))
    d = linear.maximise_linear(c, A, b, lower, upper, near=10.0 * (seed % 2))
    assert (d is None) == (expected.status == 2)
    if d is not None:
        assert c @ d == pytest.approx(-expected.fun, rel=1e-6, abs=1e-6)
        assert np.all(A @ d <= b + 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outside": 0.6}, r"\(low, high\)"),
        ({"outside": (0.9, 0.6)}, "in that order"),
        ({"outside": (60, 100)}, "from 0 to 1"),
        ({"outside": (1, 1)}, "strictly between"),
        ({"outside": ("prices", 1)}, "'prices' is not between"),
        ({"outside": ("cost", 1)}, "varies within markets"),
        ({"outside": ("benchmarc", 1)}, "Did you mean 'benchmark'"),
        ({"outside": (0.1, 0.2), **NEAR}, "Widen"),
        ({"radius": 0.01}, "needs a benchmark"),
        ({"radius": -1}, "at least 0"),
        ({"benchmark": 0.9}, "needs a `radius`"),
        ({"critical": "twostep"}, "two-step"),
        ({"level": 0.05}, "such as 0.95"),
        ({"parameters": ["price"]}, "Did you mean 'prices'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(md.InputError, match=message):
        fit(sample(sigma=0).model, **options)


def test_unusable_data_are_named():
    table = sample(sigma=0).model.data.products
    cases = {
        r"1 are zero \(row 4\)": logit(table.assign(quantity=table.quantity.mask(table.index == 4, 0))),
        "8 are too few": logit(table[:24]),
        "span several": logit(table, clusters="product_ids"),
        "Narrow `outside`": sample(sigma=0, products=1).model,
    }
    for message, model in cases.items():
        with pytest.raises(md.InputError, match=message):
            fit(model)
