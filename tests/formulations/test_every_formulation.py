"""Every formulation: right derivatives, a printed program, known parameters recovered, one answer by every route."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import markets
import micro_markets
import numpy as np
import pandas as pd
import pytest
from programs import IPOPT_ROUTES

import mpecdemand as md


def sales(count, most, xi, nodes, seed=0):
    table = markets.products(seed, markets=count, most=most, sigma=1, xi=xi, consumers=10**7 if xi < 0.1 else 10**5)
    return markets.model(table, random="0 + x", integration=md.Quadrature(nodes))


def consumers(nodes, **sizes):
    return micro_markets.model(*micro_markets.tables(**sizes), integration=md.Quadrature(nodes))


@dataclass(frozen=True)
class Data:
    """A small model for the routes, and a large one whose estimates must lie within `tolerance` of `truth`.

    From `start`, every route descends to the same local optimum.
    """

    small: object
    large: object
    truth: dict
    tolerance: float
    start: dict | None = None


SALES = Data(
    cache(lambda: sales(12, 4, xi=0.3, nodes=3)),
    cache(lambda: sales(100, 4, xi=0.03, nodes=15)),
    markets.TRUTH | {"sigma[x]": 1.0},
    tolerance=0.05,
)
# Its inequalities need some 25 markets, and each market is inverted several times. Many samples this small
# have several local minima, and the routes then need not agree.
NARROW = Data(cache(lambda: sales(26, 2, xi=0.3, nodes=2, seed=2)), SALES.large, SALES.truth, SALES.tolerance)
CONSUMERS = Data(
    cache(lambda: consumers(3, count=5, each=3, sampled=300)),
    cache(lambda: consumers(5, count=25, each=6, sampled=40_000, population=10**6, xi=0.03)),
    micro_markets.TRUTH,
    tolerance=0.1,
    start={name: value for name, value in micro_markets.TRUTH.items() if name.startswith("pi")},
)
CUBES = {"continuous": "x + z0 + rivals", "r_max": 2}
CASES = {
    "MPEC": (md.MPEC(), SALES),
    "MPEC-textbook": (md.MPEC(shares="levels", variable="xi", moments="inline"), SALES),
    "NestedFixedPoint": (md.NestedFixedPoint(), SALES),
    "EZMPEC": (md.EZMPEC(ranges=False), SALES),
    "CountGMM": (md.CountGMM(), SALES),
    "Bounds": (md.Bounds(bootstrap=0, **CUBES), SALES),
    "Bounds-constrained": (md.Bounds(bootstrap=0, form="constrained", **CUBES), SALES),
    "ProfiledBounds": (md.ProfiledBounds(parameters=["prices"], draws=100, **CUBES), SALES),
    "UnknownMarketSize": (md.UnknownMarketSize(radius=0.01, parameters=["prices"], pairs=0, resolution=2), NARROW),
    "CLEER": (md.CLEER(), CONSUMERS),
    "CLEER-cheap": (md.CLEER(cheap=True), CONSUMERS),
    "MDLE": (md.MDLE(), CONSUMERS),
    "ShareConstrained": (md.ShareConstrained(), CONSUMERS),
    "MixedLogit": (md.MixedLogit(zeros="drop"), CONSUMERS),
    "ScoreGMM": (md.ScoreGMM(), CONSUMERS),
    "ScoreGMM-shares": (md.ScoreGMM(share_constraints=True), CONSUMERS),
    "ConformantGMM": (md.ConformantGMM(), CONSUMERS),
    "MicroGMM": (md.MicroGMM(), CONSUMERS),
}
every_formulation = pytest.mark.parametrize("name", CASES)


def program(name):
    formulation, data = CASES[name]
    return formulation.build(data.small().starting_at(data.start))


@cache
def reference(name):
    return md.Ipopt().solve(program(name))


def test_no_formulation_is_left_out():
    public = [getattr(md, name) for name in md.__all__]
    shipped = {kind for kind in public if isinstance(kind, type) and issubclass(kind, md.Formulation)}
    assert shipped - {md.Formulation} == {type(formulation) for formulation, _ in CASES.values()}


@every_formulation
def test_derivatives_match_differences(name):
    check = program(name).check_derivatives()
    assert check.passed, check


@every_formulation
def test_the_program_prints_in_full_and_draws(name):
    built = program(name)
    text, latex = str(built), built.to_latex()
    assert "..." not in text
    assert latex.count("{") == latex.count("}")
    assert latex.count(r"\left") == latex.count(r"\right")
    blocks = [block for block in built.constraint_blocks.values() if len(block.labels)]
    assert all(f"{block.name} ({len(block.labels):,})" in text for block in blocks)
    assert len(built.plot_sparsity().axes) == 1 + bool(blocks)


@every_formulation
@pytest.mark.parametrize("route", ["symbolic", "cyipopt", "pyomo"])
def test_routes_reach_one_objective(name, route):
    expected, solution = reference(name), IPOPT_ROUTES[route]().solve(program(name))
    assert expected.converged
    assert solution.converged
    # A program that started at its answer would agree whatever the routes did.
    assert min(expected.evidence.iterations, solution.evidence.iterations) >= 2
    # Two zeros would agree whatever the routes did.
    assert abs(expected.objective) > 1e-5
    assert solution.objective == pytest.approx(expected.objective, rel=1e-6)
    assert solution["theta"] == pytest.approx(expected["theta"], abs=1e-4)


@every_formulation
def test_known_parameters_are_recovered(name):
    formulation, data = CASES[name]
    result, truth = md.fit(data.large(), formulation, jobs=1), pd.Series(data.truth)
    assert result.converged
    assert any(solve.variables and not solve.is_accelerator for solve in result.solves)
    if isinstance(result, md.SetResult):
        lower, upper = result.conf_int().loc["prices"]
        assert truth["prices"] - 0.5 < lower < truth["prices"] < upper < truth["prices"] + 0.5
    else:
        assert result.params.to_dict() == pytest.approx(truth.to_dict(), abs=data.tolerance)
        if result.has_std_errors:
            assert ((result.params - truth).abs() < 4 * result.std_errors).all()


class Recording(md.Solver):
    """IPOPT, with a list of the programs that it was given."""

    def __init__(self):
        self.names = []

    def iterate(self, nlp):
        return md.Ipopt().iterate(nlp)

    def solve(self, program):
        self.names.append(program.name)
        return md.Ipopt().solve(program)


class Idle(md.Solver):
    def iterate(self, nlp):
        return md.Iterate(nlp.start, np.zeros(nlp.m), "did nothing", 0)


def small_fit(name, **options):
    formulation, data = CASES[name]
    if isinstance(formulation, md.ProfiledBounds):
        formulation = replace(formulation, draws=5, level=0.8, r_max=1)
    return md.fit(data.small(), formulation, start=data.start, jobs=1, **options)


@every_formulation
def test_every_symbol_is_explained_and_the_source_is_named(name):
    formulation, data = CASES[name]
    for built in formulation.programs(data.small()):
        title, mathematics, glossary, size = str(built).split("\n\n")
        explained = {line.split()[0] for line in glossary.splitlines() if line[2] != " "}
        blocks = [block for block, variables in built.variable_blocks.items() if len(variables.labels)]
        defined = [block for block, (_, labels) in built.definitions.items() if len(labels)]
        assert {*blocks, *defined, *re.findall(r"(\w+)\(", mathematics)} - explained <= {
            "min",
            "max",
            "sqrt",
            "exp",
            "log",
            "expm1",
        }
        assert size.startswith("  Size:")
        assert len(title.splitlines()) > 1
    assert re.search(r"\d{4}\)|\(\d{4}|\d{4},", formulation.programs(data.small())[0].about)


@every_formulation
def test_the_solver_alone_gives_the_same_answer_by_the_programs_that_are_shown(name):
    formulation, data = CASES[name]
    shown, tables = [built.name for built in formulation.programs(data.small())], []
    for accelerate in (True, False):
        result = small_fit(name, solver=(solver := Recording()), accelerate=accelerate)
        assert result.converged
        assert solver.names[0] == shown[0]
        assert {solve.program for solve in result.solves if not solve.is_accelerator} <= set(solver.names) <= set(shown)
        tables.append(result.tidy().filter(["estimate", "lower", "upper"]).to_numpy())
    assert not any(solve.is_accelerator for solve in result.solves)
    assert tables[1] == pytest.approx(tables[0], rel=2e-3, abs=1e-4, nan_ok=True)


@every_formulation
def test_a_solver_that_does_nothing_is_found_out(name):
    with suppress(md.SolveError):
        assert not small_fit(name, solver=Idle(), accelerate=False).converged


@pytest.mark.parametrize("name", ["Bounds", "ProfiledBounds", "UnknownMarketSize", "MicroGMM"])
def test_an_accelerator_is_listed_with_its_time(name):
    result = small_fit(name)
    assert result.solves[-1].is_accelerator
    assert result.solves[-1].solver_seconds > 0
    assert f"Accelerated by: {result.solves[-1].program}" in str(result)
    assert not replace(result, solves=result.solves[-1:]).converged
    assert not replace(result, solves=()).converged


def test_the_first_program_of_ezmpec_gives_its_estimate():
    model = markets.model(markets.products(consumers=60))
    first, estimate = md.EZMPEC().programs(model)[0], md.fit(model, md.EZMPEC(ranges=False)).params.to_numpy()
    assert md.Ipopt().solve(first)["beta"] == pytest.approx(estimate)
    assert md.Ipopt().solve(md.EZMPEC().build(model))["beta"] != pytest.approx(estimate, abs=0.1)


@pytest.mark.parametrize("most_checked", [400, 0], ids=["small", "too large for the second-order check"])
def test_cleers_second_step_does_not_stay_at_a_sigma_of_zero(monkeypatch, most_checked):
    monkeypatch.setattr("mpecdemand.algebra.curvature.MOST_VARIABLES", most_checked)
    model, cheap = CONSUMERS.small(), md.CLEER(cheap=True)
    assert md.fit(model, replace(cheap, steps=1), start=CONSUMERS.start).params["sigma[x]"] < 1e-6
    result = md.fit(model, cheap, start=CONSUMERS.start)
    assert result.converged
    assert result.params["sigma[x]"] == pytest.approx(0.38617, abs=1e-4)
