import tracemalloc

import markets
import numpy as np
import pandas as pd
import pyblp
import pytest

import mpecdemand as md

pyblp.options.verbose = False


@pytest.fixture(scope="module")
def cars():
    return pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION).sample(frac=1, random_state=0)


def test_blp_instruments_match_pyblp(cars):
    ours = md.blp_instruments(cars, "1 + hpwt + air")
    np.testing.assert_allclose(ours, pyblp.build_blp_instruments(pyblp.Formulation("1 + hpwt + air"), cars), atol=1e-10)
    assert list(ours.columns[[0, -1]]) == ["blp_own_Intercept", "blp_rival_air"]
    assert ours.index.equals(cars.index)


@pytest.mark.parametrize("version", ["local", "quadratic"])
@pytest.mark.parametrize("interact", [False, True])
@pytest.mark.parametrize("seed", [None, 1, 2])
def test_differentiation_instruments_match_pyblp(cars, version, interact, seed):
    # The simulated markets have ties, lone products and lone firms.
    table = cars if seed is None else markets.products(seed, fewest=1).assign(z0=lambda t: t.z0.round())
    formula = "0 + hpwt + air + space" if seed is None else "0 + x + z0 + nest"
    ours = md.differentiation_instruments(md.Data(table), formula, version=version, interact=interact)
    theirs = pyblp.build_differentiation_instruments(pyblp.Formulation(formula), table, version, interact)
    np.testing.assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize("absorb", [None, "product_ids"])
def test_an_endogenous_column_is_replaced_by_its_prediction(absorb):
    table = markets.products()
    constants = np.ones(len(table)) if absorb is None else pd.get_dummies(table.product_ids)
    regressors = np.column_stack([constants, table.x, table.z0]).astype(float)
    table["guess"] = regressors @ np.linalg.lstsq(regressors, table.prices)[0]
    direct = table.groupby("market_ids").guess.transform(lambda p: ((p.values[:, None] - p.values) ** 2).sum(axis=1))
    ours = md.differentiation_instruments(
        table, "prices", version="quadratic", predict={"prices": "x + z0"}, absorb=absorb, by_firm=False
    )
    assert list(ours.columns) == ["quadratic_rival_prices"]
    np.testing.assert_allclose(ours.iloc[:, 0], direct)


def test_a_large_level_costs_no_accuracy():
    table = markets.products().assign(x=lambda t: (t.x * 64).round())
    far = md.differentiation_instruments(table.assign(x=table.x + 1e12), "x", version="quadratic")
    pd.testing.assert_frame_equal(far, md.differentiation_instruments(table, "x", version="quadratic"))


def test_memory_is_linear_in_one_huge_market():
    generator, size = np.random.default_rng(0), 20_000
    table = pd.DataFrame({"market_ids": 0, "firm_ids": np.arange(size) % 7, "x": generator.normal(size=size)})
    tracemalloc.start()
    ours = md.differentiation_instruments(table, "x")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * size
    close = (table.x - table.x[0]).abs() < np.sqrt(2) * table.x.std()
    assert ours.iloc[0].sum() == close.sum() - 1


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x + log(prices)", {}, "as endogenous as it is"),
        ("1 + x", {}, "do not vary within any market: Intercept"),
        ("", {}, "no terms"),
        ("xx", {}, "no column 'xx'"),
        ("x", {"version": "quadratc"}, "Did you mean 'quadratic'"),
        ("x", {"predict": {"prices": "z0"}}, "does not use"),
        ("prices", {"predict": {"prices": "z0 + I(prices**2)"}}, "uses the endogenous 'prices'"),
        ("prices", {"predict": "z0"}, "must map columns"),
        ("x", {"absorb": "product_ids"}, "there are none"),
    ],
)
def test_bad_builder_input_is_named(formula, options, message):
    with pytest.raises(md.InputError, match=message):
        md.differentiation_instruments(markets.products(), formula, **options)


@pytest.mark.parametrize(("absorb", "nested"), [(None, False), ("product_ids", False), (None, True)])
def test_optimal_instruments_match_pyblp(absorb, nested):
    table = markets.products(3, markets=40, sigma=1.0).sort_values("market_ids", kind="stable")
    excluded = [table.z0, table.z1, table.z2, table.x**2, table.rivals, table.z0 * table.x]
    table = table.assign(**{f"demand_instruments{k}": z for k, z in enumerate(excluded)})
    held = {"sigma[prices]": 0.3} | ({"rho": 0.2} if nested else {})
    arguments = {"instruments": None, "random": "0 + x + prices", "integration": md.Quadrature(5), "absorb": absorb}
    model = markets.model(table, **arguments, nests="nest" if nested else None, fixed=held)
    first = md.fit(model, md.MPEC(steps=1))
    optimal = md.optimal_instruments(first)

    linear = pyblp.Formulation("1 + x + prices", absorb=absorb and f"C({absorb})")
    formulations = linear, pyblp.Formulation("0 + x + prices")
    theirs = table.assign(nesting_ids=table.nest) if nested else table
    problem = pyblp.Problem(formulations, theirs, integration=pyblp.Integration("product", 5))
    sigma, rho = np.diag(first.params[["sigma[x]", "sigma[prices]"]]), 0.2 if nested else None
    solved = problem.solve(sigma, rho=rho, method="1s", optimization=pyblp.Optimization("return"))
    reference = solved.compute_optimal_instruments(method="approximate")
    products = optimal.data.products
    np.testing.assert_allclose(products.optimal_prices, reference.expected_prices[:, 0], rtol=1e-9)
    np.testing.assert_allclose(products.optimal_sigma_x, reference.expected_xi_by_theta_jacobian[:, 0], atol=1e-8)
    second = md.fit(optimal)
    assert second.converged
    assert second.objective < 1e-12


def test_optimal_instruments_sharpen_a_random_coefficient():
    model = markets.model(markets.products(0, markets=150, sigma=1.0), random="0 + x", instruments="z0 + z1 + rivals")
    first = md.fit(model)
    second = md.fit(md.optimal_instruments(first))
    assert second.std_errors["sigma[x]"] < first.std_errors["sigma[x]"]
    assert abs(second.params["sigma[x]"] - 1) < 3 * second.std_errors["sigma[x]"]


def test_optimal_instruments_of_the_logit_reproduce_two_stage_least_squares():
    table = markets.products(consumers=60)
    first = md.fit(markets.model(table), md.MPEC(steps=1, zeros="drop"))
    optimal = md.optimal_instruments(first)
    assert optimal.data.products.index.equals(table.index[table.quantity > 0])
    pd.testing.assert_series_equal(md.fit(optimal).params, first.params)
    given = md.optimal_instruments(first, expected={"prices": np.exp(table.z0)})
    np.testing.assert_allclose(given.data.products.optimal_prices, np.exp(table.z0[table.quantity > 0]))


def test_optimal_instruments_refuse_what_they_cannot_use():
    model = markets.model(markets.products())
    with pytest.raises(md.InputError, match="point estimates"):
        md.optimal_instruments(model)
    with pytest.raises(md.InputError, match="'x', which is not endogenous"):
        md.optimal_instruments(md.fit(model), expected={"x": 0})
