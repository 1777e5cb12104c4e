"""The diagnosis of a data set, and the HTML page that reports on a study."""

from mpecdemand.reporting.report.page import render_report

__all__ = ["render_report"]
