"""A user with zeros is led to one course, which runs as printed, and CountGMM's test is reported for what it is."""

import json
import re
import shlex
from dataclasses import replace
from html import unescape

import numpy as np
import pytest
from typer.testing import CliRunner

import mpecdemand as md
from mpecdemand.cli import app
from mpecdemand.designs import Scanner
from mpecdemand.reporting.comparison.columns import Column
from mpecdemand.reporting.report import render_report
from mpecdemand.reporting.report.conclusions import conclude
from mpecdemand.results.result import ChiSquaredTest

TABLE = Scanner(markets=40, products=5, consumers=150).simulate(seed=0).model.data.products.assign(customers=150)
DATA = "--quantity quantity --size customers"
MODEL = "--linear '0 + prices' --absorb product_ids --instruments cost"
REJECTS, ACCEPTS = ChiSquaredTest(30, 6, 4e-5), ChiSquaredTest(5, 6, 0.54)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("my sales.csv", index=False)


def model_of(table, size="customers", absorb="product_ids"):
    return md.Model(
        md.Data(table, quantity="quantity", size=size), linear="0 + prices", absorb=absorb, instruments="cost"
    )


@pytest.fixture(scope="module")
def result():
    return md.fit(model_of(TABLE), md.CountGMM())


def run(line, code=0):
    outcome = CliRunner().invoke(app, shlex.split(line.removeprefix("mpecdemand ")))
    assert outcome.exit_code == code, outcome.output
    return outcome


def record(line):
    return json.loads(run(f"{line} --json").stdout)


def advice(table, **names):
    return " ".join(repr(md.diagnose_zeros(md.Data(table, **names))).partition("What to do:")[2].split())


def test_check_ends_with_a_command_that_runs(result):
    command = run(f"check 'my sales.csv' {DATA} {MODEL}").stdout.splitlines()[-1]
    results = record(f"{command} --jobs 1")["results"]
    assert list(results) == ["CountGMM", "Bounds", "ProfiledBounds"]
    assert results["CountGMM"]["estimates"]["prices"]["estimate"] == pytest.approx(result.params["prices"])
    assert results["CountGMM"]["specification_test"]["p_value"] == pytest.approx(result.specification_test.p_value)
    assert results["ProfiledBounds"]["specification_test"] is None
    without_model = record(f"check 'my sales.csv' {DATA}")
    assert "Replace INSTRUMENTS" in without_model["advice"]
    assert sorted(shlex.split(without_model["command"].replace("INSTRUMENTS", "cost"))) == sorted(shlex.split(command))


def test_the_command_keeps_awkward_names_and_repeated_flags():
    table = TABLE.rename(columns={"prices": "price $", "cost": "demand_instruments0"}).assign(store=1)
    table.to_csv("odd.csv", index=False)
    command = record(f"check odd.csv {DATA} --price 'price $' --market store --market market_ids")["command"]
    fit = command.replace("compare", "fit").partition(" -f Bounds")[0]
    assert record(fit)["markets"] == 40


def test_sales_that_are_not_counts_get_a_command_that_takes_them():
    TABLE.assign(quantity=0.73 * TABLE.quantity).to_csv("kilos.csv", index=False)
    found = record(f"check kilos.csv {DATA} {MODEL}")
    assert not found["formulations"]["Bounds"]["applies"]
    assert list(record(found["command"])["results"]) == ["EZMPEC(bounds='hoeffding')"]


def test_the_advice_follows_the_data():
    names = {"quantity": "quantity", "size": "customers"}
    assert advice(TABLE, **names).endswith("[md.CountGMM(), md.Bounds(), md.ProfiledBounds()]))")
    assert "variance='C(product_ids)'" in advice(TABLE, **names)
    assert "takes minutes" not in advice(TABLE, **names)
    assert "takes minutes" in advice(
        Scanner(markets=1500).simulate(seed=0).model.data.products, quantity="quantity", size=2000
    )
    slow = TABLE.assign(quantity=TABLE.quantity.clip(upper=np.where(TABLE.product_ids == 3, 1, 999)))
    assert "C(product_ids)" not in advice(slow, **names)
    assert advice(TABLE.assign(quantity=TABLE.quantity.clip(upper=1)), **names).endswith(
        "[md.Bounds(), md.ProfiledBounds()]))"
    )
    assert advice(TABLE, quantity="quantity", size=150.5).startswith("Round the market size")
    assert advice(TABLE[TABLE.quantity > 0], **names) == ""
    found = record("check 'my sales.csv' --quantity quantity")
    assert found["command"] is None
    assert "several guesses" in found["advice"]


def test_market_effects_take_up_a_guessed_size_as_advised():
    fits = [md.fit(model_of(TABLE, size, "product_ids + market_ids"), md.CountGMM()) for size in (150, 9000)]
    assert fits[0].params["prices"] == pytest.approx(fits[1].params["prices"], rel=1e-6)


def test_an_obstacle_to_the_course_is_named():
    TABLE.assign(quantity=TABLE.quantity * (TABLE.product_ids != 3)).to_csv("unsold.csv", index=False)
    assert "is missing for CountGMM" in record(f"check unsold.csv {DATA} {MODEL}")["advice"]


def test_a_variance_comes_from_a_flag_or_a_study_file(tmp_path):
    expected = md.fit(model_of(TABLE), md.CountGMM(variance="log(cost)"))
    (tmp_path / "study.toml").write_text(
        '[data]\nproducts = "my sales.csv"\n[fit]\nformulation = {name = "CountGMM", variance = "log(cost)"}'
    )
    for line in "study.toml", "'my sales.csv' -f \"CountGMM(variance='log(cost)')\"":
        found = record(f"fit {line} {DATA} {MODEL} --table table.csv")
        assert found["estimates"]["prices"]["estimate"] == pytest.approx(expected.params["prices"])
        assert re.search(r"Specification test p,\d.*\n.*Assumes,.*log\(cost\)", (tmp_path / "table.csv").read_text())
    assert "in quotes" in run(f"fit study.toml {DATA} {MODEL} -f 'CountGMM(variance=log(cost))'", 2).stderr


def test_a_comparison_states_the_assumption_and_its_rejection(result):
    columns = {"no": replace(result, specification_test=REJECTS), "yes": replace(result, specification_test=ACCEPTS)}
    comparison = md.compare(result.model, columns)
    assert comparison.to_frame().loc["fit", "Status"].tolist() == ["ASSUMPTION REJECTED", "converged"]
    assert comparison.plot().axes[0].get_yticklabels()[0].get_text() == "no [assumption rejected]"
    text = comparison.to_text(diagnostics=False)
    assert re.search(r"Specification test p +4.0e-05 +0.540", text)
    assert "yes: Assumes that xi is normal" in text
    page = unescape(render_report("sales", result.model, comparison))
    assert "MODEL REJECTED" not in page
    assert "no: the rows that sold 0 to 3 units" in page


def test_the_verdict_keeps_the_two_tests_apart(result):
    def verdict(**tests):
        found = conclude(Column("CountGMM", replace(result, **tests)))
        return found.headline.partition(".")[0], dict(found.answers)

    headline, answers = verdict(specification_test=REJECTS, j_test=ACCEPTS)
    assert headline == "ASSUMPTION REJECTED"
    assert answers["Test of the model"].startswith("Not rejected")
    assert "`variance`" in answers["What next"]
    headline, answers = verdict(specification_test=ACCEPTS, j_test=REJECTS)
    assert headline == "MODEL REJECTED"
    assert "does not reject" in answers["Assumption"]
    assert verdict(specification_test=ACCEPTS)[1]["Test of the model"].startswith("This fit has none")
