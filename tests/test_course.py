"""Each lesson runs, and draws the pictures that the manual shows."""

import runpy
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("lesson", sorted(ROOT.glob("examples/course/*.py")), ids=lambda path: path.stem)
def test_a_lesson_draws_its_pictures(lesson, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(lesson))
    drawn = {picture.name for picture in tmp_path.glob("*.png")}
    assert drawn
    assert drawn == {picture.name for picture in ROOT.glob(f"docs/images/{lesson.stem}*.png")}
    assert all(f"images/{name}" in (ROOT / "docs/course.md").read_text(encoding="utf-8") for name in drawn)
    assert "not converged" not in capsys.readouterr().out.lower()
