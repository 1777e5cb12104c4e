"""The files that a command writes. Their names are checked before any work is done."""

import math
import os
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpecdemand.cli.output import say
from mpecdemand.errors import InputError, listing, require_extra

if TYPE_CHECKING:
    import pandas as pd

    from mpecdemand.reporting.comparison import Comparison

TABLE_FORMS = {".csv": "to_csv", ".tex": "to_latex", ".html": "to_html", ".txt": "to_text"}
# What each flag writes, and the endings that say so.
WRITTEN = {
    "report": ("an HTML page", (".html", ".htm")),
    "rows": ("CSV, a workbook or Parquet", (".csv", ".xlsx", ".parquet", ".txt")),
    "save": ("a result for mpecdemand.load", (".mpec", ".zip")),
}
# Endings that name a format, and so are refused for a file of another format. Any other ending, or none, is allowed.
FORMATS = {
    *(".csv", ".tsv", ".txt", ".json", ".xml", ".toml", ".yaml", ".md", ".tex", ".html", ".htm"),
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".doc", ".docx", ".odt", ".rtf", ".pptx", ".pdf", ".png", ".svg"),
    *(".parquet", ".feather", ".arrow", ".dta", ".mat", ".rds", ".rda", ".rdata", ".sav", ".sas7bdat", ".h5"),
    *(".pkl", ".pickle", ".mpec", ".zip", ".gz", ".bz2", ".xz", ".zst"),
}
ROW_LIBRARIES = {".xlsx": "openpyxl", ".parquet": "pyarrow"}
SHEET_ROWS = 2**20 - 1


def require_writable(inputs: Iterable[Path], **destinations: Path | None) -> None:
    """Refuse a destination that cannot be written, or that would replace an input or another output."""
    taken = {path.resolve(): "an input" for path in inputs}
    for flag, path in destinations.items():
        if path is None:
            continue
        if path.is_dir():
            raise InputError(f"--{flag} {path} is a folder. Name a file.")
        if not path.parent.is_dir():
            raise InputError(f"--{flag} {path}: there is no folder {path.parent}. Create it first.")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"--{flag} {path} cannot be written. Choose another place.")
        for other, role in taken.items():
            if path.resolve() == other or (path.exists() and other.exists() and path.samefile(other)):
                raise InputError(f"--{flag} {path} would overwrite {role}. Choose another name.")
        taken[path.resolve()] = f"the file of --{flag}"
        _require_ending(flag, path)


def _require_ending(flag: str, path: Path) -> None:
    ending = path.suffix.lower()
    if flag == "table":
        if ending not in TABLE_FORMS:
            raise InputError(f"--table {path} must end in one of {listing(TABLE_FORMS)}.")
        return
    what, endings = WRITTEN[flag]
    if ending in FORMATS and ending not in endings:
        raise InputError(f"--{flag} writes {what}, so {path} must end in one of {listing(endings)}.")
    if flag == "rows" and (library := ROW_LIBRARIES.get(ending)):
        require_extra(library, f"--rows {path}", f"pip install {library}")


def require_room(path: Path | None, rows: int) -> None:
    """Refuse more rows than a sheet holds."""
    if path is not None and path.suffix.lower() == ".xlsx" and rows > SHEET_ROWS:
        raise InputError(f"--rows {path}: a sheet holds {SHEET_ROWS:,} rows, not {rows:,}. Write .csv or .parquet.")


def write_text(path: Path, text: str) -> None:
    """Write a file in UTF-8, and say so."""
    path.write_text(text, encoding="utf-8")
    say(f"Wrote {path}")


def write_table(path: Path, comparison: "Comparison") -> None:
    """Write the table of estimates in the form that the file's ending names."""
    write_text(path, getattr(comparison, TABLE_FORMS[path.suffix.lower()])())


def write_rows(path: Path, table: "pd.DataFrame") -> None:
    """Write a table as a workbook or Parquet if the file's ending says so, and otherwise as CSV."""
    from mpecdemand.runtime.escaping import csv_text

    match path.suffix.lower():
        case ".xlsx":
            _write_workbook(path, table)
        case ".parquet":
            # A column of Parquet has one type, and labels may mix numbers and text.
            as_text = {name: str for name, dtype in table.dtypes.items() if dtype == "O"}
            table.astype(as_text).to_parquet(path, engine="pyarrow", index=False)
        case _:
            return write_text(path, csv_text(table, index=False))
    say(f"Wrote {path}")


def _write_workbook(path: Path, table: "pd.DataFrame") -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    def cell(value: Any) -> Any:
        # A sheet keeps 15 digits of a number, which is too few for some ids.
        if isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15):
            if math.isnan(value):
                return None
            return value if math.isfinite(value) else str(value)
        text = ILLEGAL_CHARACTERS_RE.sub(lambda match: repr(match[0])[1:-1], str(value).removesuffix(" 00:00:00"))
        written = WriteOnlyCell(sheet, text)
        written.data_type = "s"  # Or else a label that starts with "=" would be a formula.
        return written

    book = Workbook(write_only=True)
    sheet = book.create_sheet("rows")
    for row in chain([table.columns], table.itertuples(index=False, name=None)):
        sheet.append(list(map(cell, row)))
    book.save(path)
