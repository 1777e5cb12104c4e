"""A checkpoint of an earlier release resumes, unless this release would give other results."""

import json
import runpy
import shutil
from dataclasses import dataclass, field, make_dataclass
from pathlib import Path

import pytest

import mpecdemand as md
from mpecdemand.designs import Scanner
from mpecdemand.simulation import checkpoint
from mpecdemand.simulation.description import describe

FOLDER = Path(__file__).parents[1] / "saved" / "checkpoint_v1"
run = runpy.run_path(str(FOLDER / "write.py"))["run"]


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copy(FOLDER / "run.jsonl", tmp_path))


def replace_in(path, before, after):
    assert before in path.read_text()
    path.write_text(path.read_text().replace(before, after))


def test_an_old_checkpoint_is_checked_once_and_extended(old):
    before = old.read_text()
    for replications in (3, 4):
        run(old, replications)
    assert old.read_text().startswith(before)
    added = [json.loads(line) for line in old.read_text().splitlines()[3:]]
    assert [entry.get("replication", "checked") for entry in added] == ["checked", 2, 3]


@pytest.mark.parametrize(
    ("before", "after"),
    [('"0.1.0"', '"0.0.9"'), (", concentrate=True", ""), ("share_of_zeros(8e38", "share_of_zeros(0000")],
    ids=["another version", "an argument added since", "one of our functions edited since"],
)
def test_changes_in_the_package_that_leave_the_results_alone_do_not_matter(old, before, after):
    replace_in(old, before, after)
    run(old, 3)
    assert '"replication": 2' in old.read_text()


def test_other_results_are_refused_and_the_file_is_left_alone(old):
    replace_in(old, "-1.83588", "-1.85588")
    before = old.read_bytes()
    with pytest.raises(md.InputError, match=r"estimate of prices by 'bounds' was -1.85588, and is now -1.83588"):
        run(old, 3)
    assert old.read_bytes() == before


def test_other_settings_are_refused_even_if_one_replication_would_agree(old):
    with pytest.raises(md.InputError, match="another experiment"):
        run(old, 3, solver=md.Ipopt(options={"max_iter": 500}))


def test_only_a_new_argument_at_its_default_is_left_out():
    @dataclass
    class Inner:
        steps: int = 2

    @dataclass
    class Outer:
        inner: Inner
        steps: int = 2

    earlier = "Outer(inner=Inner(steps=2))"
    assert describe(Outer(Inner()), earlier=earlier) == earlier
    assert describe(Outer(Inner(), 1), earlier=earlier) == "Outer(inner=Inner(steps=2), steps=1)"


def test_a_new_argument_may_have_a_default_factory():
    kind = make_dataclass("Solver", [("steps", int, 2), ("options", dict, field(default_factory=dict))])
    assert describe(kind(), earlier="Solver(steps=2)") == "Solver(steps=2)"
    assert describe(kind(options={"a": 1}), earlier="Solver(steps=2)") == "Solver(steps=2, options={'a': 1})"


def small_run(path, estimators, replications=2, **arguments):
    design = Scanner(markets=20, products=3)
    return md.monte_carlo(design, estimators, replications=replications, checkpoint=path, jobs=1, **arguments)


def upgrade(monkeypatch):
    monkeypatch.setattr(checkpoint, "release", lambda: "a later one")


@pytest.mark.parametrize(
    "estimators",
    [[md.MPEC(zeros="drop"), md.MPEC(zeros="laplace")], {"MPEC(zeros=drop)": md.MPEC(zeros="drop")}],
    ids=["default labels list every argument", "a label looks like a class"],
)
def test_labels_do_not_stop_a_run_from_resuming_once_an_argument_is_added(estimators, tmp_path, monkeypatch):
    path = tmp_path / "run.jsonl"
    small_run(path, estimators)
    replace_in(path, ", concentrate=True", "")
    upgrade(monkeypatch)
    for _ in range(2):
        assert small_run(path, estimators, 3).records.equals(small_run(None, estimators, 3).records)


def test_an_edited_function_is_still_refused_after_an_upgrade(tmp_path, monkeypatch):
    path, estimators = tmp_path / "run.jsonl", [md.MPEC(zeros="drop")]
    small_run(path, estimators, sample_measures={"m": lambda sample: 1})
    upgrade(monkeypatch)
    small_run(path, estimators, 3, sample_measures={"m": lambda sample: 1})
    with pytest.raises(md.InputError, match="another experiment"):
        small_run(path, estimators, 4, sample_measures={"m": lambda sample: 2})


def test_an_estimator_that_failed_and_now_succeeds_is_refused(old):
    header, *records = map(json.loads, old.read_text().splitlines())
    for record in records:
        record["fits"]["bounds"] = {"failure": "Not converged."}
    old.write_text("\n".join(map(json.dumps, [header, *records])))
    with pytest.raises(md.InputError, match=r"estimate of prices by 'bounds' was missing, and is now -1.83588"):
        run(old, 3)


def test_an_interval_that_saved_replications_lack_is_refused(old):
    """They would count as not covering."""
    replace_in(old, '"lower": -2.0986283806535644, ', "")
    replace_in(old, '"lower": -2.4066139325563727, ', "")
    with pytest.raises(md.InputError, match="lower of prices by 'dropped' was missing"):
        run(old, 3)


def test_another_python_counts_as_another_release(monkeypatch):
    """A function is known by its bytecode, which changes with Python's version."""
    monkeypatch.setattr("sys.implementation.cache_tag", "cpython-399")
    other = checkpoint.release.__wrapped__()
    monkeypatch.undo()
    assert other != checkpoint.release.__wrapped__()
