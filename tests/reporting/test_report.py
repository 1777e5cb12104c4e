"""The HTML report, as a file and in a browser."""

import base64
import json
import os
import re
import shutil
import subprocess
from html import unescape
from xml.etree import ElementTree

import markets
import pytest
from typer.testing import CliRunner

import mpecdemand as md
from mpecdemand.cli import app
from mpecdemand.reporting.report import render_report

TABLE = markets.products(markets=25, most=4, sigma=0.5, consumers=60)
LEVEL = "<i id=planted>R&D $a_b$ 茶</i>"
LABEL = "_<script>document.title='planted'</script>"
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)


@pytest.fixture(scope="module")
def study():
    table = TABLE.assign(brand=TABLE.nest.map({0: " plain", 1: LEVEL}))
    model = markets.model(table, linear="1 + x + prices + brand", random="0 + x", integration=md.Quadrature(5))
    chosen = {LABEL: md.MPEC(zeros="drop"), "Refused": md.MPEC()}
    unfinished = md.fit(model, md.MPEC(zeros="laplace"), solver=md.Ipopt(options={"max_iter": 1}))
    comparison = md.compare(model, chosen | {"Unfinished": unfinished})
    return comparison, render_report("<b>sales</b>.csv", model, comparison, chosen.values())


def pictures(page):
    addresses = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return [ElementTree.fromstring(base64.b64decode(address)) for address in addresses]


def test_the_page_holds_the_estimates_the_evidence_and_the_program(study):
    comparison, page = study
    text, result = unescape(re.sub(r"<[^>]+>", "", page)), comparison.results[LABEL]
    assert f"{result.params['prices']:.3f}" in text
    assert f"{result.solves[-1].stationarity:.1e}" in text
    assert str(md.MPEC(zeros="drop").build(result.model.subset(result.model.data.sales.amounts > 0))) in text
    assert f"{(TABLE.quantity == 0).sum()} rows (" in text
    top = text[: text.index("Status")]
    assert all(warning in top for warning in ("Unfinished: NOT CONVERGED", "Refused: FAILED", *result.notes))


def test_the_page_refers_to_nothing_outside_it(study):
    _, page = study
    assert {address[:5] for address in re.findall(r'src="([^"]*)', page)} == {"data:"}
    assert {address[:1] for address in re.findall(r'href="([^"]*)', page)} == {"#"}
    assert not re.search(r"<script|<link|url\(|@import", page)


def test_names_stay_text_in_the_plots(study):
    words = ["".join(picture.itertext()) for picture in pictures(study[1])]
    assert LEVEL in words[0]
    assert all(LABEL in text for text in words[:3])


@pytest.mark.skipif(BROWSER is None, reason="No Chromium.")
def test_a_browser_shows_the_plots_and_takes_names_as_text(study, tmp_path):
    (tmp_path / "report.html").write_text(study[1], encoding="utf-8")
    # The report allows no script, so a page around it does the looking.
    (tmp_path / "frame.html").write_text("""<meta charset="utf-8"><body><iframe src="report.html" width="1000" onload="
        const page = this.contentDocument;
        document.body.textContent = JSON.stringify({
            title: page.title,
            text: page.body.innerText,
            planted: page.querySelectorAll('#planted, script, h1 b').length,
            widths: [...page.images].map(image => image.naturalWidth),
            overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
        })"></iframe></body>""")
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    command = [BROWSER, "--headless", "--no-first-run", *(f"--disable-{feature}" for feature in quiet)]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += [f"--user-data-dir={tmp_path / 'profile'}", "--allow-file-access-from-files", "--dump-dom"]
    done = subprocess.run([*command, (tmp_path / "frame.html").as_uri()], capture_output=True, timeout=120, check=True)
    seen = json.loads(unescape(re.search(r"<body>(.*)</body>", done.stdout.decode(), re.DOTALL)[1]))
    assert seen["title"].startswith("<b>sales</b>.csv")
    assert LEVEL in seen["text"]
    assert LABEL in seen["text"]
    assert seen["planted"] == seen["overflow"] == 0
    assert len(seen["widths"]) == 4
    assert min(seen["widths"]) > 300


@pytest.mark.parametrize(
    ("command", "code", "expected"),
    [
        (["check"], 0, "What it does"),
        (["fit", "-f", "EZMPEC"], 0, "estimated set"),
        (["compare", "-f", "MPEC"], 2, "No program"),
    ],
)
def test_each_command_writes_a_report(tmp_path, command, code, expected):
    TABLE.to_csv(tmp_path / "sales.csv", index=False)
    line = [*command, str(tmp_path / "sales.csv"), "--quantity", "quantity", "--size", "size", "--linear", "x"]
    outcome = CliRunner().invoke(app, [*line, "--report", str(tmp_path / "out.html")], catch_exceptions=False)
    assert outcome.exit_code == code
    assert expected in (tmp_path / "out.html").read_text("utf-8")
