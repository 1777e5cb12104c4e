import csv
import io
import re
from dataclasses import dataclass, replace
from xml.etree import ElementTree

import markets
import numpy as np
import pandas as pd
import pytest

import mpecdemand as md
from mpecdemand.reporting.comparison.sheet import number
from mpecdemand.runtime.escaping import csv_text

AWKWARD = "=a_b & <i>50%</i> $x$"


@dataclass(frozen=True)
class Broken(md.Formulation):
    def build(self, model):
        raise ZeroDivisionError("a <b>slip</b> in my_estimator")


@pytest.fixture(scope="module")
def model():
    return markets.model(markets.products(markets=20, consumers=60), instruments="z0 + z1")


@pytest.fixture(scope="module")
def dropped(model):
    return md.fit(model, md.MPEC(zeros="drop"))


def sets(model, intervals, ranges=None, level=0.9):
    solves = md.fit(model, md.MPEC(zeros="drop")).solves  # A result with no solves is not converged.
    common = {"method": "Sets()", "citation": "", "objective": 0.0, "solves": solves, "quantities": ("prices",)}
    return md.SetResult(model=model, level=level, _intervals=intervals, _ranges=ranges, **common)


@pytest.fixture(scope="module")
def mixed(model):
    entries = [md.MPEC(), md.MPEC(zeros="drop"), Broken(), md.EZMPEC(), sets(model, [-np.inf, -0.5], [-2, -1])]
    return md.compare(model, entries, jobs=1)


def cells(text, label):
    return re.split(r"\s{2,}", next(line for line in text.splitlines() if line.strip().startswith(label)).strip())[1:]


def test_a_column_holds_what_fit_gives(mixed, dropped):
    column = mixed.to_frame()["MPEC(zeros='drop')"]
    for name in dropped.params.index:
        assert column[name].dropna().to_dict() == pytest.approx(
            dropped.tidy().loc[name].drop(["z", "p_value"]).to_dict()
        )
    assert column["mean_own_elasticity", "estimate"] == pytest.approx(dropped.own_elasticities().mean())
    facts, solves = column["fit"], mixed.results["MPEC(zeros='drop')"].solves
    assert (facts["Objective"], facts["Rows"]) == (pytest.approx(dropped.objective), dropped.products.delta.count())
    # Three coefficients and four moments, each moment with its own variable and equation.
    assert facts[["Variables", "Constraints", "Jacobian non-zeros", "Hessian non-zeros"]].tolist() == [7, 4, 16, 4]
    assert (len(solves), facts["Iterations"]) == (2, sum(solve.iterations for solve in solves))
    parts = facts[["Seconds building", "Seconds in derivatives", "Seconds in solver"]]
    assert parts.sum() == pytest.approx(
        sum(s.building_seconds + s.derivative_seconds + s.solver_seconds for s in solves)
    )
    assert mixed.tidy().loc[("MPEC(zeros='drop')", "x"), "std_error"] == pytest.approx(dropped.std_errors["x"])


def test_a_failure_stays_in_its_column(mixed):
    assert list(mixed.results) == ["MPEC(zeros='drop')", "EZMPEC", "Sets"]
    assert [type(error) for error in mixed.errors.values()] == [md.InputError, ZeroDivisionError]
    assert not mixed.converged
    assert cells(str(mixed), "Status") == ["FAILED", "converged", "FAILED", "converged", "converged"]
    assert "needs positive shares" in mixed.to_frame().loc[("fit", "Error"), "MPEC"]
    assert "Broken: ZeroDivisionError: a <b>slip</b>" in mixed.to_text(diagnostics=False)


def test_when_all_fail_the_table_says_why(model):
    comparison = md.compare(model, md.MPEC())
    for rendering in (comparison.to_text, comparison.to_html, comparison.to_latex, comparison.to_csv):
        assert "needs positive shares" in rendering()
    assert comparison.tidy().empty
    with pytest.raises(md.InputError, match="nothing to plot"):
        comparison.plot()


def test_an_interrupt_is_not_a_failure(model):
    class Interrupted(md.Formulation):
        def build(self, model):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        md.compare(model, [Interrupted(), md.EZMPEC()])


def test_sets_show_as_intervals_at_their_own_level(mixed):
    text = mixed.to_text("prices")
    assert cells(text, "90% interval") == ["[-inf, -0.5000]"]
    assert cells(text, "estimated set")[-1] == "[-2.000, -1.000]"
    assert (len(cells(text, "95% interval")), len(cells(text, "prices"))) == (1, 2)
    assert r"$[-\infty, -0.5000]$" in mixed.to_latex()


def test_an_empty_set_shows_as_a_rejection(model):
    comparison = md.compare(model, [sets(model, [np.nan, np.nan])])
    assert cells(str(comparison), "Status") == ["MODEL REJECTED"]
    assert cells(str(comparison), "90% interval") == ["empty"]
    assert comparison.plot().axes[0].get_yticklabels()[0].get_text() == "Sets [model rejected]"


def test_a_set_estimator_runs_beside_a_point_estimator():
    model = markets.model(markets.products(markets=40, consumers=2000), linear="1 + prices", instruments="z0")
    comparison = md.compare(model, {"sets": md.ProfiledBounds(draws=50), "point": md.MPEC(zeros="laplace")}, jobs=1)
    table = comparison.tidy().loc["sets"]
    assert comparison.converged
    assert table.index.tolist() == ["prices", "mean_own_elasticity"]
    assert table[["lower", "upper"]].equals(comparison.results["sets"].conf_int())


def test_each_formulation_goes_through_each_solver(dropped):
    model = markets.model(markets.products(markets=12, sigma=0.8), random="0 + x", integration=md.Quadrature(5))
    solvers = {"full": md.Ipopt(), "cut": md.Ipopt(options={"max_iter": 0})}
    comparison = md.compare(model, [md.MPEC(steps=1), md.NestedFixedPoint(steps=1), dropped], solvers=solvers)
    facts = comparison.to_frame().loc["fit"]
    assert facts.loc["Status"].to_dict() == {
        "MPEC(steps=1) / full": "converged",
        "MPEC(steps=1) / cut": "NOT CONVERGED",
        "NestedFixedPoint(steps=1) / full": "converged",
        "NestedFixedPoint(steps=1) / cut": "NOT CONVERGED",
        "MPEC": "converged",
    }
    assert facts.loc["Objective"].iloc[0] == pytest.approx(facts.loc["Objective"].iloc[2], rel=1e-6)
    assert "MPEC(steps=1) / cut: MPEC stopped with" in comparison.to_text(diagnostics=False)


def test_equal_labels_are_numbered(model, dropped):
    assert list(md.compare(model, [dropped, dropped]).results) == ["MPEC (1)", "MPEC (2)"]


@pytest.fixture(scope="module")
def awkward():
    table = markets.products(markets=10).rename(columns={"x": AWKWARD})
    model = md.Model(md.Data(table), linear=f"`{AWKWARD}` + prices", instruments="z0")
    return md.compare(model, {AWKWARD: md.MPEC(), "[broken]": Broken()})


def test_names_stay_text_in_html(awkward):
    page = ElementTree.fromstring(awkward._repr_html_())
    assert [cell.text for cell in page.iter("th")].count(AWKWARD) == 2
    assert not list(page.iter("i"))
    assert "a <b>slip</b>" in "".join(page.itertext())


def test_names_stay_text_in_latex(awkward):
    latex = awkward.to_latex()
    assert latex.count(r"=a\_b \& \textless{}i\textgreater{}50\%\textless{}/i\textgreater{} \$x\$") == 2
    rows = [line for line in latex.splitlines() if line.endswith(r"\\")]
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {2}
    assert not re.search(r"(?<!\\)[_%#<>]", latex)


def test_names_stay_text_in_csv(awkward):
    rows = list(csv.reader(io.StringIO(awkward.to_csv())))
    assert rows[0] == ["quantity", "statistic", "'" + AWKWARD, "[broken]"]
    assert "'" + AWKWARD in [row[0] for row in rows]
    price = next(row[2] for row in rows if row[:2] == ["prices", "estimate"])
    assert float(price) == awkward.results[AWKWARD].params["prices"] < 0
    table = pd.DataFrame({"@name": ["+1", " -x", "a\rb", "fine"], "value": [-1, 2, 3, 4]})
    assert csv_text(table, index=False) == "'@name,value\n'+1,-1\n' -x,2\n\"a\rb\",3\nfine,4\n"


def test_names_stay_text_in_the_plot(awkward):
    figure = awkward.plot()
    assert AWKWARD.replace("$", r"\$") in [panel.get_title() for panel in figure.axes]
    assert figure._repr_png_().startswith(b"\x89PNG")


def drawn(panel, place):
    return [(line.get_marker(), list(line.get_xdata())) for line in panel.lines if set(line.get_ydata()) == {place}]


def test_the_plot_draws_points_intervals_and_open_ends(mixed, dropped):
    (panel,) = mixed.plot("prices", truth=markets.TRUTH).axes
    left = panel.get_xlim()[0]
    assert drawn(panel, 0) == []
    interval, estimate = dropped.conf_int().loc["prices"].tolist(), dropped.params["prices"]
    assert drawn(panel, 1) == [("None", pytest.approx(interval)), ("o", pytest.approx([estimate]))]
    assert drawn(panel, 4) == [("None", [-2, -1]), ("None", [left, -0.5]), ("<", [left])]
    assert panel.get_yticklabels()[0].get_text() == "MPEC [failed]"


def test_a_very_wide_set_is_cut_short_and_marked(model, dropped):
    figure = md.compare(model, [dropped, sets(model, [-900, 700]), sets(model, [3, 500])]).plot("prices")
    left, right = figure.axes[0].get_xlim()
    assert -10 < left < dropped.conf_int().lower["prices"] < 3 < right < 10
    assert drawn(figure.axes[0], 2) == [("None", [3, right]), (">", [right])]
    assert "ends off the scale" in [text.get_text() for text in figure.legends[0].texts]
    assert "unbounded" not in [text.get_text() for text in figure.legends[0].texts]


def test_a_parameter_without_a_standard_error_has_blank_cells(model, dropped):
    text = md.compare(model, [replace(dropped, _covariance=None)]).to_text()
    assert "std. error" not in text
    assert "nan" not in text


@pytest.mark.parametrize(
    ("value", "text"),
    [(-1.23456, "-1.235"), (9.99996, "10.00"), (123456.7, "123457"), (2e-7, "2.000e-07"), (-0.0, "0"), (np.nan, "")],
)
def test_numbers_keep_four_significant_digits(value, text):
    assert number(value, 4) == text


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m, c: md.compare([md.MPEC()], m), "needs a model"),
        (lambda m, c: md.compare(m, []), "is empty"),
        (lambda m, c: md.compare(m, [md.MPEC]), "cannot hold <class"),
        (lambda m, c: md.compare(m, "MPEC"), "cannot hold 'MPEC'"),
        (lambda m, c: md.compare(m, [md.MPEC()], solvers=["ipopt"]), "cannot hold 'ipopt'"),
        (lambda m, c: md.compare(m, [md.MPEC()], start={"price": 1}), "Did you mean 'prices'"),
        (lambda m, c: c.to_latex(["price"]), "Did you mean 'prices'"),
        (lambda m, c: c.plot(truth={"prices": "low"}), "must be a finite number"),
        (lambda m, c: c.to_text(digits=0), "digits must be"),
    ],
)
def test_bad_requests_are_named(model, mixed, ask, message):
    with pytest.raises(md.InputError, match=message):
        ask(model, mixed)
