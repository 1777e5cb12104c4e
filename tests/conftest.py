"""Tests of other software skip where it is missing. A run that has installed it says so, and then they fail."""

import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--require",
        action="append",
        default=[],
        metavar="NAME",
        help="Fail a test that would be skipped for lack of NAME: cyipopt, ipopt or pdflatex.",
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and any(f"needs {name}" in str(report.longrepr) for name in item.config.getoption("require")):
        report.outcome, report.longrepr = "failed", f"This run may not skip it. {report.longrepr[2]}"
    return report
