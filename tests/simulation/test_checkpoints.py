"""A checkpoint of an earlier release resumes, unless this release would give other results."""

import json
import runpy
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

import mpecdemand as md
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
