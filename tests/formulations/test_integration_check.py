"""The check of the integration rule, against fitting again with the finer rule."""

import re

import markets
import micro_markets
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mpecdemand as md
from mpecdemand.formulations.common import accuracy
from mpecdemand.model.refinement import Kronecker

NODES, WEIGHTS = markets.normal_nodes(41)
TABLE = markets.products(markets=60, most=4, xi=0.03)
TABLE = markets.with_shares(TABLE, np.outer(TABLE.x, NODES), WEIGHTS)
TABLE = TABLE.assign(quantity=(TABLE.shares * 10**9).round(), size=10**9)
CUBES = {"continuous": "x + z0 + rivals", "r_max": 2}


def model(nodes, agents=None):
    return markets.model(TABLE, agents, random="0 + x", integration=nodes and md.Quadrature(nodes))


def warned_step(result):
    (note,) = [note for note in result.notes if note.startswith("Integration error matters")]
    name, step = re.search(r"step moves (\S+) by (\S+),", note).groups()
    return name, float(step)


@pytest.mark.parametrize("formulation", [md.MPEC(steps=1), md.NestedFixedPoint(steps=1), md.EZMPEC(ranges=False)])
def test_the_step_predicts_the_move_to_the_finer_rule(formulation, monkeypatch):
    monkeypatch.setattr(accuracy, "TOLERABLE_MOVE", 0)
    rough, fine = (md.fit(model(nodes), formulation) for nodes in (9, 17))
    name, step = warned_step(rough)
    assert step == pytest.approx((fine.params - rough.params)[name], rel=0.15)


@pytest.mark.parametrize(
    "formulation",
    [
        md.MPEC(),
        md.EZMPEC(ranges=False),
        md.Bounds(bootstrap=10, **CUBES),
        md.ProfiledBounds(parameters=["prices"], draws=20, **CUBES),
        md.UnknownMarketSize(radius=0.001, parameters=["prices"], pairs=0, resolution=2),
    ],
    ids=lambda f: type(f).__name__,
)
def test_every_estimator_flags_a_coarse_rule_and_passes_a_fine_one(formulation):
    rough, fine = (md.fit(model(nodes), formulation, jobs=1) for nodes in (2, 25))
    assert "Quadrature(nodes_per_dimension=10)" in " ".join(rough.notes)
    assert "Integration error" not in " ".join(fine.notes)
    assert "(market shares)" in dict(fine.details)["Integration check"]


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("own_nodes", [False, True])
def test_micro_moments_are_checked_too(conditional, own_nodes, monkeypatch):
    monkeypatch.setattr(accuracy, "TOLERABLE_MOVE", 0)
    products, agents, consumers = micro_markets.tables(count=12, each=4, sampled=3000, population=10**6, xi=0.03)
    nodes, weights = markets.normal_nodes(2)
    crossed = agents.merge(pd.DataFrame({"nodes0": nodes, "part": weights}), how="cross").eval(
        "weights = weights * part"
    )
    formulation = md.MicroGMM(conditional=conditional)
    rough, fine = (
        md.fit(micro_markets.model(products, people, consumers, integration=md.Quadrature(count)), formulation)
        for people, count in ((crossed if own_nodes else agents, 2), (agents, 10))
    )
    name, step = warned_step(rough)
    assert step == pytest.approx((fine.params - rough.params)[name], rel=0.35)


def with_nodes(nodes):
    return pd.DataFrame({"market_ids": np.repeat(range(60), nodes.shape[1]), "nodes0": nodes.ravel()})


def test_a_few_random_nodes_are_flagged_and_the_remedy_works():
    rough = md.fit(model(None, with_nodes(np.random.default_rng(0).normal(size=(60, 15)))))
    assert "Quadrature(nodes_per_dimension=23)" in rough.notes[0]
    assert "Remove the agents' node columns" in rough.notes[0]
    remedied = md.fit(model(23))
    assert not remedied.notes
    assert remedied.params["sigma[x]"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("each", "flagged"), [(4, True), (400, False)])
def test_agents_with_demographics_keep_them_and_get_more_nodes(each, flagged):
    agents = markets.agents(markets=60, each=each, nodes=1)
    strata = stats.norm.ppf((np.random.default_rng(0).permutation(each) + 0.5) / each)
    agents = agents.assign(nodes0=np.tile(strata, 60), weights=1 / each)
    result = md.fit(markets.model(TABLE, agents, random="0 + x", interactions="age"))
    assert ("quasi-random draws" in " ".join(result.notes)) == flagged


def test_nodes_of_another_distribution_are_not_compared_with_normal_ones():
    result = md.fit(model(None, with_nodes(np.random.default_rng(0).uniform(-1, 1, (60, 15)))))
    assert "not standard normal" in dict(result.details)["Integration check"]
    assert "Integration error" not in " ".join(result.notes)


@pytest.mark.parametrize("dimensions", [1, 4, 9])
def test_the_checks_own_draws_are_standard_normal(dimensions):
    nodes, weights = Kronecker(20_000).nodes(dimensions)
    assert weights @ nodes == pytest.approx(0, abs=0.005)
    assert nodes.T * weights @ nodes == pytest.approx(np.eye(dimensions), abs=0.02)
