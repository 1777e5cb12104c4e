"""Find the table among titles and blank rows, in a text file or a sheet alike."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from mpecdemand.data.files.cells import tidy
from mpecdemand.data.files.numerals import numeral
from mpecdemand.data.names import key
from mpecdemand.errors import InputError, counted, listing

SAMPLE_ROWS = 200
NO_HEADER = "Add a row of column names, or give them in order with File(..., names=[...])."
Rows = Sequence[Sequence[str]]


def matches(row: Sequence[str], wanted: Collection[str]) -> int:
    """Count the wanted names in a row."""
    return len({key(tidy(cell)) for cell in row if cell} & set(map(key, wanted)))


def count_numbers(row: Sequence[str]) -> int:
    """Count the cells that are numbers."""
    return sum(numeral(cell.strip()).is_number for cell in row)


def find_header(rows: Rows, wanted: Collection[str]) -> int | None:
    """Return the row with most of the wanted names or, failing that, the fullest row above the numbers."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        return None
    found = [(matches(row, wanted), count) for row, count in zip(rows, filled, strict=True)]
    if max(found)[0]:
        return found.index(max(found))
    usual = Counter(count for count in reversed(filled) if count).most_common(1)[0][0]
    full = [i for i, count in enumerate(filled) if count >= usual]
    first_data = next((i for i in full if count_numbers(rows[i])), len(rows))
    # A header can hold numbers, such as years, and is then the first full row itself.
    if not any(2 * count > usual for count in filled[:first_data]):
        return first_data
    return filled.index(max(filled[:first_data]))


def require_names_fit(names: Sequence[str], rows: Rows) -> None:
    """Refuse names that are fewer or more than the columns, since they might then be given to the wrong ones."""
    used = max((i + 1 for row in rows for i, cell in enumerate(row) if cell.strip()), default=len(names))
    if not used <= len(names) <= max(map(len, rows), default=len(names)):
        raise InputError(f"It has {counted(used, 'column')}, and `names` has {len(names)}. Name each one, in order.")


def label(body: pd.DataFrame, header: Sequence[str], unit: str) -> pd.DataFrame:
    """Name the columns, and drop what is blank. The index of `body` is each row's place in the file."""
    names = [" ".join((tidy(cell) or "").split()) for cell in header]
    last = max((i for i, name in enumerate(names) if name), default=-1)
    names += [""] * (body.shape[1] - len(names))
    kept = []
    for position, name in enumerate(names):
        if not name and (filled := body[position].notna()).any():
            if position > last and unit == "line":
                raise InputError(
                    f"Line {filled.idxmax():,} has more fields than the header has names. Put quotes around values "
                    "that hold the separator, name every column, or set File(..., separator=...) or "
                    "File(..., header=...)."
                )
            names[position] = f"Unnamed: {position}"
        if names[position]:
            kept.append(position)
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        remedy = "Rename or remove the repeats."
        if count_numbers(repeated):
            remedy = NO_HEADER
        elif len(repeated) > 1:
            remedy += " If the products lie across the columns, make one row for each market and product."
        raise InputError(f"It has several columns named {listing(repeated)}. {remedy}")
    return body[kept].set_axis([names[position] for position in kept], axis=1).dropna(how="all")


def renumber(table: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Index the rows from zero, and note where they lie in the file, for messages."""
    shifts = table.index.to_numpy() - np.arange(len(table))
    steps = np.flatnonzero(np.diff(shifts, prepend=-1))
    table = table.reset_index(drop=True)
    # pandas copies `attrs` at every step, so they must stay small.
    if len(steps) <= 20:
        table.attrs["places"] = [unit, *([int(row), int(shifts[row])] for row in steps)]
    return table


def place(table: pd.DataFrame, row: object) -> str | None:
    """Say where the row with this index label lies in its file, if that is known."""
    if "places" not in table.attrs or not isinstance(row, int | np.integer):
        return None
    unit, *steps = table.attrs["places"]
    return next((f"{unit} {row + shift}" for first, shift in reversed(steps) if first <= row), None)
