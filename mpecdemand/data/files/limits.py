"""Limits on a file's size. Each is checked before the table is built."""

import re

from mpecdemand.errors import InputError

MOST_BYTES = 4 * 10**9
MOST_WORKBOOK_BYTES = 10**9
MOST_ROWS = 50_000_000
MOST_COLUMNS = 50_000
MOST_CELLS = 500_000_000
MOST_SHEET_CELLS = 50_000_000
REMEDY = "Save only the rows and columns that you need, or read it yourself and pass the DataFrame."
NO_MEMORY = re.compile(
    r"out of memory|not enough memory|allocate memory|bad_alloc|alloc of size|failed to map segment|launch worker|"
    r"insufficient memory|allocation error",
    re.IGNORECASE,
)


def lacks_memory(error: BaseException | None) -> bool:
    """Say whether an error was caused by too little memory, which parsers report as if the file were at fault."""
    while error is not None:
        if isinstance(error, MemoryError) or (not isinstance(error, InputError) and NO_MEMORY.search(str(error))):
            return True
        error = error.__cause__ or error.__context__
    return False


def require_bytes(size: int, workbook: bool = False) -> None:
    """Refuse a file that is too large, packed or unpacked."""
    if size > (most := MOST_WORKBOOK_BYTES if workbook else MOST_BYTES):
        raise InputError(f"It holds more than the limit of {most:,} bytes. {REMEDY}")


def require_shape(rows: int, columns: int, sheet: bool = False) -> None:
    """Refuse a table that is too large. A spreadsheet's cells take more memory than others."""
    cells = MOST_SHEET_CELLS if sheet else MOST_CELLS
    if rows > MOST_ROWS or columns > MOST_COLUMNS or rows * columns > cells:
        raise InputError(
            f"It has {rows:,} rows and {columns:,} columns, and the limits are {MOST_ROWS:,} rows, {MOST_COLUMNS:,} "
            f"columns and {cells:,} cells. {REMEDY}"
        )
