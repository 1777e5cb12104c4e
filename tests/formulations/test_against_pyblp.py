"""GMM estimates, standard errors and elasticities, against PyBLP's on the same data."""

import markets
import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import mpecdemand as md

pyblp.options.verbose = False
EXCLUDED = ["z0", "z1", "z2", "z0**2", "z1**2", "x**2", "z0*x", "rivals", "z1*x", "z2*x", "z0*z1", "x**3"]
TIGHT = {"optimization": pyblp.Optimization("bfgs", {"gtol": 1e-6}), "check_optimality": "gradient"}


@pytest.fixture(scope="module")
def table():
    table = markets.products(seed=4, markets=25, most=8, sigma=1.5, xi=0.1).sort_values("market_ids")
    table = table.assign(**{f"demand_instruments{k}": table.eval(term) for k, term in enumerate(EXCLUDED)})
    return table.assign(clustering_ids=table.market_ids, season=table.market_ids % 3).reset_index(drop=True)


@pytest.fixture(scope="module")
def agents():
    return markets.agents(markets=25, each=12, nodes=2)


def with_nested_shares(table, rho=0.4):
    odds = np.exp((-1 + table.x - 1.5 * table.prices + table.xi) / (1 - rho))
    in_nest = odds.groupby([table.market_ids, table.nest]).transform("sum")
    odds = odds / in_nest**rho
    return table.assign(shares=odds / (1 + odds.groupby(table.market_ids).transform("sum")))


@pytest.mark.parametrize(("steps", "clustered"), [(1, False), (1, True), (2, False), (2, True)])
@pytest.mark.parametrize(
    ("absorb", "nested"),
    [(None, False), ("product_ids", False), ("product_ids + season", False), ("product_ids", True)],
)
def test_logits_match(table, steps, clustered, absorb, nested):
    table = with_nested_shares(table)
    model = md.Model(
        md.Data(table),
        linear="1 + x + prices",
        absorb=absorb,
        nests="nest" if nested else None,
        clusters="clustering_ids" if clustered else None,
    )
    ours = md.fit(model, md.MPEC(steps=steps))
    options = {"tol": 1e-14} if absorb and "+" in absorb else None
    formulation = pyblp.Formulation("1 + x + prices", absorb=absorb and "C(" + absorb.replace(" + ", ") + C(") + ")",
                                    absorb_options=options)  # fmt: skip
    kind = "clustered" if clustered else "robust"
    theirs = pyblp.Problem(formulation, table.assign(nesting_ids=table.nest) if nested else table).solve(
        rho=ours.params["rho"] + 0.01 if nested else None, method=f"{steps}s", W_type=kind, se_type=kind, **TIGHT
    )
    assert ours.converged
    assert ours.objective == pytest.approx(theirs.objective.item(), rel=1e-6)
    assert_allclose(ours.params, np.append(theirs.beta, theirs.rho if nested else []), rtol=1e-6)
    assert_allclose(ours.std_errors, np.append(theirs.beta_se, theirs.rho_se if nested else []), rtol=1e-6)
    if steps == 2:
        assert ours.j_test.statistic == pytest.approx(theirs.run_hansen_test(), rel=1e-6)


def pyblp_parameters(values, random, interactions):
    """Arrange our parameters as PyBLP's sigma and pi, with a last demographic that is constant."""
    sigma = [[values.get(f"sigma[{a}]" if a == b else f"sigma[{a},{b}]", 0) for b in random] for a in random]
    pi = [[values.get(f"pi[{a}:income]", 0), values.get(f"mu[{a}]", 0)] for a in random]
    return np.array(sigma, float), np.array(pi, float) if interactions else None


RANDOM = {
    "independent": {"random": "0 + x + prices"},
    "correlated": {"random": "0 + x + prices", "correlated": True},
    "demographics": {"random": "0 + x", "interactions": "x:income", "absorb": "product_ids"},
    "nested": {"random": "0 + x", "nests": "nest", "bounds": {"rho": (-2, 0.99)}},
    "lognormal": {
        "linear": "1 + x",
        "random": "0 + x + prices",
        "lognormal": "prices",
        "interactions": "prices:income",
    },
}


@pytest.mark.parametrize(
    ("kind", "formulation", "steps"),
    [
        ("independent", md.MPEC, 2),
        ("correlated", md.MPEC, 1),
        ("demographics", md.NestedFixedPoint, 2),
        ("nested", md.MPEC, 1),
        ("lognormal", md.NestedFixedPoint, 1),
    ],
)
def test_random_coefficients_match(table, agents, kind, formulation, steps):
    arguments = {"linear": "1 + x + prices"} | RANDOM[kind]
    model = md.Model(md.Data(table, agents=agents), **arguments)
    ours, first_step = md.fit(model, formulation(steps=steps)), md.fit(model, formulation(steps=1))

    random, interactions = arguments["random"].split(" + ")[1:], arguments.get("interactions")
    lognormal, nested = kind == "lognormal", kind == "nested"
    problem = pyblp.Problem(
        [
            pyblp.Formulation(arguments["linear"], absorb=arguments.get("absorb") and "C(product_ids)"),
            pyblp.Formulation("0 + x + I(-prices)" if lognormal else arguments["random"]),
        ],
        table.assign(nesting_ids=table.nest) if nested else table,
        interactions and pyblp.Formulation("0 + income + one"),
        agents.assign(one=1.0),
        rc_types=["linear", "log"] if lognormal else None,
    )
    start = first_step.params * 1.001
    theirs = problem.solve(
        *pyblp_parameters(start, random, interactions), start.get("rho"), method=f"{steps}s", **TIGHT
    )

    assert ours.converged
    assert ours.objective == pytest.approx(theirs.objective.item(), rel=1e-6)
    for values, suffix in (ours.params, ""), (ours.std_errors, "_se"):
        sigma, pi = pyblp_parameters(values, random, interactions)
        assert_allclose(values[: len(theirs.beta)], getattr(theirs, f"beta{suffix}").ravel(), rtol=1e-5)
        assert_allclose(sigma, np.nan_to_num(getattr(theirs, f"sigma{suffix}")), rtol=1e-5, atol=1e-8)
        if interactions:
            assert_allclose(pi, np.nan_to_num(getattr(theirs, f"pi{suffix}")), rtol=1e-5, atol=1e-8)
        if nested:
            assert values["rho"] == pytest.approx(getattr(theirs, f"rho{suffix}").item(), rel=1e-5)
    assert_allclose(ours.products.xi, theirs.xi.ravel(), atol=1e-6)
    assert_allclose(ours.elasticities(3), theirs.compute_elasticities(market_id=3), rtol=1e-5)


def test_cereal_reaches_the_known_optimum_from_the_default_start():
    model = md.Model(
        md.Data(pyblp.data.NEVO_PRODUCTS_LOCATION, agents=pyblp.data.NEVO_AGENTS_LOCATION),
        linear="0 + prices",
        absorb="product_ids",
        random="1 + prices + sugar + mushy",
        interactions="income + age + prices:(income + income_squared + child) + (sugar + mushy):(income + age)",
    )
    result = md.fit(model, md.MPEC(steps=1))
    assert result.converged
    # The figures of PyBLP's tutorial.
    assert result.objective == pytest.approx(4.561514, rel=1e-6)
    assert result.params["prices"] == pytest.approx(-62.730, rel=1e-4)
    assert result.std_errors["prices"] == pytest.approx(14.803, rel=1e-4)


def test_dropping_zeros_matches_pyblp_on_the_positive_rows():
    table = markets.products(consumers=40).sort_values("market_ids")
    result = md.fit(markets.model(table, instruments="z0 + z1"), md.MPEC(zeros="drop"))
    positive = table[table.quantity > 0].rename(columns={"z0": "demand_instruments0", "z1": "demand_instruments1"})
    theirs = pyblp.Problem(pyblp.Formulation("1 + x + prices"), positive.assign(shares=positive.quantity / 40)).solve()
    assert len(positive) < len(table)
    assert_allclose(result.params, theirs.beta.ravel(), rtol=1e-8)
    pd.testing.assert_series_equal(result.products.delta.isna(), table.quantity == 0, check_names=False)
