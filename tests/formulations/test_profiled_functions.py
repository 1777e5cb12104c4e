"""Confidence sets for one product's elasticity, and for formulas in the parameters."""

import markets
import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from scipy.optimize import minimize_scalar
from test_profiled import CUBES, Direct, fit

import mpecdemand as md
from mpecdemand.cli import objects
from mpecdemand.designs.one_taste import OneTaste
from mpecdemand.formulations.profiled.elasticity import MeanElasticity
from mpecdemand.formulations.profiled.formula import Formula
from mpecdemand.formulations.profiled.inequalities import inequalities

TABLE = markets.products(markets=60, consumers=300)
MODEL = markets.model(TABLE)
NESTS = {"continuous": "x + z0 + rivals", "r_max": 2}


def ends(model, quantity, **options):
    result = fit(model, parameters=quantity, **CUBES | options)
    assert result.converged
    return result.conf_int().to_numpy()[0]


def on_plane(direct, normal, value):
    """Change coordinates so that the first is normal'beta, and return what holds it at the value."""
    direct.X = MODEL.linear.values @ np.linalg.inv(np.vstack([normal, [1, 0, 0], np.cross(normal, [1, 0, 0])]))
    return {0: value}


@pytest.mark.parametrize(
    ("formula", "plane"), [("x + 2 * prices", lambda v: ([0, 1, 2], v)), ("-x / prices", lambda v: ([0, 1, v], 0))]
)
def test_ends_of_a_linear_function_or_a_ratio_match_the_direct_test(formula, plane):
    direct = Direct(MODEL, **CUBES)
    for end in ends(MODEL, formula):
        held = on_plane(direct, *plane(end))
        assert direct.statistic(held) == approx(direct.critical(held), rel=0.01)


def test_the_statistic_of_a_product_is_the_least_over_both_branches():
    direct, result = Direct(MODEL, **CUBES), fit(MODEL, parameters="x * prices", **CUBES)
    assert any("is local" in note for note in result.notes)
    for end, solve in zip(result.conf_int().to_numpy()[0], result.solves[1:3], strict=True):
        branches = [
            minimize_scalar(
                lambda x, end=end: direct.statistic({1: x, 2: end / x}), bounds=side, options={"xatol": 1e-4}
            )
            for side in [(-9, -0.01), (0.01, 9)]
        ]
        assert solve.objective == approx(min(branch.fun for branch in branches), rel=1e-3)


def test_a_function_of_one_parameter_gives_the_image_of_its_set():
    low, high = ends(MODEL, "prices")
    assert ends(MODEL, "log(-prices)") == approx(np.log([-high, -low]), abs=0.005)
    assert ends(MODEL, "1 / prices") == approx([1 / high, 1 / low], abs=0.005)
    result = fit(MODEL, parameters="(prices + 1.5)**2", **CUBES)
    assert result.conf_int().to_numpy()[0] == approx([0, (low + 1.5) ** 2], rel=0.005)
    assert list(result.ends().found) == ["at a bound", "attained"]


def test_a_ratio_whose_denominator_may_be_zero_is_unbounded():
    result = fit(MODEL, parameters="x / (prices + 1.5)", **CUBES)
    assert list(result.conf_int().to_numpy()[0]) == [-np.inf, np.inf]
    assert set(result.ends().found) == {"search limit"}


def test_bounds_on_the_parameters_end_a_formulas_set():
    model = markets.model(TABLE, bounds={"prices": (-1.55, 0), "x": (0.99, 2)})
    result = fit(model, parameters=["prices", "x + prices", "exp(prices)"], **CUBES)
    table = result.conf_int()
    assert table.lower["x + prices"] == approx(0.99 - 1.55)
    assert list(table.loc["exp(prices)"]) == approx(list(np.exp(table.loc["prices"])), rel=0.005)
    assert list(result.ends().found) == ["at a bound", "attained"] * 3


def test_an_extreme_that_is_not_proved_does_not_end_the_set():
    result = fit(MODEL, parameters="prices + prices**2 / 3", **CUBES)
    end = result.ends().iloc[0]
    assert (result.conf_int().lower.item(), end.found) == (-np.inf, "search limit")
    assert end.reached == approx(-0.75, abs=0.01)


def test_a_product_with_rho_crosses_to_the_other_sign():
    model = markets.model(TABLE, nests="nest")
    # Both ends of both sets have rho at its upper bound.
    expected = 0.99 * (1 - 0.99) * ends(model, "prices / (1 - rho)", **NESTS)
    assert ends(model, "prices * rho", **NESTS) == approx(expected, abs=0.002)


def test_formulas_in_a_random_coefficient():
    model = OneTaste(markets=60, consumers=300).simulate(0).model
    table = fit(model, parameters=["sigma[x]", "sigma[x]**2"], r_max=2).conf_int()
    assert list(table.iloc[1]) == approx(list(table.iloc[0] ** 2), rel=0.01)


def test_the_solver_alone_finds_the_same_set():
    formulation = md.ProfiledBounds(parameters="x / prices", level=0.5, draws=2, continuous="x + z0", r_max=1)
    fast, slow = (md.fit(MODEL, formulation, accelerate=accelerate, jobs=1) for accelerate in (True, False))
    assert slow.converged
    assert slow.conf_int().to_numpy() == approx(fast.conf_int().to_numpy(), rel=0.01)


def test_the_declared_restriction_has_exact_derivatives():
    model = markets.model(TABLE, nests="nest", absorb="product_ids")
    test = md.ProfiledBounds(parameters="exp(x) * rho / prices", discrete="", **CUBES).programs(model)[1]
    assert "null" in repr(test)
    assert test.check_derivatives().passed


def test_names_with_symbols_and_fixed_parameters():
    model = markets.model(TABLE, linear="1 + x + log(prices) + x:z1", random="0 + x", fixed={"Intercept": 2})
    values = dict(zip(model.parameters.names, [2, 0.5, -1.5, 0.3, 0.7], strict=True))
    formula = Formula("x:z1/log(prices) - `x`*1e-1 + np.sqrt(Intercept)**sigma[x] + x**-2", model)
    x = np.array(list(values.values())) / model.parameters.scale
    assert formula.value(x) == approx(0.3 / -1.5 - 0.05 + np.sqrt(2) ** 0.7 + 4)


@pytest.mark.parametrize("options", [{}, {"nests": "nest"}, {"random": "0 + prices"}], ids=["logit", "nests", "random"])
def test_a_products_elasticity_is_that_of_a_point_estimate(options):
    table = markets.products(markets=40).assign(product_ids=lambda rows: "tuna, no. " + rows.product_ids.astype(str))
    fixed = {"nests": {"rho": 0.4}, "random": {"sigma[prices]": 0.5}}.get(next(iter(options), ""))
    model = markets.model(table, fixed=fixed, **options)
    point = md.fit(model)
    own, (beta, theta) = point.own_elasticities().to_numpy(), np.split(point.params.to_numpy(), [3])
    rows = np.flatnonzero(table.product_ids == "tuna, no. 2")
    for name, used in ("tuna, no. 2", rows), (f"tuna, no. 2,{table.market_ids.iloc[rows[0]]}", rows[:1]):
        c, d = MeanElasticity(model, f"own_elasticity[{name}]").affine(theta, point.products.delta.to_numpy())
        assert c @ beta + d == approx(own[used].mean())


def test_a_products_elasticity_with_its_own_slope_matches_the_direct_test():
    table = TABLE.assign(special=1.0 * (TABLE.product_ids == 2))
    model = markets.model(table, linear="1 + x + prices + prices:special", instruments="z0 + z1 + z0:special")
    cubes = CUBES | {"discrete": "special"}
    direct, rows = Direct(model, **cubes), table.special.to_numpy() == 1
    factor = np.mean((table.prices * (1 - inequalities(model, None).shares.inside))[rows])
    # With the other products' price in the last column, the third coefficient is this product's slope.
    direct.X[:, 3] = direct.X[:, 2] - direct.X[:, 3]
    direct.X[:, 2] -= direct.X[:, 3]
    for end in ends(model, "own_elasticity[2]", **cubes):
        assert direct.statistic({2: end / factor}) == approx(direct.critical({2: end / factor}), rel=0.01)


def test_they_are_read_from_a_study_and_saved(tmp_path):
    written = "ProfiledBounds(parameters=['x / prices', 'own_elasticity[2]'], draws=20, r_max=1)"
    result = md.fit(MODEL, objects.build(written, md.Formulation, "formulation"), jobs=1)
    result.save(tmp_path / "sets.mpec")
    loaded = md.load(tmp_path / "sets.mpec")
    assert loaded.quantities == ("x / prices", "own_elasticity[2]")
    assert loaded.ends().equals(result.ends())


@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        ("x / price", "'price' is not a parameter. Did you mean 'prices'"),
        ("sigma[x]", r"'sigma\[x\]' is not a parameter"),
        ("x^2", "not a power"),
        ("x +", "nor a formula"),
        ("abs(x)", "exp, log and sqrt"),
        ("x.real", "not a parameter"),
        ("x - x", "No free parameter"),
        ("own_elasticity[9]", "no product '9'"),
        ("own_elasticity[2, 99]", "no market '99'"),
        ("own_elasticity", "own_elasticity.product."),
        ("1 / own_elasticity[2]", "cannot be part of a formula"),
    ],
)
def test_what_cannot_be_read_is_refused(quantity, message):
    with pytest.raises(md.InputError, match=message):
        fit(MODEL, parameters=quantity)


def test_a_market_without_the_product_and_an_undefined_formula_are_refused():
    market = min(set(TABLE.market_ids) - set(TABLE.market_ids[TABLE.product_ids == 2]))
    with pytest.raises(md.InputError, match="does not offer"):
        fit(MODEL, parameters=f"own_elasticity[2, {market}]")
    with pytest.raises(md.SolveError, match="undefined"):
        fit(MODEL, parameters="log(prices)", **CUBES)
