"""Two-way clusters, and the pairing of the agents' nodes with random terms."""

import markets
import micro_markets
import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import mpecdemand as md

TABLE = markets.products(markets=60, most=40, consumers=10**7)
BOTH = ["market_ids", "product_ids"]


def test_two_way_clusters_count_each_pair_of_related_rows_once(tmp_path):
    table = TABLE.assign(season=TABLE.market_ids // 2)
    result = md.fit(markets.model(table, instruments="z0 + z1", clusters=["season", "product_ids"]))
    X, Z = (np.column_stack([np.ones(len(table)), table[names]]) for names in (["x", "prices"], ["x", "z0", "z1"]))
    related = np.equal.outer(*[table.season.to_numpy()] * 2) | np.equal.outer(*[table.product_ids.to_numpy()] * 2)

    def gmm(W):
        estimator = np.linalg.solve(X.T @ Z @ W @ Z.T @ X, X.T @ Z @ W)
        beta = estimator @ Z.T @ result.products.delta
        return estimator, beta, Z * (result.products.delta.to_numpy() - X @ beta)[:, None]

    centred = (first := gmm(np.linalg.inv(Z.T @ Z))[2]) - first.mean(axis=0)
    estimator, beta, moments = gmm(np.linalg.inv(centred.T @ related @ centred))
    assert_allclose(result.params, beta, rtol=1e-8)
    assert_allclose(result.covariance, estimator @ moments.T @ related @ moments @ estimator.T, rtol=1e-7)
    result.save(tmp_path / "two.mpec")
    assert str(md.load(tmp_path / "two.mpec").model.clusters) == "clustered by season and by product_ids"


@pytest.mark.parametrize("formulation", [md.MPEC, md.CLEER, md.MicroGMM])
def test_clusters_within_clusters_add_nothing(formulation):
    products, *people = micro_markets.tables(count=24, each=3)
    tables = products.assign(pair=products.market_ids * 2 + products.nest), *people
    one, two = (
        md.fit(micro_markets.model(*tables, clusters=clusters, interactions="x:income"), formulation())
        for clusters in ("market_ids", ["pair", "market_ids"])
    )
    pd.testing.assert_frame_equal(one.tidy(), two.tidy(), rtol=1e-6)


@pytest.mark.parametrize("formulation", [md.Bounds(), md.ProfiledBounds(), md.UnknownMarketSize()], ids=repr)
def test_methods_that_need_independent_groups_refuse_two_way_clusters(formulation):
    with pytest.raises(md.InputError, match="two-way clusters"):
        md.fit(markets.model(TABLE, instruments="z0", clusters=BOTH), formulation)


def test_a_negative_two_way_variance_gives_no_standard_error():
    grid = pd.DataFrame(np.indices((4, 4)).reshape(2, -1).T, columns=BOTH)
    # The shocks of a chessboard cancel in every row and column.
    odds = np.exp(0.1 * (-1) ** grid.sum(axis=1))
    table = grid.assign(shares=odds / (1 + odds.groupby(grid.market_ids).transform("sum")))
    result = md.fit(md.Model(md.Data(table), linear="1", clusters=BOTH))
    assert result.std_errors.isna().all()
    assert "only 4 clusters" in result.notes[0]
    assert "not positive semidefinite" in result.notes[1]


@pytest.mark.parametrize("clusters", [[*BOTH, "nest"], ["nest", "nest"], [BOTH], {"nest": 1}])
def test_other_lists_of_clusters_are_refused(clusters):
    with pytest.raises(md.InputError, match="two different ones"):
        markets.model(TABLE, clusters=clusters)


SMALL, AGENTS = markets.products(sigma=1.0, xi=0.1), markets.agents(each=20, nodes=2)


def test_chosen_nodes_give_pyblps_estimates_for_a_term_after_a_zero_sigma(tmp_path):
    products = SMALL.assign(**{f"demand_instruments{k}": SMALL[z] for k, z in enumerate(["z0", "z1", "z2", "rivals"])})
    formulas = pyblp.Formulation("1 + x + prices"), pyblp.Formulation("0 + z0 + x")
    problem = pyblp.Problem(formulas, products.sort_values("market_ids"), agent_data=AGENTS)
    theirs = problem.solve(np.diag([0, 1.0]), method="1s", optimization=pyblp.Optimization("bfgs", {"gtol": 1e-9}))

    def ours(**nodes):
        model = markets.model(products, AGENTS, random="0 + x", instruments=None, **nodes)
        return md.fit(model, md.MPEC(steps=1), start={"sigma[x]": 1})

    chosen, default = ours(nodes={"x": "nodes1"}), ours()
    assert_allclose(chosen.params, [*theirs.beta.ravel(), theirs.sigma[1, 1]], rtol=1e-5)
    assert default.params["sigma[x]"] != pytest.approx(theirs.sigma[1, 1], rel=1e-3)
    assert "pairs nodes0 with x, and leaves nodes1 unused" in " ".join(default.notes)
    assert "unused" not in " ".join(chosen.notes)
    chosen.save(tmp_path / "chosen.mpec")
    assert md.load(tmp_path / "chosen.mpec").model.node_columns == {"x": "nodes1"}


@pytest.mark.parametrize("formulation", [md.MicroGMM(), md.CLEER()], ids=["MicroGMM", "CLEER"])
def test_node_columns_may_have_any_name(formulation):
    products, agents, consumers = micro_markets.tables(count=8)
    nodes = np.random.default_rng(0).normal(size=len(agents))
    usual, named = (
        md.fit(micro_markets.model(products, agents.assign(**{column: nodes}), consumers, nodes=choice), formulation)
        for column, choice in (("nodes0", None), ("nu", {"x": "nu"}))
    )
    pd.testing.assert_frame_equal(usual.tidy(), named.tidy())
    assert usual.details == named.details


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ({"x": "nodes0"}, "no column for Intercept"),
        ({"1": "nodes0", "y": "nodes1"}, "'y', which is not in `random`"),
        ({"1": "nodes0", "x": "nodes0"}, "perfectly correlated"),
        ({"1": "nodes0", "x": "nodes7"}, "nodes7"),
        (["nodes0", "nodes1"], "must map"),
    ],
)
def test_bad_pairings_are_refused(nodes, message):
    with pytest.raises(md.InputError, match=message):
        markets.model(SMALL, AGENTS, random="1 + x", nodes=nodes)


def test_negative_weights_and_an_unused_rule_are_noted():
    rule = pd.DataFrame({"nodes0": [-1.0, 0, 0, 1], "weights": [0.5, 0.1, -0.1, 0.5]})
    agents = pd.DataFrame({"market_ids": range(30)}).merge(rule, how="cross")
    notes = " ".join(md.fit(markets.model(SMALL, agents, random="0 + x", integration=md.Sobol(64))).notes)
    assert "25.0% of the integration weights are negative" in notes
    assert "integration=Sobol(n=64, seed=0) is not used" in notes


def test_the_small_sample_j_test_keeps_its_size_with_many_moments_on_few_clusters():
    def fit(seed):
        table = markets.products(seed, markets=30)
        noise = np.random.default_rng([seed, 1]).normal(size=(15, len(table)))
        table = table.assign(**{f"demand_instruments{k}": z for k, z in enumerate([table.z0, *noise])})
        return md.fit(markets.model(table, instruments=None, clusters="market_ids"))

    results = [fit(seed) for seed in range(60)]
    assert np.mean([result.j_test.p_value < 0.05 for result in results]) > 0.3
    assert 0.35 < np.mean([result.j_test.small_sample_p_value for result in results]) < 0.65
    assert np.mean([result.j_test.small_sample_p_value < 0.05 for result in results]) <= 0.1
    assert "18 moments by their covariance in only 30 clusters" in " ".join(results[0].notes)
