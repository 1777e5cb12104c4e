"""Excel workbooks, through openpyxl."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

import pandas as pd

from mpecdemand.data.files import layout
from mpecdemand.data.files.cells import as_text, convert
from mpecdemand.data.files.limits import require_shape
from mpecdemand.errors import InputError, listing, require_choice


def read_workbook(
    raw: bytes,
    required: Collection[str],
    ids: Collection[str],
    sheet: str | None,
    decimal: str | None,
    header: int | None,
) -> pd.DataFrame:
    """Read the named sheet, or the only one with the required columns. The index is each row's number there."""
    try:
        from openpyxl import load_workbook
    except ImportError as error:
        raise InputError("Excel files need openpyxl. Install it with `pip install openpyxl`.") from error
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and other ornaments that it leaves out.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
            if sheet is not None:
                require_choice("sheet", sheet, [one.title for one in book.worksheets])
            chosen, at = _choose([book[sheet]] if sheet else book.worksheets, required, header)
            names, body = _body(chosen, at)
    except InputError:
        raise
    except (KeyError, IndexError, OSError, SyntaxError, TypeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"It is damaged, or not an .xlsx workbook ({error}). Save it again as .xlsx.") from error
    table = layout.label(body.mask(body == ""), names, "row").infer_objects()
    # Dates become text, as in a text file, and whole numbers become integers.
    plain = [name for name in table if table[name].dtype.kind != "f" or (table[name] % 1 == 0).all()]
    return convert(table.astype(dict.fromkeys(plain, object)), ids, decimal)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs state a sheet's extent wrongly, and openpyxl would cut the table to it.
    sheet.reset_dimensions()
    return sheet.iter_rows(values_only=True)


def _choose(sheets: list[Any], required: Collection[str], header: int | None) -> tuple[Any, int]:
    """Return the sheet, and its header's position."""
    candidates = []
    for sheet in sheets:
        rows = [list(map(as_text, row)) for row in islice(_rows(sheet), layout.SAMPLE_ROWS + (header or 0))]
        at = layout.find_header(rows, required) if header is None else header - 1
        if at is not None and at < len(rows):
            is_table = sum(map(bool, rows[at])) > 1 and at + 1 < len(rows)
            candidates.append(((layout.matches(rows[at], required), is_table), sheet, at))
    if not candidates:
        raise InputError("It is empty." if header is None else f"It ends before row {header:,}. Correct `header`.")
    top = max(score for score, _, _ in candidates)
    best = [(sheet, at) for score, sheet, at in candidates if score == top]
    if len(best) > 1:
        names = [sheet.title for sheet, _ in best]
        raise InputError(
            f"The table could be on any of the sheets {listing(names, 12)}. Choose one, as in "
            f"File(..., sheet={names[0]!r})."
        )
    return best[0]


def _body(sheet: Any, at: int) -> tuple[list[str], pd.DataFrame]:
    """Return the header, and the rows below it that hold something."""
    rows = islice(_rows(sheet), at, None)
    names = [as_text(cell) for cell in next(rows)]
    filled, width = {}, len(names)
    for number, row in enumerate(rows, at + 2):
        if used := next((i for i in range(len(row), 0, -1) if row[i - 1] is not None), 0):
            filled[number], width = row[:used], max(width, used)
            require_shape(len(filled), width, sheet=True)
    padded = [(*row, *[None] * (width - len(row))) for row in filled.values()]
    return names, pd.DataFrame(padded, pd.Index(list(filled), dtype=int), range(width), dtype=object)
