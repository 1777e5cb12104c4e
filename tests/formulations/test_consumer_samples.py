"""Samples and agents that would give a wrong estimate with a small standard error, if nothing were said."""

import re

import consumers
import numpy as np
import pandas as pd
import pytest

import mpecdemand as md
from mpecdemand.formulations.common import accuracy
from mpecdemand.model import refinement

TABLES = PRODUCTS, AGENTS, PEOPLE = consumers.simulate(1, 6, 5_000, rates=0.3)
FEW_NON_BUYERS = PEOPLE[(PEOPLE.choice >= 0) | (PEOPLE.index % 3 == 0)]
FEW_POOR = PEOPLE[(PEOPLE.income >= 0) | (PEOPLE.index % 3 == 0)]
OF_BUYERS = md.MicroGMM(moments=[md.MicroMoment("x:income", buyers=True)])


def with_nodes(each):
    agents = AGENTS.loc[AGENTS.index.repeat(each)].reset_index(drop=True)
    return agents.assign(weights=agents.weights / each, nodes0=np.random.default_rng(0).normal(size=len(agents)))


def notes(formulation, people, agents=AGENTS):
    return " ".join(md.fit(consumers.model(PRODUCTS, agents, people), formulation).notes)


def with_quadrature(error=0.0):
    nodes, weights = consumers.hermite(23)
    agents = AGENTS.merge(pd.DataFrame({"nodes0": nodes, "share": weights / weights.sum()}), how="cross")
    noise = error * np.random.default_rng(0).normal(size=len(agents))
    return agents.assign(weights=agents.weights * agents.share, nodes0=agents.nodes0 + noise)


def step_and_move(formulation, agents):
    rough, fine = (
        md.fit(consumers.model(PRODUCTS, table, PEOPLE, integration=None), formulation(steps=1))
        for table in (agents, with_quadrature())
    )
    (note,) = [note for note in rough.notes if "Remove the agents' node columns" in note]
    name, step = re.search(r"step moves (\S+) by (\S+),", note).groups()
    return float(step), (fine.params - rough.params)[name], rough.std_errors[name]


def test_too_few_of_the_agents_own_nodes_are_flagged():
    step, move, error = step_and_move(md.CLEER, with_nodes(40))
    assert min(step, move) > error


@pytest.mark.parametrize("formulation", [md.CLEER, md.ShareConstrained])
def test_the_check_predicts_the_move_from_slightly_wrong_nodes(formulation, monkeypatch):
    monkeypatch.setattr(accuracy, "TOLERABLE_MOVE", 0)
    step, move, _ = step_and_move(formulation, with_quadrature(error=0.003))
    assert step == pytest.approx(move, rel=0.1)


def test_accurate_nodes_pass_and_unchecked_ones_are_declared(monkeypatch):
    model = consumers.model(PRODUCTS, with_quadrature(), PEOPLE, integration=None)
    checked = md.fit(model, md.CLEER())
    assert not checked.notes
    assert "(market shares)" in dict(checked.details)["Integration check"]
    monkeypatch.setattr(refinement, "MOST_OWN_NODES", 40)
    assert "not made for the market shares" in dict(md.fit(model, md.CLEER()).details)["Integration check"]


def test_choices_without_demographics_say_nothing_of_sigma():
    sampled, unsampled = (
        md.fit(consumers.model(PRODUCTS, with_nodes(40), people, interactions=None), md.CLEER(steps=1))
        for people in (PEOPLE, None)
    )
    assert sampled.converged
    pd.testing.assert_frame_equal(sampled.tidy(), unsampled.tidy())


@pytest.mark.parametrize("formulation", [md.CLEER(), md.MixedLogit(), md.MicroGMM()])
@pytest.mark.parametrize("term", ["I(income - income.mean())", "I(income / income.max())", "I(income / income.std())"])
def test_a_demographic_that_reads_other_rows_is_refused(formulation, term):
    with pytest.raises(md.InputError, match=r"depend on other rows.*center\(\)"):
        md.fit(consumers.model(*TABLES, interactions=f"x:{term}"), formulation)


def test_a_group_that_reads_other_rows_is_refused():
    moments = [md.MicroMoment("x", group="I(income > income.median())")]
    with pytest.raises(md.InputError, match="depend on other rows"):
        md.fit(consumers.model(*TABLES), md.MicroGMM(moments=moments))


def test_consumers_are_centred_as_the_agents_are():
    shifted = [table.assign(income=table.income + 3) for table in (AGENTS, PEOPLE[PEOPLE.choice >= 0])]
    centred = md.fit(consumers.model(PRODUCTS, *shifted, interactions="x:center(income)"), md.MDLE())
    plain = md.fit(consumers.model(PRODUCTS, AGENTS, PEOPLE[PEOPLE.choice >= 0]), md.MDLE())
    assert centred.params.to_numpy() == pytest.approx(plain.params.to_numpy(), abs=1e-6)


@pytest.mark.parametrize("formulation", [md.MixedLogit(), md.MicroGMM(), md.MicroGMM(conditional=True)])
def test_too_few_non_buyers_are_flagged_where_that_biases(formulation):
    assert f"{np.mean(FEW_NON_BUYERS.choice >= 0):.1%} of the sampled consumers" in notes(formulation, FEW_NON_BUYERS)
    assert "sampled consumers" not in notes(formulation, PEOPLE)


def test_moments_of_buyers_need_no_non_buyers():
    assert "sampled consumers" not in notes(OF_BUYERS, FEW_NON_BUYERS)


@pytest.mark.parametrize(
    ("formulation", "remedy"),
    [(md.CLEER(), "`sampling`"), (md.MDLE(), "`sampling`"), (md.MicroGMM(), "conditional=True")],
)
def test_selection_on_demographics_is_flagged_where_that_biases(formulation, remedy):
    assert re.search(rf"'income' averages {FEW_POOR.income.mean():.4g} .*{remedy}", notes(formulation, FEW_POOR))
    assert "'income'" not in notes(formulation, PEOPLE)


def test_selection_that_is_allowed_for_is_not_flagged():
    agents = AGENTS.assign(rate=np.where(AGENTS.income < 0, 0.1, 0.3))
    for formulation in (md.CLEER(sampling="rate"), md.ShareConstrained(), md.MicroGMM(conditional=True)):
        assert "'income'" not in notes(formulation, FEW_POOR, agents)


def test_micro_moments_in_other_units_are_flagged():
    assert "same units" in notes(OF_BUYERS, PEOPLE.assign(income=PEOPLE.income / 10))


def test_micro_moments_refuse_more_buyers_than_sales():
    model = consumers.model(PRODUCTS.assign(quantity=PRODUCTS.quantity.mask(PRODUCTS.index == 4, 1)), AGENTS, PEOPLE)
    with pytest.raises(md.InputError, match=r"than there are sales in row 4 .*exact_shares=True"):
        md.fit(model, md.MicroGMM())
    md.MicroGMM(exact_shares=True).build(model)


def test_a_group_that_never_buys_has_no_finite_estimate():
    people = PEOPLE[(PEOPLE.income < 1) | (PEOPLE.choice < 0)]
    model = consumers.model(PRODUCTS, AGENTS, people, interactions="x:income + I(1 * (income > 1))")
    result = md.fit(model, md.MixedLogit())
    assert not result.converged
    assert "income > 1" in result.failures[0]
