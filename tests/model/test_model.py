"""What a model accepts, and how it refuses the rest before any solve."""

import markets
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mpecdemand as md
from mpecdemand.demand.draws import agent_of_draws


@pytest.fixture
def table():
    return markets.products()


def two_stage_least_squares(y, X, Z):
    fitted = Z @ np.linalg.lstsq(Z, X)[0]
    return np.linalg.solve(fitted.T @ X, fitted.T @ y)


def log_odds(table):
    return np.log(table.shares / (1 - table.groupby("market_ids").shares.transform("sum"))).to_numpy()


def test_parameters_have_the_documented_names(table):
    model = markets.model(
        table,
        markets.agents(),
        random="1 + prices",
        correlated=True,
        interactions="income + prices:income",
        nests="nest",
    )
    assert model.parameters.names == (
        *("Intercept", "x", "prices", "sigma[Intercept]", "sigma[prices,Intercept]", "sigma[prices]"),
        *("pi[income]", "pi[prices:income]", "rho"),
    )


def test_instruments_numbered_from_one_with_a_gap_are_all_used(table):
    table = table.rename(
        columns={"z0": "demand_instruments1", "z1": "demand_instruments2", "z2": "demand_instruments10"}
    )
    model = md.Model(md.Data(table), linear="1 + x + prices")
    assert model.instruments.names == ("Intercept", "x", *(f"demand_instruments{k}" for k in (1, 2, 10)))


def test_a_second_endogenous_variable_is_instrumented(table):
    table = table.assign(ads=table.z1 + table.xi, one=1.0)
    model = markets.model(table, linear="1 + x + prices + ads", endogenous="prices + ads", instruments="z0 + z1 + z2")
    X, Z = table[["one", "x", "prices", "ads"]].to_numpy(), table[["one", "x", "z0", "z1", "z2"]].to_numpy()
    assert_allclose(md.fit(model, md.MPEC(steps=1)).params, two_stage_least_squares(log_odds(table), X, Z), rtol=1e-9)


def test_a_model_with_no_price_is_least_squares(table):
    result = md.fit(md.Model(md.Data(table.drop(columns="prices")), linear="1 + x"))
    assert_allclose(result.params, np.polyfit(table.x, log_odds(table), 1)[::-1], rtol=1e-9)


def test_every_term_of_the_price_is_endogenous_by_default(table):
    model = markets.model(table, linear="1 + x + log(prices) + x:prices")
    assert model.endogenous_terms == ["log(prices)", "x:prices"]


@pytest.mark.parametrize("absorb", ["product_ids", "product_ids + season", "product_ids:season"])
def test_absorbed_effects_equal_dummies(table, absorb):
    table = table.assign(season=table.market_ids % 3)
    dummies = absorb.replace("product_ids", "C(product_ids)").replace("season", "C(season)")
    absorbed = md.fit(markets.model(table, absorb=absorb), md.MPEC(steps=1))
    explicit = md.fit(markets.model(table, linear=f"1 + x + prices + {dummies}"), md.MPEC(steps=1))
    assert_allclose(absorbed.params, explicit.params[["x", "prices"]], rtol=1e-8)
    assert_allclose(absorbed.std_errors, explicit.std_errors[["x", "prices"]], rtol=1e-8)
    assert_allclose(absorbed.products.xi, explicit.products.xi, atol=1e-8)


def test_a_power_of_a_sum_still_gives_its_interactions(table):
    model = markets.model(table, linear="0 + (x + prices)**2 + I(x**2) + {x**3}")
    assert set(model.linear.names[:3]) == {"x", "prices", "x:prices"}
    assert_allclose(model.linear.values[:, 3:].T, [table.x**2, table.x**3])


def test_bare_columns_are_what_formulaic_would_give(table):
    table = table.assign(units=np.arange(len(table)))
    bare, computed = (markets.model(table, linear=formula).linear for formula in ("1 + x + units", "1 + x + I(units)"))
    assert_allclose(bare.values, computed.values, rtol=0)
    moved = table.assign(x=2 * table.x)
    assert_allclose(bare.evaluate(moved), computed.evaluate(moved), rtol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"linear": "1 + x + prices + twice"}, "regressors are collinear: twice is a combination of x"),
        (
            {"instruments": "z0 + z1 + I(z0 - z1)"},
            r"instruments are collinear: I\(z0 - z1\) is a combination of z0, z1",
        ),
        ({"linear": "x + prices + nest", "absorb": "product_ids"}, "fixed effects absorb these regressors: nest"),
        ({"linear": "1 + x + prises"}, "no column 'prises'. Did you mean 'prices'"),
        ({"linear": "1 + prices + gappy"}, "'gappy'.*missing or infinite in row 5"),
        ({"linear": "1 + prices + log(x)"}, r"'log\(x\)' is missing or infinite in rows"),
        ({"linear": "1 + prices + as_text"}, "'as_text'.*numbers as text"),
        ({"linear": "shares ~ x"}, "terms only"),
        ({"linear": "1 + (x"}, "Cannot read linear"),
        ({"instruments": "z0 + z0**2"}, r"write I\(z0\*\*2\)"),
        ({"instruments": "z0 + exp(z0) ^ 3"}, r"write I\(exp\(z0\)\*\*3\)"),
        ({"linear": "prices + x*x"}, r"write I\(x\*\*2\)"),
        ({"instruments": "z0 + I(prices**2)"}, "uses the endogenous 'prices'"),
        ({"endogenous": "z0"}, "'z0', which is not in the model"),
        ({"interactions": "income"}, "agents"),
        ({"random": "0 + x", "lognormal": "prices"}, "not in `random`"),
        ({"random": "0 + prices", "lognormal": "prices"}, r"mu\[prices\] already sets its mean"),
        ({"fixed": {"price": -1}}, "Did you mean 'prices'"),
        ({"bounds": {"prices": (1, 0)}}, "lower, upper"),
        ({"nests": "nest", "fixed": {"rho": 1}}, "rho below 1"),
        ({"random": "1 + x + z0 + z1 + z2 + prices", "integration": md.Quadrature(15)}, "11,390,625 nodes"),
    ],
)
def test_a_bad_model_is_refused_by_name(table, arguments, message):
    table = table.assign(twice=2 * table.x, gappy=table.z0.mask(table.index == 5), as_text=table.z1.astype(str))
    with pytest.raises(md.InputError, match=message):
        markets.model(table, **arguments)


@pytest.mark.parametrize("formulation", [md.MPEC(), md.NestedFixedPoint(), md.EZMPEC()])
def test_too_few_moments_are_refused_with_both_counts(formulation):
    model = markets.model(markets.products(consumers=100_000), instruments="z0", random="1 + x")
    with pytest.raises(md.InputError, match="5 free parameters but only 3 moments"):
        md.fit(model, formulation)


@pytest.mark.parametrize(
    ("rule", "tolerance"),
    [(md.Quadrature(3), 1e-12), (md.Sobol(4096), 0.03), (md.Halton(4096), 0.05), (md.MonteCarlo(100_000), 0.1)],
)
def test_rules_are_seeded_and_integrate_normal_moments(rule, tolerance):
    nodes, weights = rule.nodes(2)
    a, b = nodes.T
    assert_allclose(weights @ np.array([a**0, a, a * b, a**2, b**4]).T, [1, 0, 0, 1, 3], atol=tolerance)
    assert_allclose(rule.nodes(2)[0], nodes, rtol=0)


def test_agents_crossed_with_a_rule_equal_the_same_nodes_supplied(table):
    agents = markets.agents(each=3)
    nodes, weights = md.Quadrature(5).nodes(1)
    crossed = agents.merge(pd.DataFrame({"nodes0": nodes[:, 0], "of_node": weights}), how="cross")
    crossed["weights"] *= crossed.of_node
    tastes = {"random": "0 + x", "interactions": "x:income"}
    models = (
        markets.model(table, agents, integration=md.Quadrature(5), **tastes),
        markets.model(table, crossed, **tastes),
    )
    by_rule, supplied = (model.demand.shares(np.array([0.7, -0.4]), table.z0.to_numpy()).inside for model in models)
    assert_allclose(by_rule, supplied, rtol=1e-12)


def test_many_agents_are_paired_with_draws_that_keep_their_distribution(table):
    agents = markets.agents(each=400)
    tastes = {"random": "0 + x", "interactions": "x:income"}
    paired, crossed = (markets.model(table, agents, integration=md.Quadrature(n), **tastes) for n in (15, 11))
    assert "paired" in paired.draws.description
    assert "crossed" in crossed.draws.description
    shares = [model.demand.shares(np.array([0.7, -0.4]), table.z0.to_numpy()).inside for model in (paired, crossed)]
    assert_allclose(*shares, atol=0.01)


def test_agents_may_bring_nodes_and_no_demographics():
    nodes, weights = md.Quadrature(15).nodes(1)
    agents = pd.DataFrame({"market_ids": range(30)}).merge(
        pd.DataFrame({"nodes0": nodes[:, 0], "weights": weights}), how="cross"
    )
    table = markets.products(sigma=1.0)
    supplied, by_rule = (md.fit(markets.model(table, given, random="0 + x")) for given in (agents, None))
    assert_allclose(supplied.params, by_rule.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("each", "nodes", "random"), [(3, 0, "0 + x"), (400, 0, "0 + x"), (3, 1, "0 + x"), (3, 1, None)]
)
def test_each_draw_is_traced_to_its_agent(table, each, nodes, random):
    agents = markets.agents(each=each, nodes=nodes).sample(frac=0.9, random_state=0)
    agents["weights"] /= agents.groupby("market_ids").weights.transform("sum")
    whole = markets.model(table, agents, random=random, interactions="x:income", integration=md.Quadrature(15))
    model = whole.subset((table.market_ids % 3 > 0).to_numpy())
    draws, kept = model.draws, np.unique(whole.data.market_of[model.input_rows])
    agent_of = agent_of_draws(
        draws, whole.data.agents, model.tastes.demographics.values, kept, bool(model.node_columns)
    )
    for label, first, count in zip(model.data.markets, draws.starts, draws.counts, strict=True):
        people = agents.iloc[agent_of[first : first + count]]
        assert set(people.market_ids) == {label}
        assert_allclose(people.income, draws.values[first : first + count, -2], rtol=0)
