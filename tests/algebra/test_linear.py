"""Linear programs: a failure is never read as an answer."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import mpecdemand as md
from mpecdemand.algebra.linear import solve_linear
from mpecdemand.formulations.market_size.linear import by_highs, maximise_linear

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize(
    ("row", "most", "least_x", "status"),
    [
        ([1, 1], 1, 0, "optimal"),
        ([1, 1], -1, 0, "infeasible"),
        ([1, 1], 1, -np.inf, "unbounded"),
        ([1e16, 1], 1, 0, "failed"),
        ([np.nan, 1], 1, 0, "failed"),
        ([1, 1], np.nan, 0, "failed"),
    ],
)
def test_the_four_endings_are_told_apart(form, row, most, least_x, status):
    answer = solve_linear(np.array([1.0, -1.0]), form(np.array([row], float)), (-np.inf, most), (least_x, np.inf))
    assert answer.status == status
    if status == "optimal":
        assert answer.optimum("No optimum") == pytest.approx([0, 1])
    else:
        with pytest.raises(md.SolveError, match="No optimum: "):
            answer.optimum("No optimum")


def test_a_program_that_highs_cannot_read_is_not_an_empty_set():
    c, b, box = np.ones(2), np.ones(1), (-np.ones(2), np.ones(2))
    with pytest.raises(md.SolveError, match="too large"):
        by_highs(c, np.array([[1e16, 1]]), b, *box, np.ones(1, bool))
    for A, room in (np.array([[np.nan, 1]]), b), (np.ones((1, 2)), b * np.nan):
        with pytest.raises(md.SolveError, match="not finite"):
            maximise_linear(c * [0, 1], A, room, *box)


def test_one_file_calls_highs():
    files = {path.resolve() for top in ("mpecdemand", "formulations") for path in (ROOT / top).rglob("*.py")}
    callers = {path for path in files if re.search(r"\b(milp|linprog)\(", path.read_text(encoding="utf-8"))}
    assert callers == {(ROOT / "mpecdemand/algebra/linear.py").resolve()}
