"""The manual's code runs as written."""

from pathlib import Path

import pytest
from pages import run_page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def has_code(page):
    text = page.read_text(encoding="utf-8")
    return text.count("```python") > text.count("<!-- not run -->\n```python") or "<!-- run -->" in text


@pytest.mark.parametrize("page", [*filter(has_code, PAGES)], ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_page(page) > 0
