"""Workbooks: .xlsx through openpyxl, and .xls, .xlsb and .ods through calamine."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache, partial
from itertools import islice
from typing import Any

import pandas as pd

from mpecdemand.data.files import layout
from mpecdemand.data.files.cells import as_text, convert
from mpecdemand.data.files.limits import require_shape
from mpecdemand.errors import InputError, listing, require_choice, require_extra

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
DAMAGE = KeyError, IndexError, OSError, SyntaxError, TypeError, ValueError, zipfile.BadZipFile, zlib.error
# By a sheet's name, a function that yields its rows from the first, with None for an empty cell.
Sheets = dict[str, Callable[[], Iterator[Sequence[Any]]]]


def read_workbook(
    raw: bytes,
    required: Collection[str],
    ids: Collection[str],
    sheet: str | None,
    decimal: str | None,
    header: int | None,
    names: Sequence[str] | None,
) -> pd.DataFrame:
    """Read the named sheet, or the only one with the required columns. The index is each row's number there."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and other formatting that it ignores.
            warnings.filterwarnings("ignore", module="openpyxl")
            sheets = _xlsx_sheets(raw) if _is_xlsx(raw) else _other_sheets(raw)
            if sheet is not None:
                require_choice("sheet", sheet, sheets)
                sheets = {sheet: sheets[sheet]}
            chosen, above, found = _choose(sheets, required, header, names)
            body = _body(islice(sheets[chosen](), above, None), above + 1, len(found))
    except InputError:
        raise
    except DAMAGE as error:
        raise _damaged(error) from error
    table = layout.label(body.mask(body == ""), found, "row").infer_objects()
    # Dates become text, as in a text file, and whole numbers become integers.
    plain = [name for name in table if table[name].dtype.kind != "f" or (table[name] % 1 == 0).all()]
    return convert(table.astype(dict.fromkeys(plain, object)), ids, decimal)


def _damaged(error: BaseException) -> InputError:
    return InputError(f"It is damaged, has a password, or is not a workbook ({error}). Save it as .xlsx without one.")


def _is_xlsx(raw: bytes) -> bool:
    if raw.startswith(OLD_EXCEL):
        return False
    return {"mimetype", "xl/workbook.bin"}.isdisjoint(zipfile.ZipFile(io.BytesIO(raw)).namelist())


def _xlsx_sheets(raw: bytes) -> Sheets:
    def rows(sheet: Any) -> Iterator[Sequence[Any]]:
        # Some programs state a sheet's extent wrongly, and openpyxl would cut the table to it.
        sheet.reset_dimensions()
        return sheet.iter_rows(values_only=True)

    openpyxl = require_extra("openpyxl", "An .xlsx workbook", "pip install openpyxl")
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
    return {sheet.title: partial(rows, sheet) for sheet in book.worksheets}


def _other_sheets(raw: bytes) -> Sheets:
    calamine = require_extra("python_calamine", "An .xls, .xlsb or .ods workbook", "pip install python-calamine")

    def guarded(function: Callable[[Any], Any], argument: Any) -> Any:
        try:
            return function(argument)
        except BaseException as error:
            # Some damage makes Rust panic, which is no Exception and has no class to import.
            if isinstance(error, calamine.CalamineError) or type(error).__name__ == "PanicException":
                raise _damaged(error) from error
            raise

    @cache
    def cells(name: str) -> list[list[Any]]:
        sheet = guarded(book.get_sheet_by_name, name)
        require_shape(sheet.total_height, sheet.total_width, sheet=True)
        return sheet.to_python(skip_empty_area=False)

    def rows(name: str) -> Iterator[Sequence[Any]]:
        return ([None if cell == "" else cell for cell in row] for row in cells(name))

    book = guarded(calamine.CalamineWorkbook.from_filelike, io.BytesIO(raw))
    worksheets = (sheet.name for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet)
    return {name: partial(rows, name) for name in worksheets}


def _choose(
    sheets: Sheets, required: Collection[str], header: int | None, names: Sequence[str] | None
) -> tuple[str, int, Sequence[str]]:
    """Return the sheet, the number of rows above its data, and the names of its columns."""
    candidates = []
    for title, read in sheets.items():
        rows = [list(map(as_text, row)) for row in islice(read(), layout.SAMPLE_ROWS + (header or 0))]
        if names is not None:
            if any(map(any, body := rows[header or 0 :])):
                candidates.append(((0, max(sum(map(bool, row)) for row in body) > 1), title, header or 0, body))
            continue
        at = layout.find_header(rows, required) if header is None else header - 1
        if at is not None and at < len(rows):
            is_table = sum(map(bool, rows[at])) > 1 and at + 1 < len(rows)
            candidates.append(((layout.matches(rows[at], required), is_table), title, at + 1, rows[at:]))
    if not candidates:
        raise InputError("It is empty." if header is None else f"It ends before row {header:,}. Correct `header`.")
    top = max(score for score, *_ in candidates)
    best = [candidate for candidate in candidates if candidate[0] == top]
    if len(best) > 1:
        titles = [title for _, title, *_ in best]
        raise InputError(
            f"The table could be on any of the sheets {listing(titles, 12)}. Choose one, as in "
            f"File(..., sheet={titles[0]!r})."
        )
    _, title, above, rows = best[0]
    if names is None:
        return title, above, rows[0]
    # The names start at the first column that holds anything.
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in rows if any(row))
    layout.require_names_fit(names, [row[margin:] for row in rows])
    return title, above, [""] * margin + list(names)


def _body(rows: Iterator[Sequence[Any]], first: int, width: int) -> pd.DataFrame:
    """Return the rows that hold something, numbered from `first`."""
    filled = {}
    for number, row in enumerate(rows, first):
        if used := next((i for i in range(len(row), 0, -1) if row[i - 1] is not None), 0):
            filled[number], width = row[:used], max(width, used)
            require_shape(len(filled), width, sheet=True)
    padded = [(*row, *[None] * (width - len(row))) for row in filled.values()]
    return pd.DataFrame(padded, pd.Index(list(filled), dtype=int), range(width), dtype=object)
