"""A file's path, with the options for reading it."""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.data.files import layout
from mpecdemand.data.files.cells import MISSING_NUMBER
from mpecdemand.data.files.decoding import to_utf8
from mpecdemand.data.files.foreign import refuse_foreign
from mpecdemand.data.files.limits import lacks_memory
from mpecdemand.data.files.text import read_text
from mpecdemand.data.files.typed import read_arrow, read_stata
from mpecdemand.data.files.unpacking import ZIP, contents
from mpecdemand.data.files.workbooks import OLD_EXCEL, read_workbook
from mpecdemand.data.names import key
from mpecdemand.errors import InputError, require_choice, require_count, require_flag, require_type, shown

STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00")
SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
TOTAL = re.compile(r"(grand[ _])?(total|sum|gesamt)", re.IGNORECASE)


@dataclass(frozen=True)
class File:
    """A table in a file. `Data` takes a bare path too: use this when the sheet or the format must be stated.

    Args:
        path: Delimited text, a workbook (.xlsx, .xls, .xlsb or .ods), or a Stata, Parquet or Feather file. Any may
            be compressed.
        sheet: A workbook's sheet. By default, the only one that has the columns asked for.
        header: The line or row of the column names, counted from 1.
        separator: One character, "tab", or "space" for any run of spaces.
        decimal: "." or ",". The other is then the mark between thousands.
        encoding: Python's name for the encoding of text with no byte-order mark, such as "cp1252".
        names: The name of every column, in order, for a table with no header. With `header`, they replace that
            line, and the data start below it.
    """

    path: str | PathLike[str]
    _: KW_ONLY
    sheet: str | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | PathLike):
            raise InputError(f"A File takes a path, not {shown(self.path)}.")
        for name in ("sheet", "separator", "encoding"):
            require_type(name, getattr(self, name), str | None, "text")
        if self.names is not None:
            require_type("names", self.names, list | tuple | pd.Index, "a list of the columns' names")
            object.__setattr__(self, "names", names := tuple(_texts("names", self.names)))
            if not names or not all(map(str.strip, names)) or len(set(names)) < len(names):
                raise InputError(f"`names` must give each column a name of its own, not {shown(names)}.")
        if self.header is not None:
            require_count("header", self.header)
        if self.decimal is not None:
            require_choice("decimal", self.decimal, ".,")
        if self.separator not in (None, *SEPARATOR_NAMES) and not re.fullmatch(r"[\t !#-~]", str(self.separator)):
            raise InputError(f"`separator` must be one character, 'tab' or 'space', not {self.separator!r}.")

    def read(
        self, *, ids: Collection[str] = (), expect: Collection[str] = (), keep_totals: bool = False
    ) -> pd.DataFrame:
        """Return the table as a pandas frame, for changing it before `Data` takes it.

        Args:
            ids: Columns of labels, which are never read as decimals: "1.10" stays apart from "1.1".
            expect: Names that the header has. They help to find it, and its sheet.
            keep_totals: Keep a first or last row that is labelled as a total and holds the sums of the others.
        """
        require_flag("keep_totals", keep_totals)
        ids, expect = _texts("ids", ids), _texts("expect", expect)
        try:
            table = self._table(contents(Path(self.path).expanduser()), expect, ids)
            if not keep_totals:
                _refuse_totals(table)
        except Exception as error:
            if lacks_memory(error):
                raise InputError(
                    f"There is too little memory to read {self.path}. Reading takes several times a file's size. "
                    "Close other programs, ask for more memory, or save only the rows and columns that you need."
                ) from error
            if isinstance(error, InputError):
                raise InputError(f"Cannot read {self.path}. {error}") from error.__cause__
            raise
        for position, name in enumerate(table.columns):
            if key(name) in map(key, ids):
                self._warn_of_similar_labels(name, table.iloc[:, position])
        return table

    def _table(self, raw: bytes, expect: Collection[str], ids: Collection[str]) -> pd.DataFrame:
        refuse_foreign(raw, Path(self.path).as_posix())
        if raw.startswith((ZIP, OLD_EXCEL)):
            table = read_workbook(raw, expect, ids, self.sheet, self.decimal, self.header, self.names)
            return layout.renumber(table, "row")
        if self.sheet is not None:
            raise InputError("It is not a workbook, and so has no sheets. Leave `sheet` out.")
        if raw.startswith((b"PAR1", b"ARROW1")) or STATA.match(raw):
            if self.names is not None:
                raise InputError("Its columns have names already. Leave `names` out.")
            return read_stata(raw, self._warn) if STATA.match(raw) else read_arrow(raw)
        separator = SEPARATOR_NAMES.get(self.separator or "", self.separator)
        text = to_utf8(raw, self.encoding, self._warn)
        return layout.renumber(read_text(text, expect, ids, separator, self.decimal, self.header, self.names), "line")

    def _warn_of_similar_labels(self, name: str, values: pd.Series) -> None:
        """Labels are taken as written, but a typing error would add a product or a market."""
        if values.dtype.kind != "O":
            return
        alike = defaultdict(list)
        for text in values.dropna().unique():
            if isinstance(text, str):
                alike[re.sub("['\N{RIGHT SINGLE QUOTATION MARK}]|\\.$", "", key(text))].append(text)
        if texts := next((texts for texts in alike.values() if len(texts) > 1), None):
            self._warn(f"Column '{name}' has both {texts[0]!r} and {texts[1]!r}, which count as different.")
        if missing := sorted(alike.keys() & MISSING_NUMBER):
            self._warn(f"In column '{name}', {alike[missing[0]][0]!r} counts as a label. Leave a missing value empty.")

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", stacklevel=2)


def _texts(argument: str, names: Any) -> list[str]:
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    for name in listed:
        require_type(argument, name, str, "names of columns")
    return listed


def _refuse_totals(table: pd.DataFrame) -> None:
    """Refuse a first or last row that is labelled as a total, and equals the sum of the others in some column."""
    if len(table) <= 2:
        return
    numbers = table.select_dtypes("number")
    for row in (0, -1):
        labels = [cell for cell in table.iloc[row] if isinstance(cell, str) and TOTAL.match(cell)]
        if labels:
            last, sums = (part.to_numpy(float, na_value=np.nan) for part in (numbers.iloc[row], numbers.sum()))
            if (np.isclose(2 * last, sums, rtol=1e-6, atol=0) & (last != 0)).any():
                where = layout.place(table, table.index[row]) or "one row"
                raise InputError(f"It has the totals of the other rows in {where} ({labels[0]!r}). Remove that row.")
