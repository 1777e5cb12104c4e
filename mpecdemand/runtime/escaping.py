"""Escape users' text, so that HTML, spreadsheets and plots do not read it as code."""

import html
from typing import Any

import pandas as pd


def escape_html(text: Any) -> str:
    """Return text that is safe in an HTML element or a quoted attribute."""
    return html.escape(str(text))


def escape_plot(text: Any) -> str:
    """Return text that matplotlib does not read as mathematics."""
    return str(text).replace("$", r"\$")


def escape_csv(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Numbers pass unchanged."""
    risky = isinstance(value, str) and (value.startswith(("\t", "\r")) or value.lstrip().startswith(tuple("=+-@")))
    return "'" + value if risky else value


def csv_text(table: pd.DataFrame, index: bool = True) -> str:
    """Return a table as CSV, with the text of its cells, labels and headings escaped."""
    safe = table.copy()
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(position, table.iloc[:, position].astype(object).map(escape_csv).to_numpy())
    safe.index, safe.columns = _escaped_labels(table.index), _escaped_labels(table.columns)
    return str(safe.to_csv(index=index, lineterminator="\r\n")).replace("\r\n", "\n")


def _escaped_labels(labels: pd.Index) -> pd.Index:
    levels = [labels.get_level_values(level).map(escape_csv) for level in range(labels.nlevels)]
    names = [escape_csv(name) for name in labels.names]
    return pd.MultiIndex.from_arrays(levels, names=names) if len(levels) > 1 else levels[0].rename(names[0])
