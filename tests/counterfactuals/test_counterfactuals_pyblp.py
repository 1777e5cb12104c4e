"""Every counterfactual that PyBLP has, computed by both at the same theta. PyBLP finds its own delta and beta."""

from functools import cache
from types import SimpleNamespace

import markets
import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import mpecdemand as md

pyblp.options.verbose = False
pytestmark = pytest.mark.filterwarnings("ignore::mpecdemand.errors.ResultWarning", "ignore:.*under-identified")

MARKETS = 12
EXACT = pyblp.Iteration("simple", {"atol": 1e-13, "max_evaluations": 20_000})
TASTES = {"sigma[x]": 0.7, "sigma[prices]": 0.15, "pi[prices:income]": 0.1}
RANDOM = {"random": "0 + x + prices", "interactions": "prices:income"}
THEIR_RANDOM = {"X2": "0 + x + prices", "people": "0 + income", "sigma": np.diag([0.7, 0.15]), "pi": [[0], [0.1]]}

# Our model's arguments, and the same model in PyBLP's terms.
CASES = {
    "logit": ({}, {}),
    "absorbed": ({"absorb": "product_ids"}, {"X1": "0 + x + prices", "absorb": "C(product_ids)"}),
    "nested": ({"nests": "nest", "fixed": {"rho": 0.4}}, {"rho": 0.4}),
    "random": (RANDOM | {"fixed": TASTES}, THEIR_RANDOM),
    "random nested": (RANDOM | {"nests": "nest", "fixed": TASTES | {"rho": 0.3}}, THEIR_RANDOM | {"rho": 0.3}),
    "lognormal": (
        {"linear": "1 + x", "random": "0 + prices", "lognormal": "prices"}
        | {"fixed": {"mu[prices]": 0.6, "sigma[prices]": 0.3}},
        {"X1": "1 + x", "X2": "0 + I(-prices)", "people": "1", "sigma": 0.3, "pi": 0.6, "rc_types": ["log"]},
    ),
    "log prices": (
        {"linear": "1 + x + log(prices)", "random": "0 + log(prices)", "fixed": {"sigma[log(prices)]": 0.05}},
        {"X1": "1 + x + log(prices)", "X2": "0 + log(prices)", "sigma": 0.05},
    ),
    "zeros dropped": (RANDOM | {"fixed": TASTES}, THEIR_RANDOM),
    "zeros kept": ({}, {}),
}
QUASILINEAR = [name for name in CASES if name != "log prices"]


@cache
def both(case):
    ours, theirs = CASES[case]
    table = markets.products(markets=MARKETS, most=5, xi=0.1, consumers=40 if "zeros" in case else None)
    agents = markets.agents(markets=MARKETS, nodes=2)
    method = md.EZMPEC(ranges=False) if case == "zeros kept" else md.MPEC(steps=1, zeros="drop")
    result = md.fit(markets.model(table, agents, instruments="z0 + z1 + z2", **ours), method)
    assert result.converged
    if "zeros" in case:
        assert (table.quantity == 0).sum() > 3
        kept = case == "zeros kept"
        table = table.assign(shares=result.products.fitted_share if kept else table.quantity / 40).query("shares > 0")
        assert kept == (len(table) == len(result.products))
    reference = solve_in_pyblp(table, agents, result.params.to_numpy() if case == "zeros kept" else None, **theirs)
    return SimpleNamespace(ours=result, theirs=reference, table=table, everything=result.model.input_data.products)


def solve_in_pyblp(table, agents, beta, X1="1 + x + prices", absorb=None, X2=None, people=None, rc_types=None, **theta):
    products = table.rename(columns={f"z{k}": f"demand_instruments{k}" for k in range(3)})
    problem = pyblp.Problem(
        (pyblp.Formulation(X1, absorb=absorb), X2 and pyblp.Formulation(X2)),
        products.assign(nesting_ids=table.nest) if "rho" in theta else products,
        people and pyblp.Formulation(people),
        X2 and agents[agents.market_ids.isin(table.market_ids)],
        rc_types=rc_types,
    )
    return problem.solve(beta=beta, method="1s", optimization=pyblp.Optimization("return"), **theta)


def agree(ours, theirs, rows=None):
    values = np.asarray(ours if rows is None else ours.loc[rows.index], float)
    assert np.isfinite(values).all()
    assert_allclose(values, np.reshape(theirs, values.shape), rtol=1e-6, atol=1e-12)


def by_market(ours, pair):
    return ours.loc[list(pair.theirs.problem.unique_market_ids)]


@pytest.mark.parametrize("case", CASES)
def test_substitution(case):
    pair = both(case)
    ours, theirs = pair.ours, pair.theirs
    agree(ours.own_elasticities(), theirs.extract_diagonals(theirs.compute_elasticities()), pair.table)
    # PyBLP's is the change in the inside share itself, and not in its logarithm.
    inside = pair.table.groupby("market_ids").shares.sum()
    agree(by_market(ours.aggregate_elasticities(change=0.1) * inside, pair), theirs.compute_aggregate_elasticities(0.1))
    small = [theirs.compute_aggregate_elasticities(step) for step in (1e-4, -1e-4)]
    agree(by_market(ours.aggregate_elasticities() * inside, pair), np.mean(small, axis=0))
    for market, name in (3, "prices"), (7, "x"):
        agree(ours.elasticities(market, name), theirs.compute_elasticities(name, market_id=market))
        # PyBLP puts the outside good on the diagonal.
        ratios = ours.diversion_ratios(market, name).to_numpy()
        ratios = ratios[:, :-1] + np.diag(ratios[:, -1])
        slopes = theirs.compute_demand_jacobians(name, market_id=market)
        agree(ratios, (np.diag(slopes.sum(axis=0) + np.diag(slopes)) - slopes.T) / np.diag(slopes)[:, None])
        # Its own ratios divide ds_j/dp_k, and not ds_k/dp_j. The two are equal only if utility is linear in price.
        if case in QUASILINEAR or name != "prices":
            agree(ratios, theirs.compute_diversion_ratios(name, market_id=market))


@pytest.mark.parametrize("case", CASES)
def test_costs_and_markups(case):
    pair = both(case)
    ours, theirs, table = pair.ours, pair.theirs, pair.table
    agree(ours.costs(), theirs.compute_costs(), table)
    agree(ours.markups(), theirs.compute_markups(), table)
    agree(ours.costs("product_ids"), theirs.compute_costs(firm_ids=table.product_ids), table)
    weights = {(0, 1): 0.4, (2, 0): 0.1, (1, 1): 0.9}
    ownership = pyblp.build_ownership(table, lambda f, g: weights.get((f, g), float(f == g)))
    agree(ours.costs(profit_weights=weights), theirs.compute_costs(ownership=ownership), table)
    ownership = pyblp.build_ownership(table, lambda f, g: 1 if f == g else 0.25)
    agree(ours.costs(profit_weights=0.25), theirs.compute_costs(ownership=ownership), table)


@pytest.mark.parametrize("case", CASES)
def test_merger_with_savings(case):
    pair = both(case)
    ours, theirs, table = pair.ours, pair.theirs, pair.table
    savings = -0.05 * (pair.everything.firm_ids < 2)
    costs = theirs.compute_costs().ravel()
    costs = costs + np.abs(costs) * savings.loc[table.index].to_numpy()
    prices = theirs.compute_prices(firm_ids=table.firm_ids.replace(1, 0), costs=costs, iteration=EXACT)
    after = ours.merger({1: 0}, cost_changes=savings)
    assert (after.prices / after.prices_before).max() > 1.001
    agree(after.prices, prices, table)
    agree(after.shares, theirs.compute_shares(prices), table)


@pytest.mark.parametrize("case", CASES)
def test_shares_at_new_prices(case):
    pair = both(case)
    prices = pair.everything.prices * (1 + 0.1 * pair.everything.firm_ids)
    agree(pair.ours.shares(prices), pair.theirs.compute_shares(prices.loc[pair.table.index]), pair.table)


@pytest.mark.parametrize("case", QUASILINEAR)
def test_consumer_surplus(case):
    pair = both(case)
    prices = pair.everything.prices * (1 + 0.1 * pair.everything.firm_ids)
    before, after = (pair.theirs.compute_consumer_surpluses(p) for p in (None, prices.loc[pair.table.index]))
    agree(by_market(pair.ours.consumer_surplus(), pair), before)
    agree(by_market(pair.ours.consumer_surplus(prices), pair), after)
    agree(by_market(pair.ours.surplus_change(prices), pair), after - before)


def test_a_merger_of_nevos_cereal_makers():
    table = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION).iloc[: 24 * 20]
    agents = pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION).iloc[: 20 * 20]
    fixed = {"sigma[Intercept]": 0.56, "sigma[prices]": 3.3, "pi[income]": 2.3, "pi[prices:income]": 3.0}
    model = md.Model(
        md.Data(table, agents=agents),
        linear="0 + prices",
        absorb="product_ids",
        random="1 + prices",
        interactions="income + prices:income",
        fixed=fixed,
    )
    ours = md.fit(model, md.MPEC(steps=1))
    formulas = pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation("1 + prices")
    theirs = pyblp.Problem(formulas, table, pyblp.Formulation("0 + income"), agents).solve(
        np.diag([0.56, 3.3]), [[2.3], [3.0]], method="1s", optimization=pyblp.Optimization("return")
    )
    owners = table.firm_ids.replace(2, 1)
    agree(ours.merger(owners).prices, theirs.compute_prices(firm_ids=owners, iteration=EXACT))


def test_bootstrap_draws_give_what_pyblp_gives_at_them():
    table, agents = markets.products(markets=MARKETS, sigma=0.8, xi=0.05), markets.agents(markets=MARKETS, nodes=1)
    result = md.fit(markets.model(table, agents, random="0 + x"), md.MPEC(steps=1))
    seen = []
    result.bootstrap(lambda r: seen.append((r.params, r.costs())) or 0.0, draws=2, jobs=1)
    for params, costs in seen[1:]:
        assert params["sigma[x]"] != result.params["sigma[x]"]
        theirs = solve_in_pyblp(table, agents, params.iloc[:3], X2="0 + x", sigma=params["sigma[x]"])
        agree(costs, theirs.compute_costs())
