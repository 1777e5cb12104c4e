"""Programs and tables compile, and fit the page, with only the packages that the manual names."""

import re
import shutil
import subprocess

import casadi as ca
import markets
import numpy as np
import pytest
from test_every_formulation import CASES, program
from test_programs import random_program

import mpecdemand as md
from mpecdemand.reporting.comparison import rendering
from mpecdemand.reporting.comparison.sheet import Row, Sheet
from mpecdemand.runtime.latex import break_lines, escape_latex

NAMES = [
    "qualité",
    "Größe_l'été",
    "e\u0301cart",
    "częstość",
    "βΔτιμή",
    "цена за единицу",
    "价格",
    "giá ≤ 5€",
    "=a_b & <i>50%</i> $x$ #^~\\{\n\n[*",
    "MWmw" * 20,
    "household_income_in_thousands_of_constant_dollars_per_equivalent_adult",
    "среднедушевыеденежныедоходынаселениявтысячахрублей",
]


@pytest.fixture
def typeset(tmp_path):
    if shutil.which("pdflatex") is None:
        pytest.skip("needs pdflatex, with amsmath and booktabs")

    def run(parts, package, points):
        lines = [rf"\documentclass[{points}pt]{{article}}\usepackage{{{package}}}\begin{{document}}", *parts]
        (tmp_path / "page.tex").write_text("\n\n".join([*lines, r"\end{document}"]), encoding="utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout[-1500:]
        log = (tmp_path / "page.log").read_text(errors="replace")
        assert not re.findall(r"Overfull.*|Missing character.*|.*invalid in math mode.*", log)

    return run


def named(label):
    """A user's columns become labels. In their own formulation they name the blocks too."""
    built, name = md.Program(label), label[:16]
    x = built.variables(name, [label, "b", name + "2"], lower=[0, -np.inf, 1])
    built.constrain(name, ca.sqrt(x[1] + x[2] * built.data("d_" + name, 2.0)), upper=1)
    built.minimize(built.define(name + "_hat", ca.sumsqr(x) ** x[1]))
    return built


def long_formulas(seed):
    built, _, cases = random_program(seed, 8)
    total = sum(expression for expression, _ in cases)
    built.minimize(ca.sqrt(total) ** 2)
    built.constrain("power", 2**total, upper=1e9)
    return built


def sheet(columns, names):
    rows = [
        row
        for name in names
        for row in (Row(name, ["-1.234e-05"] * columns), Row("95% interval", ["[-12.34, 0.05678]"] * columns, True))
    ]
    headings = [(NAMES * 2)[k] if k % 2 else "UnknownMarketSize(radius=0.01, pairs=0)" for k in range(columns)]
    status = [Row("Status", ["NOT CONVERGED"] * columns, words=True)]
    return Sheet(headings, [status, rows], [(name, f"{name} is a note. " * 5) for name in names[:12]])


@pytest.mark.parametrize("points", [10, 11, 12])
def test_programs_compile_and_fit(typeset, points):
    programs = [*map(named, NAMES), *map(long_formulas, range(3))]
    # The standard class has the fewest ems in a line at 11 points.
    programs += map(program, CASES if points == 11 else [])
    typeset([rf"\[{built.to_latex()}\]\newpage" for built in programs], "amsmath", points)


@pytest.mark.parametrize("points", [10, 11, 12])
def test_tables_compile_and_fit(typeset, points):
    sheets = [sheet(1, ["x"]), sheet(2, NAMES[:4]), sheet(12, NAMES), sheet(3, [f"x{k}" for k in range(60)])]
    sheets.append(Sheet(["MPEC"], [[Row(f"x{k}", ["1.0"]) for k in range(100)]], []))
    table = markets.products(markets=10).rename(columns={"x": "qualité"})
    model = md.Model(md.Data(table), linear="qualité + prices", instruments="z0")
    real = md.compare(model, [md.MPEC(), md.MPEC(steps=1), md.MPEC(shares="levels"), md.NestedFixedPoint()], jobs=1)
    typeset([*map(rendering.as_latex, sheets), real.to_latex(), real.to_latex(digits=15)], "booktabs", points)


def test_a_table_that_is_cut_keeps_every_cell_under_its_heading():
    headings = [f"E{k}" for k in range(9)]
    rows = [Row(f"x{j}", [f"{1000 + j}.000{k}" for k in range(9)]) for j in range(50)]
    tables = rendering.as_latex(Sheet(headings, [rows], [])).split(r"\toprule")[1:]
    found = {}
    for table in tables:
        head, *body = (line.removesuffix(r" \\").split(" & ") for line in table.splitlines() if " & " in line)
        found |= {(cells[0], name): cell for cells in body for name, cell in zip(head[1:], cells[1:], strict=True)}
    assert len(tables) > 2
    assert found == {(row.label, headings[k]): f"${cell}$" for row in rows for k, cell in enumerate(row.cells)}


def test_a_small_table_is_one_plain_tabular():
    latex = rendering.as_latex(Sheet(["MPEC"], [[Row("qualité", ["1.5"])]], []))
    assert latex.startswith(r"\begin{tabular}{lr}")
    assert r"qualité & $1.5$ \\" in latex


def test_breaking_a_formula_loses_nothing():
    lines = break_lines(r"{\left(" + " + ".join(f"x_{{{k}}}" for k in range(30)) + r"\right)}^{2}", 20, True)
    assert len(lines) > 2
    assert all(line.startswith("{+") for line in lines[1:])
    assert re.sub("[{} ]", "", "".join(lines)) == "(" + "+".join(f"x_{k}" for k in range(30)) + ")^2"


def test_other_scripts_keep_their_meaning():
    assert escape_latex("Δp цена") == r"${\Delta}$p \mpecunicode{цена}{tsena}"
    shown = named("цена")._repr_latex_()
    assert r"\text{цена}" in shown
    assert "mpecunicode" not in shown
