"""What is shipped, and what importing it costs."""

import inspect
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

import mpecdemand as md
from mpecdemand.cli import app

ROOT = Path(__file__).parents[1]


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [path.parent.relative_to(ROOT) for top in ("mpecdemand", "formulations", "solvers")
               for path in (ROOT / top).rglob("__init__.py")]  # fmt: skip
    assert set(listed) == {".".join(dict.fromkeys(["mpecdemand", *folder.parts])) for folder in folders}


@pytest.mark.parametrize("name", md.__all__)
def test_a_public_name_is_documented(name):
    assert inspect.getdoc(getattr(md, name))
    assert f"::: mpecdemand.{name}\n" in (ROOT / "docs/api.md").read_text(encoding="utf-8")


def test_no_hint_installs_this_package_by_name():
    """It is not on PyPI, so such a command finds nothing, or a stranger's package."""
    files = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    files += [path for top in ("mpecdemand", "formulations", "solvers") for path in (ROOT / top).rglob("*.py")]
    assert not [path for path in files if re.search(r"install\W+mpecdemand", path.read_text(encoding="utf-8"))]


def test_the_citation_has_this_version():
    assert f"\nversion: {md.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_importing_the_package_and_its_command_loads_nothing_heavy():
    code = "import sys, mpecdemand, mpecdemand.cli; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "mpecdemand.cli" in loaded
    assert not {"numpy", "pandas", "casadi", "scipy", "matplotlib"} & set(loaded)


def test_the_demo_shows_the_cure_closer_to_the_truth_than_the_ad_hoc_treatments():
    run = CliRunner().invoke(app, ["demo"])
    assert run.exit_code == 0
    zeros = dict(re.findall(r"^  (\w.*?)  +(-\d\.\d+)", run.output.split("2. Consumer")[0], re.M))
    errors = {label: abs(float(value) - float(zeros["The truth"])) for label, value in zeros.items()}
    assert max(errors["CountGMM"], errors["Bounds"]) < 0.1 < errors["MPEC, zeros dropped"]
    assert errors["MPEC, zeros dropped"] < errors["MPEC, Laplace shares"]
    assert "CLEER" in run.output
    assert "[-inf, inf]" in run.output.split("Outside share unknown")[1]


def test_fit_is_typed_by_its_formulations_result(tmp_path):
    api = pytest.importorskip("mypy.api")
    kinds = {"": "Result", ", md.Bounds()": "BoundsResult", ", md.ProfiledBounds()": "SetResult"}
    lines = [f"    reveal_type(md.fit(model{formulation}))" for formulation in kinds]
    (tmp_path / "user.py").write_text("\n".join(["import mpecdemand as md", "def f(model: md.Model) -> None:", *lines]))
    report = api.run(["--config-file", str(ROOT / "pyproject.toml"), str(tmp_path / "user.py")])[0]
    assert re.findall(r'Revealed type is "[\w.]*?(\w+)"', report) == list(kinds.values()), report
