"""EZ-MPEC on large tables: which ranges are sought, and the ways of solving that must not change an answer."""

import markets
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpecdemand as md
from mpecdemand.formulations.ezmpec import effects, newton, ranges, stages
from mpecdemand.formulations.ezmpec.interior import INTERIOR
from mpecdemand.formulations.ezmpec.newton import NEWTON


def sales_model(consumers=1_000, seed=0, **arguments):
    return markets.model(markets.products(seed, markets=20, consumers=consumers), **arguments)


def count_as_large(monkeypatch):
    for module in effects, newton, stages:
        monkeypatch.setattr(module, "MANY_ROWS", 0)


def iterations(result):
    return [solve.iterations for solve in result.solves if not solve.is_accelerator]


@pytest.mark.parametrize(
    "arguments",
    [{}, {"nests": "nest", "absorb": "product_ids"}, {"random": "0 + x", "integration": md.Quadrature(3)}],
    ids=["logit", "nests", "random"],
)
def test_inclusive_values_give_the_same_estimate_range_and_test(arguments):
    model = sales_model(20_000, **arguments)
    ours, atoms = (md.fit(model, md.EZMPEC(ranges="x", inclusive_values=form), jobs=1) for form in (True, False))
    assert ours.converged
    assert ours.solves[1].variables > atoms.solves[1].variables
    assert_allclose(ours.tidy(), atoms.tidy(), atol=1e-4)
    assert ours.test({"x": 1.3}).statistic == pytest.approx(atoms.test({"x": 1.3}).statistic, rel=1e-4)


@pytest.mark.parametrize("form", [True, False])
@pytest.mark.parametrize(
    "arguments",
    [{"instruments": "z0"}, {}, {"absorb": "product_ids + nest:firm_ids"}],
    ids=["exact", "over", "effects"],
)
def test_the_logits_starts_are_the_solvers_own_answers(monkeypatch, arguments, form):
    model, formulation = sales_model(**arguments), md.EZMPEC(ranges="prices", inclusive_values=form)
    plain = md.fit(model, formulation, jobs=1)
    count_as_large(monkeypatch)
    started = md.fit(model, formulation, jobs=1)
    assert started.converged
    assert {NEWTON, INTERIOR} <= {solve.program for solve in started.solves}
    assert max(iterations(started)) <= 3 < min(iterations(plain))
    assert_allclose(started.params, plain.params, atol=1e-6)
    # The search is local, and with effects the two stop at neighbouring vertices.
    for side, end in zip((-1, 1), ("lower", "upper"), strict=True):
        value = started.ranges().loc["prices", end]
        assert side * (value - plain.ranges().loc["prices", end]) > -1e-4
        beyond = md.Ipopt().solve(formulation.build(model.holding({"prices": value + side * 0.01})))
        assert beyond.objective > 1e-6


def test_no_specialised_method_runs_without_accelerate(monkeypatch):
    count_as_large(monkeypatch)
    result = md.fit(sales_model(instruments="z0"), md.EZMPEC(ranges="prices"), accelerate=False, jobs=1)
    assert not any(solve.is_accelerator for solve in result.solves)


@pytest.mark.parametrize("quantities", [(0, 1), (0, 200)], ids=["zero", "no outside buyer"])
def test_the_starts_allow_for_empty_and_full_markets(monkeypatch, quantities):
    table = markets.products(markets=40, most=1, consumers=200)
    table.loc[table.index[:2], "quantity"] = quantities
    plain = md.fit(markets.model(table, instruments="z0 + z1"), md.EZMPEC(), jobs=1)
    count_as_large(monkeypatch)
    assert_allclose(md.fit(plain.model, md.EZMPEC(), jobs=1).tidy(), plain.tidy(), atol=1e-3)


@pytest.mark.parametrize("arguments", [{"absorb": "product_ids"}, {"nests": "nest"}], ids=["effects", "nests"])
def test_two_stages_reach_the_same_positive_objective(monkeypatch, arguments):
    # The dummy of a market with one product has a range even where Q is positive.
    table = markets.products(markets=20, consumers=10**6)
    table = table[(table.market_ids > 0) | ~table.market_ids.duplicated()]
    model = markets.model(table, linear="x + prices + I(1 * (market_ids == 0))", **arguments)
    plain = md.fit(model, md.EZMPEC(), jobs=1)
    count_as_large(monkeypatch)
    ours = md.fit(model, md.EZMPEC(), jobs=1)
    assert ours.converged
    assert ours.objective == pytest.approx(plain.objective, rel=1e-5)
    assert plain.objective > 0.01
    assert np.diff(ours.ranges()).max() > 0.01
    assert_allclose(ours.tidy(), plain.tidy(), atol=1e-4)
    assert len(ours.solution.iterations()) == ours.solves[0].iterations + 1
    assert sum(iterations(ours)) < sum(iterations(plain))


def test_linked_effects_have_exact_derivatives_and_print_as_dummies(monkeypatch):
    model = sales_model(absorb="product_ids")
    plain = md.EZMPEC().programs(model)[0]
    count_as_large(monkeypatch)
    linked = md.EZMPEC().programs(model)[0]
    assert linked.sizes()["hessian_nonzeros"] > plain.sizes()["hessian_nonzeros"]
    assert "D effects" in str(linked)
    assert_allclose(md.Ipopt().solve(linked)["beta"], md.Ipopt().solve(plain)["beta"], atol=1e-8)


def test_the_default_leaves_out_nuisance_coefficients_when_they_are_many():
    few, many = sales_model(nests="nest"), sales_model(linear="x + prices + C(market_ids)", nests="nest")
    assert ranges.sought_names(few, None) == list(few.parameters.names)
    assert ranges.sought_names(many, None) == ["prices", "rho"]
    assert ranges.sought_names(many, True) == list(many.parameters.names)
    assert ranges.sought_names(markets.model(markets.products(markets=2_000)), None) == ["prices"]


def test_a_loading_brings_the_sigma_of_its_node():
    model = sales_model(random="0 + x + prices", correlated=True)
    loading = next(name for name in model.theta.names if "x" in name and "prices" in name)
    assert ranges.sought_names(model, [loading]) == ["sigma[x]", loading]


def test_ends_that_were_not_sought_are_not_failures(tmp_path):
    model = sales_model(fixed={"Intercept": -1.0})
    result, every = (md.fit(model, md.EZMPEC(ranges=choice), jobs=1) for choice in (["prices"], True))
    assert result.ends().found.tolist() == ["at a bound"] * 2 + ["not sought"] * 2 + ["attained"] * 2
    assert np.isnan(result.ranges().loc["x"]).all()
    assert_allclose(result.ranges().loc["prices"], every.ranges().loc["prices"])
    assert result.elasticity_summary() == pytest.approx(every.elasticity_summary())
    summary = " ".join(str(result).split())
    assert "No range was sought for x" in summary
    assert "ranges=['prices', 'x']" in summary
    assert "fail" not in summary
    result.save(tmp_path / "result")
    assert str(md.load(tmp_path / "result")) == str(result)


def test_bad_arguments_are_refused():
    for arguments in {"ranges": 3}, {"ranges": [1]}, {"ranges": np.ones(2)}, {"inclusive_values": "yes"}:
        with pytest.raises(md.InputError, match=next(iter(arguments))):
            md.EZMPEC(**arguments)
    with pytest.raises(md.InputError, match="prices"):
        md.fit(sales_model(), md.EZMPEC(ranges=["price"]))
