"""An argument of the wrong type is either understood or refused with an `InputError`, and never crashes."""

import inspect
from functools import cache

import markets
import micro_markets
import numpy as np
import pandas as pd
import pytest

import mpecdemand as md
from mpecdemand import designs

WRONG = [["x", "z0"], [["x"]], {"x": [1]}, "word", 2.5, None, np.ones((2, 3)), pd.Series(["x", "z0"])]
TABLE = markets.products(markets=12, most=3, consumers=10**5)
AGENTS = markets.agents(markets=12, each=3)
MODEL = {"linear": "1 + x + prices", "instruments": markets.INSTRUMENTS, "random": "0 + x"}


@cache
def data():
    return md.Data(TABLE, quantity="quantity", size="size", agents=AGENTS)


@cache
def model():
    return markets.model(TABLE)


@cache
def result():
    return md.fit(model(), md.MPEC(steps=1))


@cache
def with_consumers():
    return micro_markets.model(*micro_markets.tables(count=5, each=3, sampled=100), integration=md.Quadrature(3))


@cache
def larger():
    return markets.model(markets.products(markets=30, most=2, consumers=10**5))


@cache
def set_result():
    return md.fit(larger(), md.UnknownMarketSize(radius=0.01, pairs=0, parameters=["prices"]), jobs=1)


@cache
def ez_result():
    return md.fit(larger(), md.EZMPEC(ranges=False), jobs=1)


@cache
def experiment():
    return md.monte_carlo(**EXPERIMENT, replications=2)


def formulation(name, subject=model, **valid):
    return lambda: (getattr(md, name), valid, lambda chosen: chosen.build(subject()))


def rule(name, **valid):
    return lambda: (getattr(md, name), valid, lambda chosen: md.Model(data(), **MODEL, integration=chosen))


def design(name):
    kind = getattr(designs, name)
    small = {key: 12 for key in ("markets", "draws") if key in inspect.signature(kind).parameters}
    return {name: lambda: (kind, small, kind.simulate), f"{name}.simulate": lambda: (kind(**small).simulate, {}, repr)}


def method(owner, name, **valid):
    return lambda: (getattr(owner(), name), valid, type)


def comparison():
    return md.compare(model(), [result()])


def on_program(name, /, expression_as=None, **valid):
    """Each call is made on a new program, whose variable is passed as the argument `expression_as`."""

    def call(**arguments):
        program = md.Program("p")
        x = program.variables("x", 1)
        return getattr(program, name)(**({expression_as: x} if expression_as else {}) | arguments)

    call.__signature__ = inspect.signature(getattr(md.Program("p"), name))
    return lambda: (call, valid, type)


EXPERIMENT = {"design": designs.Scanner(markets=8, products=4), "estimators": md.MPEC(zeros="drop"), "jobs": 1}
CUBES = {"continuous": "x + z0", "r_max": 1}
ONE_CONSUMER = {"market_ids": [0], "choice": ["outside"]}
# By name: a function, arguments that it accepts, and what puts its answer to use.
CALLS = {
    "Data": lambda: (md.Data, {"products": TABLE, "agents": AGENTS, "consumers": ONE_CONSUMER}, repr),
    "File": lambda: (md.File, {"path": "sales.csv"}, md.File.read),
    "File.read": lambda: (md.File("sales.csv").read, {}, len),
    "diagnose_zeros": lambda: (md.diagnose_zeros, {"data": data()}, repr),
    "diagnose_zeros.plot": lambda: (md.diagnose_zeros(data()).plot, {}, repr),
    "Model": lambda: (md.Model, {"data": data(), **MODEL}, repr),
    "Model.starting_at": method(model, "starting_at", start={}),
    "fit": lambda: (md.fit, {"model": model(), "jobs": 1}, repr),
    "compare": lambda: (md.compare, {"model": model(), "formulations": [md.MPEC(steps=1)], "jobs": 1}, repr),
    "load": lambda: (md.load, {"path": result().save("result.mpec") or "result.mpec"}, repr),
    "optimal_instruments": lambda: (md.optimal_instruments, {"result": result()}, repr),
    "Ipopt": lambda: (md.Ipopt, {}, lambda solver: md.fit(model(), solver=solver)),
    "Quadrature": rule("Quadrature", nodes_per_dimension=3),
    **{name: rule(name, n=4) for name in ("Sobol", "Halton", "MonteCarlo")},
    **{name: formulation(name) for name in ("MPEC", "NestedFixedPoint", "EZMPEC", "CountGMM")},
    **{name: formulation(name, **CUBES) for name in ("Bounds", "ProfiledBounds")},
    **{name: formulation(name, with_consumers) for name in ("CLEER", "MDLE", "ShareConstrained", "MicroGMM")},
    **{name: formulation(name, with_consumers) for name in ("ScoreGMM", "ConformantGMM")},
    "MixedLogit": formulation("MixedLogit", with_consumers, zeros="drop"),
    "MicroMoment": lambda: (
        md.MicroMoment,
        {"term": "x:income"},
        lambda one: md.MicroGMM(moments=[one]).build(with_consumers()),
    ),
    **{key: call for name in designs.__all__ if name not in ("Design", "Sample") for key, call in design(name).items()},
    **{
        f"Result.{name}": method(result, name)
        for name in ("aggregate_elasticities", "conf_int", "consumer_surplus", "costs", "markups", "shares", "tidy")
    },
    **{f"Result.{name}": method(result, name, market=0) for name in ("elasticities", "diversion_ratios")},
    "Result.own_elasticities": method(result, "own_elasticities"),
    "Result.merger": method(result, "merger", firms=TABLE.firm_ids),
    "Result.surplus_change": method(result, "surplus_change", prices=TABLE.prices),
    "Result.save": method(result, "save", path="result.mpec"),
    **{f"SetResult.{name}": method(set_result, name) for name in ("conf_int", "tidy")},
    "SetResult.shares": method(set_result, "shares", market=0),
    **{f"Comparison.{name}": method(comparison, name) for name in ("plot", "to_html", "to_latex", "to_text")},
    "SetResult.plot": method(set_result, "plot", axes={"prices": [-1.5, -1], "x": [0.5, 1]}, jobs=1),
    "UnknownMarketSize": formulation("UnknownMarketSize", larger, radius=0.01, pairs=0),
    "EZResult.test": method(ez_result, "test", values={"prices": -1}, jobs=1),
    "EZResult.conf_int": method(ez_result, "conf_int", parameters="prices", jobs=1),
    "monte_carlo": lambda: (md.monte_carlo, EXPERIMENT | {"replications": 1}, repr),
    "MonteCarloResult.summary": method(experiment, "summary"),
    "MonteCarloResult.figure": lambda: (
        experiment().figure,
        {"estimator": experiment().estimators[0], "quantity": "prices", "statistic": "bias"},
        type,
    ),
    "Casadi": lambda: (md.Casadi, {"plugin": "ipopt"}, repr),
    "Pyomo": lambda: (pytest.importorskip("pyomo") and md.Pyomo, {}, repr),
    **{
        name: lambda name=name: (getattr(md, name), {"products": data(), "characteristics": "x"}, len)
        for name in ("blp_instruments", "differentiation_instruments")
    },
    "Program.variables": on_program("variables", name="y", labels=["a"]),
    "Program.constrain": on_program("constrain", "expression", name="c", upper=1),
    "Program.constrain(equals)": on_program("constrain", "expression", name="c", equals=1),
    "Program.minimize": on_program("minimize", "objective"),
    "Program.define": on_program("define", "expression", name="d"),
    "Program.data": on_program("data", name="d", values=np.ones(2)),
}


def crashes(function, valid, use):
    """Yield (argument, value, error) for each wrong value that raises anything but an `InputError`."""
    use(function(**valid))
    for name in inspect.signature(function).parameters:
        for value in WRONG:
            try:
                use(function(**valid | {name: value}))
            except md.InputError:
                pass
            except Exception as error:
                yield name, value, error


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CALLS)
def test_a_wrong_type_never_crashes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("sales.csv", index=False)
    assert not list(crashes(*CALLS[name]()))


def test_a_list_of_expressions_is_told_to_join_them():
    program = md.Program("p")
    x = program.variables("x", 2)
    with pytest.raises(md.InputError, match="vertcat"):
        program.constrain("c", [x[0], x[1]], upper=1)
    with pytest.raises(md.InputError, match="not None"):
        program.minimize(None)


def test_the_label_of_a_sensitivity_is_one_name():
    with pytest.raises(md.InputError, match="`label` must be a name"):
        set_result().sensitivity("prices", [0.01], label=np.ones(2))


def test_a_misspelt_option_of_the_ez_test_is_named():
    with pytest.raises(md.InputError, match="Did you mean 'seed'"):
        ez_result().conf_int(seeds=1)


@pytest.mark.parametrize(
    "name", ["MPEC", "EZMPEC", "Bounds", "ProfiledBounds", "UnknownMarketSize", "CLEER", "MicroGMM"]
)
def test_build_needs_a_model(name):
    with pytest.raises(md.InputError, match="must be a model"):
        getattr(md, name)().build(data())
