"""The commands give the library's answers, and meet a mistake with a message and an exit code."""

import io
import json
import os
import shlex
import subprocess
import sys
import warnings
from functools import partial

import markets
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import mpecdemand as md
from mpecdemand import designs
from mpecdemand.cli import app, flags, objects, output, study
from mpecdemand.formulations.market_size.sensitivity import Sensitivity
from mpecdemand.reporting.report.diagnosis import diagnose
from mpecdemand.simulation.replications.table import Table

TABLE = markets.products(markets=25, most=4, sigma=0.5, consumers=200_000)
SPARSE = markets.products(markets=25, most=4, consumers=30)
FLAGS = f"--quantity quantity --size size --linear '1 + x + prices' --instruments '{markets.INSTRUMENTS}'"
STUDY = f"""
[data]
products = "sales.csv"
quantity = "quantity"
size = "size"

[model]
linear = "1 + x + prices"
instruments = "{markets.INSTRUMENTS}"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("sales.csv", index=False)
    SPARSE.to_csv("sparse.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path


def run(line, code=0):
    outcome = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert outcome.exit_code == code, outcome.output
    return outcome


def run_json(line, code=0):
    return json.loads(run(f"{line} --json", code).stdout, parse_constant=pytest.fail)


def column(record, name="estimate"):
    return {parameter: row[name] for parameter, row in record["estimates"].items()}


def test_help_has_examples_and_imports_nothing_heavy():
    script = """
import sys
from mpecdemand.cli import app
for command in [], ["fit"], ["compare"], ["explain"], ["check"]:
    app([*command, "--help"], standalone_mode=False)
print({"numpy", "pandas", "scipy", "casadi", "matplotlib", "formulaic", "jinja2"} & set(sys.modules))
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert output.count("Examples:") == 5
    assert output.endswith("set()\n")


def test_every_python_argument_has_a_flag():
    assert {"products", *flags.DATA} == set(study.KEYS["data"])
    assert set(flags.MODEL) == set(study.KEYS["model"])
    assert {"formulation", "solver", *flags.SEARCH} == set(study.KEYS["fit"])


@pytest.mark.parametrize("command", ["fit", "compare -f MPEC"])
def test_accelerators_are_turned_off_by_a_flag_or_in_the_file(command, folder, monkeypatch):
    seen, estimate = [], md.MPEC.estimate

    def recording(self, model, search):
        seen.append(search.accelerate)
        return estimate(self, model, search)

    monkeypatch.setattr(md.MPEC, "estimate", recording)
    (folder / "off.toml").write_text(f"{STUDY}\n[fit]\naccelerate = false\n")
    for line in "study.toml", "study.toml --no-accelerate", "off.toml", "off.toml --accelerate":
        run(f"{command} {line}")
    assert seen == [True, False, False, True]


def test_flags_give_the_librarys_answer():
    options = "--random '0 + x' --integration 'Quadrature(5)' --start 'sigma[x]=0.4' --fixed Intercept=-1"
    record = run_json(f"fit sales.csv {FLAGS} {options} --bounds prices=:-1.7 --clusters market_ids -f 'mpec(steps=1)'")
    arguments = {"fixed": {"Intercept": -1}, "bounds": {"prices": (None, -1.7)}, "clusters": "market_ids"}
    model = markets.model(TABLE, random="0 + x", integration=md.Quadrature(5), **arguments)
    result = md.fit(model, md.MPEC(steps=1), start={"sigma[x]": 0.4})
    assert record["converged"]
    assert column(record) == pytest.approx(result.params.to_dict(), rel=1e-7)
    assert column(record, "std_error")["x"] == pytest.approx(result.std_errors["x"], rel=1e-6)
    assert column(record, "std_error")["Intercept"] is None
    assert record["mean_own_elasticity"]["estimate"] == pytest.approx(result.mean_own_elasticity(), rel=1e-7)


def test_a_study_finds_its_files_from_any_folder_and_flags_override_it(folder, monkeypatch):
    TABLE.to_excel("book.xlsx", sheet_name="Sales", index=False)
    text = STUDY.replace('"sales.csv"', '{path = "book.xlsx", sheet = "Sales"}')
    text += 'fixed = {x = 1}\n[fit]\nformulation = {name = "NestedFixedPoint", steps = 1}'
    (folder / "study.toml").write_text(text, encoding="utf-8-sig", newline="\r\n")
    (folder / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    record = run_json("fit ../study.toml --instruments 'z0 + z1' --fixed Intercept=-1 --size 400000")
    model = markets.model(TABLE.assign(size=400_000), instruments="z0 + z1", fixed={"x": 1, "Intercept": -1})
    assert record["method"] == repr(md.NestedFixedPoint(steps=1))
    assert column(record) == pytest.approx(md.fit(model, md.MPEC(steps=1)).params.to_dict(), rel=1e-7)


def test_markets_in_two_columns_with_agents_from_a_sheet():
    def split(table):
        return table.assign(store=table.market_ids // 5, week=table.market_ids % 5).drop(columns="market_ids")

    agents = markets.agents(markets=25, each=3)
    with pd.ExcelWriter("book.xlsx") as book:
        split(TABLE).to_excel(book, sheet_name="sales", index=False)
        split(agents).to_excel(book, sheet_name="people", index=False)
    line = f"fit book.xlsx {FLAGS} --market store,week --interactions x:income --agents"
    assert "File('PATH', ...)" in run(f"{line} book.xlsx", 2).stderr
    record = run_json(f"{line} \"File('book.xlsx', sheet=people)\"")
    expected = md.fit(markets.model(TABLE, agents, interactions="x:income"))
    assert column(record) == pytest.approx(expected.params.to_dict(), rel=1e-6)


def test_nodes_and_two_way_clusters_as_flags_and_in_a_study(folder):
    agents = markets.agents(markets=25, each=5, nodes=2)
    agents.to_csv("agents.csv", index=False)
    arguments = {"nodes": {"x": "nodes1"}, "clusters": ["market_ids", "firm_ids"], "fixed": {"sigma[x]": 0.5}}
    expected = md.fit(markets.model(TABLE, agents, random="0 + x", **arguments), md.MPEC(steps=1))
    (folder / "both.toml").write_text(STUDY + 'nodes = {x = "nodes1"}\nclusters = ["market_ids", "firm_ids"]')
    for source in "both.toml", "study.toml --nodes x=nodes1 --clusters market_ids,firm_ids":
        record = run_json(f"fit {source} --agents agents.csv --random '0 + x' --fixed sigma[x]=0.5 -f 'MPEC(steps=1)'")
        assert column(record) == pytest.approx(expected.params.to_dict(), rel=1e-7)
        assert column(record, "std_error")["prices"] == pytest.approx(expected.std_errors["prices"], rel=1e-6)


def test_the_answer_is_alone_on_standard_output():
    line = "fit study.toml --json --solver 'Ipopt(options={print_level: 5})' --table t.tex"
    done = subprocess.run([sys.executable, "-m", "mpecdemand", *shlex.split(line)], capture_output=True, text=True)
    assert json.loads(done.stdout)["converged"]
    assert all(text in done.stderr for text in ("Fitting MPEC", "Number of Iterations", "Wrote t.tex"))


def test_files_that_fit_writes(folder):
    SPARSE.assign(product_ids="=" + SPARSE.product_ids.astype(str)).to_csv("sparse.csv", index=False)
    run(f"fit sparse.csv {FLAGS} -f 'MPEC(zeros=drop)' --rows rows.csv --table table.tex --save result.npz")
    result, rows = md.fit(markets.model(SPARSE), md.MPEC(zeros="drop")), pd.read_csv("rows.csv")
    assert rows.product_ids.tolist() == [f"'={product}" for product in SPARSE.product_ids]
    assert rows.own_elasticity.tolist() == pytest.approx(result.own_elasticities().tolist(), nan_ok=True)
    assert rows.xi.isna().tolist() == (SPARSE.quantity == 0).tolist()
    assert r"mean\_own\_elasticity" in (folder / "table.tex").read_text()
    assert md.load("result.npz").params.to_dict() == pytest.approx(result.params.to_dict())


@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("rows.xlsx", partial(pd.read_excel, engine="openpyxl")),
        ("rows.parquet", pd.read_parquet),
        ("rows", pd.read_csv),
    ],
)
def test_rows_are_written_as_their_ending_says(name, reader):
    labels = ("é" if name == "rows" else "=é") + SPARSE.product_ids.astype(str)
    SPARSE.assign(product_ids=labels).to_csv("sparse.csv", index=False)
    run(f"fit sparse.csv {FLAGS} -f 'MPEC(zeros=drop)' --rows {name}")
    result, rows = md.fit(markets.model(SPARSE), md.MPEC(zeros="drop")), reader(name)
    assert rows.product_ids.tolist() == labels.tolist()
    assert rows.xi.tolist() == pytest.approx(result.products.xi.tolist(), nan_ok=True)


def test_the_summary_counts_the_zeros_that_were_dropped():
    text = " ".join(run(f"fit sparse.csv {FLAGS} -f 'MPEC(zeros=drop)'").stdout.split())
    zeros = SPARSE.quantity == 0
    assert f"after dropping {zeros.sum()} of the {len(SPARSE)} rows given ({zeros.mean():.1%} with zero sales)" in text


def test_formulas_and_names_as_flags():
    table = SPARSE.assign(quantity=SPARSE.quantity.mask(SPARSE.quantity == 0), size=120)
    table.to_csv("bare.csv", index=False, header=False, na_rep="-")
    line = f"check bare.csv --names {','.join(table)} --size 'size / 4' --quantity"
    assert "quantity='quantity.fillna(0)'" in run(f"{line} quantity", 2).stderr
    record = run_json(f"{line} 'quantity.fillna(0)'")
    assert (record["zeros"], record["facts"]["Market size"]) == (np.sum(SPARSE.quantity == 0), "30")


def test_a_console_that_lacks_a_letter(folder):
    TABLE.rename(columns={"x": "größe"}).to_csv("sales.csv", index=False)
    script = """
import sys, mpecdemand as md
from mpecdemand.cli import app
result = md.fit(md.Model(md.Data("sales.csv"), linear="größe + prices", instruments="z0"))
print(result)
open("summary.txt", "w", encoding="utf-8").write(str(result))
sys.stdout.reconfigure(errors="strict")
app(["explain", "sales.csv", "--linear", "größe"], standalone_mode=False)
app(["fit", "sales.csv", "--linear", "größe", "--table", "table.txt"])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.decode("ascii").count(r"Dub\xe9") == 3
    assert all("größe" in (folder / name).read_text("utf-8") for name in ("summary.txt", "table.txt"))


def test_whatever_holds_a_name_prints_on_such_a_console(monkeypatch):
    data = md.Data(TABLE.rename(columns={"x": "größe", "prices": "coût"}), price="coût")
    model, program = md.Model(data, linear="größe + coût", instruments="z0"), md.Program("Dubé")
    program.minimize((program.variables("größe", 1) - 1) ** 2)
    design = designs.Scanner(markets=8, products=4)
    for subject in (
        model,
        md.compare(model, [md.MPEC(steps=1)], jobs=1),
        diagnose(data, {}),
        program,
        program.to_casadi(),
        program.check_derivatives(),
        md.Ipopt().solve(program),
        md.monte_carlo(design, {"Dubé": md.MPEC(zeros="drop")}, replications=1, jobs=1),
        md.Bounds(continuous="größe"),
        md.UnknownMarketSize(parameters="größe"),
        Sensitivity("größe", 0.95, np.zeros(1), np.ones((1, 4))),
        Table("A study", "Dubé, Fox and Su", 1, ()),
    ):
        monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
        print(subject, flush=True)
        assert rb"\x" in console.buffer.getvalue(), type(subject)


@pytest.mark.parametrize(("encoding", "printed"), [("cp437", r"Dubé \u8336"), ("cp932", r"Dub\xe9 茶")])
def test_only_the_missing_letters_are_escaped(monkeypatch, encoding, printed):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), encoding))
    output.print_text("Dubé 茶")
    assert console.buffer.getvalue().decode(encoding).strip() == printed


@pytest.mark.filterwarnings("always")
def test_a_warning_is_shown_once(monkeypatch):
    def doubt(*_):
        for text in "Look.", "Look.", "Again.":
            warnings.warn(text, stacklevel=1)

    monkeypatch.setattr(md.File, "_warn_of_similar_labels", doubt)
    assert run("explain study.toml").stderr == "Warning: Look.\nWarning: Again.\n"


@pytest.mark.parametrize("command", ["fit", "compare -f MPEC"])
def test_an_unfinished_solve_exits_with_three(command):
    line = f"{command} study.toml --random '0 + x' --solver 'Ipopt(options={{max_iter: 1}})'"
    assert "NOT CONVERGED" in run(line, 3).stdout
    assert run_json(line, 3)["converged"] is False


def test_compare_takes_labels_from_the_study(folder):
    labels = '[compare.formulations]\n"One step" = "MPEC(steps=1)"\n"Two steps" = {name = "MPEC"}'
    (folder / "study.toml").write_text(STUDY + labels)
    results = run_json("compare study.toml")["results"]
    for label, steps in ("One step", 1), ("Two steps", 2):
        assert column(results[label]) == pytest.approx(
            md.fit(markets.model(TABLE), md.MPEC(steps=steps)).params.to_dict()
        )


def test_compare_shows_the_rest_when_one_estimator_refuses():
    record = run_json(f"compare sparse.csv {FLAGS} -f MPEC -f EZMPEC", 2)
    assert "shares are zero" in record["errors"]["MPEC"]
    assert record["results"]["EZMPEC"]["converged"]


def test_a_price_under_another_name_is_pointed_out_with_its_flag():
    TABLE.rename(columns={"prices": "tag"}).to_csv("tags.csv", index=False)
    line = "fit tags.csv --linear 'x + tag' --instruments z0"
    assert "On the command line: --price, --endogenous." in run(line).stderr
    assert "On the command line" not in run(f"{line} --price tag").stderr


def test_explain_prints_each_program_in_order():
    program, *others = md.EZMPEC(alpha=0.05).programs(markets.model(TABLE))
    line = "explain study.toml -f 'EZ-MPEC(alpha=0.05)'"
    titles = [f"Program {k} of 3: {one.name}" for k, one in enumerate([program, *others], 1)]
    assert [text for text in run(line).stdout.splitlines() if text.startswith("Program")] == titles
    assert str(program) in run(line).stdout
    assert all(one.to_latex() in run(f"{line} --latex").stdout for one in (program, *others))
    assert run(f"{line} --program 2").stdout == f"{others[0]}\n"
    assert run(f"{line} --latex --program 1").stdout == f"{program.to_latex()}\n"
    assert "from 1 to 3" in run(f"{line} --program 4", 2).stderr
    assert [one["text"] for one in run_json(line)["programs"]] == [str(one) for one in (program, *others)]
    assert run_json(line)["sizes"] == program.sizes()


def applying(line):
    return {name for name, verdict in run_json(line)["formulations"].items() if verdict["applies"]}


def test_check_says_which_formulations_suit():
    line = "check sparse.csv --quantity quantity --size size"
    record = run_json(line)
    assert (record["rows"], record["markets"], record["zeros"]) == (len(SPARSE), 25, np.sum(SPARSE.quantity == 0))
    assert set(record["formulations"]) == set(objects.members(md.Formulation))
    assert applying(line) & {"MPEC", "EZMPEC", "CLEER"} == {"EZMPEC"}
    assert applying("check sales.csv") & {"MPEC", "EZMPEC"} == {"MPEC"}
    assert not applying("check sales.csv --quantity quantity") & {"MPEC", "EZMPEC"}
    assert "3 free parameters but only 2 moments" in " ".join(run("check study.toml --instruments 0").stdout.split())


def test_check_offers_estimators_for_consumers_only_with_consumers():
    line, made_for_them = "check sales.csv --quantity quantity --size size", {"CLEER", "MDLE", "ShareConstrained"}
    assert not applying(line) & made_for_them
    TABLE.rename(columns={"product_ids": "choice"})[["market_ids", "choice"]].to_csv("people.csv", index=False)
    assert applying(f"{line} --consumers people.csv") >= made_for_them


def test_check_counts_missing_values_that_no_model_uses():
    TABLE.assign(prices=TABLE.prices.mask(TABLE.index < 2)).to_csv("sales.csv", index=False)
    assert run_json("check sales.csv")["facts"]["Missing values"] == "prices (2)"


def test_every_formulation_is_reached_by_its_name():
    public = [getattr(md, name) for name in md.__all__ if name != "Formulation"]
    classes = {one for one in public if isinstance(one, type) and issubclass(one, md.Formulation)}
    assert set(objects.members(md.Formulation).values()) == classes
    for one in classes:
        assert type(objects.build(one.__name__.lower(), md.Formulation, "formulation")) is one


def test_arguments_are_read_as_in_python():
    written = "ipopt(options={tol: 1e-9, 'mu_strategy': adaptive, floor: -inf, list: [1, (2, none)]})"
    options = {"tol": 1e-9, "mu_strategy": "adaptive", "floor": -np.inf, "list": [1, (2, None)]}
    assert objects.build(written, md.Solver, "solver").options == options


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fti study.toml", "Did you mean 'fit'"),
        ("fit study.toml --instrumnets z0", "--instruments"),
        ("fit sale.csv --linear x", "Did you mean 'sales.csv'"),
        ("fit studdy.toml", "Did you mean 'study.toml'"),
        ("fit sales.csv", "--linear"),
        ("fit sales.csv --quantity quantity --linear x", "On the command line: --size"),
        ("fit study.toml --linear 'x + price'", "Did you mean 'prices'"),
        ("fit study.toml --linear 'x + (prices'", "linear"),
        ("fit study.toml --linear x,prices", "Join terms with +"),
        ("fit study.toml --linear x + prices", "in quotes"),
        ("fit study.toml --instruments z0 --instruments z1", "--instruments is given 2 times. Join the terms"),
        ("fit study.toml -f MPEC --formulation EZMPEC", "mpecdemand compare"),
        ("compare study.toml -f MPEC,EZMPEC", "more than one formulation"),
        (f"fit sparse.csv {FLAGS}", 'On the command line: -f "NAME(zeros=drop)"'),
        ("fit study.toml --jobs 0", "or -1 for every core"),
        ("fit study.toml -f EZMPECC", "Did you mean 'EZMPEC'"),
        ("fit study.toml -f Ipopt", "no formulation 'Ipopt'"),
        ("fit study.toml -f 'MPEC(step=1)'", "Did you mean 'steps'"),
        ("fit study.toml -f 'MPEC(steps=1'", "Cannot read the formulation"),
        ("fit study.toml -f 'MPEC(steps=one)'", "must be a whole number"),
        ("fit study.toml -f 'MPEC(steps=1+1)'", "Cannot read 1 + 1"),
        ("fit study.toml -f 'MPEC(1)'", "It takes steps="),
        ("fit study.toml -f 'MPEC(zeros=print(1))'", "no class 'print'"),
        ("fit study.toml --solver Ipop", "Did you mean 'Ipopt'"),
        ("fit study.toml --solver 'Ipopt(options=3)'", "must be a table"),
        ("fit study.toml --random x --integration Sobol", "missing a required argument"),
        ("fit study.toml --fixed price=1", "Did you mean 'prices'"),
        ("fit study.toml --fixed prices", "NAME=VALUE"),
        ("fit study.toml --fixed prices=1,5", "decimal point"),
        ("fit study.toml --bounds prices=0", "LOW:HIGH"),
        ("fit study.toml --starts 0", "at least 1"),
        ("fit study.toml --report nowhere/out.html", "no folder nowhere"),
        ("fit study.toml --rows ./sales.csv", "would overwrite an input"),
        ("fit study.toml --rows a.csv --table a.csv", "would overwrite the file of --table"),
        ("fit study.toml --table out.doc", "must end in"),
        ("fit study.toml --rows out.dta", "must end in one of .csv, .xlsx, .parquet"),
        ("fit study.toml --rows out.csv.gz", "must end in"),
        ("fit study.toml --save out.xlsx", "must end in one of .mpec"),
        ("check study.toml --report out.PDF", "must end in one of .html"),
        ("fit study.toml --size 5,000", "On the command line: --size"),
        ("compare study.toml", "Name the estimators"),
        ("explain study.toml --latex --json", "not both"),
    ],
)
def test_a_mistake_gets_a_message(line, message):
    outcome = run(line, 2)
    assert message in outcome.stderr
    assert not outcome.stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STUDY + "absorbs = 'product_ids'", "Did you mean 'absorb'"),
        (STUDY + "starts = 3", "belongs under [fit]"),
        (STUDY + "sheet = 'one'", "with its table"),
        (STUDY.replace("[model]", "[modle]"), "Did you mean 'model'"),
        (STUDY.replace("[data]", ""), "belongs under [data]"),
        (STUDY.replace('products = "sales.csv"', ""), "names no table"),
        (STUDY.replace('"sales.csv"', "3"), "must be a path"),
        (STUDY + "random = x", "line 10"),
        (STUDY + "random = ['x']", "must be text"),
        (STUDY + "[fit]\nstart = 0.5", "must be a table"),
        (STUDY + "[fit]\nformulation = {steps = 1}", "needs its name"),
        (STUDY + "[fit]\nformulation = ['MPEC']", "is a name"),
    ],
)
def test_a_mistake_in_a_study_gets_a_message(folder, text, message):
    (folder / "study.toml").write_text(text)
    assert message in run("fit study.toml", 2).stderr
