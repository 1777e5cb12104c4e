"""A comparison as rounded cells, which every rendering shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpecdemand.reporting.comparison.columns import FACTS, STATISTICS, TEST, Column
from mpecdemand.results.outcome import ELASTICITY
from mpecdemand.results.sets import SetResult

EMPTY = "empty"
APPROXIMATE_RANGE = (
    "The elasticity's approximate range moves each parameter over its own range, at the fitted shares. It is not a "
    "confidence interval."
)


@dataclass(frozen=True)
class Row:
    """`cells` hold numbers, unless `words`. A `minor` row is indented, and gives details of the one above it."""

    label: str
    cells: list[str]
    minor: bool = False
    words: bool = False


@dataclass(frozen=True)
class Sheet:
    """Sections of rows under the estimators' labels, and (label, text) notes."""

    headings: list[str]
    sections: list[list[Row]]
    notes: list[tuple[str, str]]


def build_sheet(columns: Sequence[Column], names: Sequence[str], digits: int, diagnostics: bool) -> Sheet:
    """Lay out the status first, then the estimates, then the programs."""
    status = [Row("Status", [column.status for column in columns], words=True)]
    if any(tests := [_p_value(column.p_value) for column in columns]):
        status.append(Row(TEST, tests))
    estimates = [row for name in names for row in _estimate_rows(columns, name, digits)]
    facts = [
        Row(fact, [_fact(fact, column.facts[fact], digits) for column in columns])
        for fact in (FACTS[1:] if diagnostics else ["Objective", "Rows"])
    ]
    notes = [(column.label, note) for column in columns for note in _notes(column, names, diagnostics)]
    sections = [status, estimates, [row for row in facts if any(row.cells)]]
    return Sheet([column.label for column in columns], [rows for rows in sections if rows], notes)


def number(value: float, digits: int) -> str:
    """Round to significant digits, with an exponent only for the very large or small. NaN is blank."""
    if not np.isfinite(value) or value == 0:
        return "" if np.isnan(value) else f"{value + 0.0:g}"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}"
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
    return f"{value:.{max(digits - 1 - exponent, 0)}f}"


def supported_numbers(values: Mapping[str, float], digits: int) -> dict[str, str]:
    """Round each statistic at the second digit of the confidence interval's half-width, and its ends outwards.

    With no finite interval, keep two digits.
    """
    known = {statistic: float(values.get(statistic, np.nan)) for statistic in STATISTICS}
    half_width, text = (known["upper"] - known["lower"]) / 2, {}
    for statistic, value in known.items():
        if not 1e-4 <= abs(value) < 1e9:
            text[statistic] = number(value, min(digits, 2))
            continue
        exponent = int(np.floor(np.log10(abs(value))))
        places = 1 - (int(np.floor(np.log10(half_width))) if 0 < half_width < np.inf else exponent)
        if statistic == "std_error":
            places = 1 - exponent
        places = max(min(places, digits - 1 - exponent), 0)
        shifted = round(value * 10**places, 6)
        if statistic.endswith("lower"):
            shifted = np.floor(shifted)
        elif statistic.endswith("upper"):
            shifted = np.ceil(shifted)
        text[statistic] = f"{round(shifted) / 10**places:.{places}f}"
    return text


def _notes(column: Column, names: Sequence[str], diagnostics: bool) -> list[str]:
    """Return a column's notes. Its assumption, and those on the elasticity, are shown even without `diagnostics`."""
    notes = column.remarks if diagnostics or column.status != "converged" else []
    if column.assumption:
        notes = [f"Assumes that {column.assumption}.", *notes]
    if ELASTICITY in names:
        notes = [*notes, *column.warnings]
        if column.has_approximate_range:
            notes.append(APPROXIMATE_RANGE)
    return notes


def _estimate_rows(columns: Sequence[Column], name: str, digits: int) -> list[Row]:
    values = [column.estimates.reindex([name]).iloc[0] for column in columns]
    if name == ELASTICITY:
        text = [supported_numbers(row, digits) for row in values]
    else:
        text = [{statistic: number(row[statistic], digits) for statistic in STATISTICS} for row in values]
    minor = {"std. error": [f"({cell['std_error']})" if cell["std_error"] else "" for cell in text]}
    for level in dict.fromkeys(column.level for column in columns):
        minor[f"{100 * level:g}% interval"] = [
            _confidence(column, name, cell) if column.level == level else ""
            for column, cell in zip(columns, text, strict=True)
        ]
    for label, is_approximate in ("estimated set", False), ("approximate range", True):
        minor[label] = [
            _interval(cell["range_lower"], cell["range_upper"])
            if is_approximate == (name == ELASTICITY and column.has_approximate_range)
            else ""
            for column, cell in zip(columns, text, strict=True)
        ]
    rows = [Row(label, cells, minor=True) for label, cells in minor.items() if any(cells)]
    return [Row(name, [cell["estimate"] for cell in text]), *rows]


def _confidence(column: Column, name: str, cell: dict[str, str]) -> str:
    empty = isinstance(column.result, SetResult) and column.rejected and name in column.estimates.index
    return _interval(cell["lower"], cell["upper"]) or (EMPTY if empty else "")


def _interval(lower: str, upper: str) -> str:
    return f"[{lower or '?'}, {upper or '?'}]" if lower or upper else ""


def _p_value(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.3f}" if value >= 1e-3 else number(value, 2)


def _fact(label: str, value: float, digits: int) -> str:
    if np.isnan(value):
        return ""
    if label == "Objective":
        return number(value, digits + 2)
    return f"{value:.3f}" if label.startswith("Seconds") else f"{value:,}"
