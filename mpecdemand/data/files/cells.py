"""From cells as they were typed to columns of ids, numbers or text. Each distinct value is read once."""

import datetime
import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.data.files.numerals import Numeral, numeral
from mpecdemand.data.names import key
from mpecdemand.errors import InputError
from mpecdemand.runtime.arrays import Array

MISSING = re.compile(r"|\.|nan|NaN|<NA>|#N/A|#(DIV/0|VALUE|REF|NUM|NULL)!|#NAME\?")
# Among words these are labels, as NA is for North America.
MISSING_NUMBER = {"na", "n/a", "n.a.", "nan", "null", "none", "-", "--", "..", "\\n", "$-", "$ -"}
MISSING_NUMBER |= {"\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}"}
INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
PADDED = re.compile(r"0\d+|\d{19,}")
INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(\.0+)?")
INVISIBLE = "\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"


def tidy(cell: Any) -> Any:
    """Return a cell without stray spaces, with one form of each accent, and a date as text. None if it is empty."""
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFC", cell.strip(INVISIBLE)).replace("\N{NO-BREAK SPACE}", " ")
        cell = cell.strip()
        return None if MISSING.fullmatch(cell) else cell
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return str(cell).removesuffix(" 00:00:00")
    return cell


def as_text(cell: Any) -> str:
    """Return a spreadsheet's cell as a text file would have it."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if (cell := tidy(cell)) is None else str(cell)


@dataclass(frozen=True)
class Column:
    """A column's distinct cells, and which of them each row holds (-1 for none)."""

    name: str
    codes: Array
    cells: list[Any]

    @classmethod
    def of(cls, name: str, values: pd.Series) -> "Column":
        """Tidy a column's distinct values."""
        codes, distinct = pd.factorize(values)
        return cls(name, codes, [tidy(cell) for cell in distinct.tolist()])

    @cached_property
    def numerals(self) -> dict[str, Numeral]:
        """Each cell that is text, read as a number."""
        texts = (cell for cell in self.cells if isinstance(cell, str) and cell.lower() not in MISSING_NUMBER)
        return {text: numeral(text) for text in texts if not INFINITE.fullmatch(text)}

    @cached_property
    def is_numeric(self) -> bool:
        """Whether most of the distinct cells are numbers."""
        words = sum(not found.is_number for found in self.numerals.values())
        return 2 * words < sum(cell is not None for cell in self.cells)

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that the cells prove."""
        return marks_of(self.numerals.values()) if self.is_numeric else set()

    def ids(self) -> Array:
        """Return whole numbers if all are plainly so, and otherwise the text as it stands."""
        texts = [as_text(cell) or None for cell in self.cells]
        present = [text for text in texts if text and text.lower() not in MISSING_NUMBER]
        if not present or not all(map(WHOLE.fullmatch, present)):
            return self._spread(texts, object)
        whole = [int(text.partition(".")[0]) if text and WHOLE.fullmatch(text) else None for text in texts]
        return self._spread(whole, np.int64 if self._is_complete(whole) else object)

    def values(self, decimal: str | None) -> Array:
        """Return numbers or truth values where every cell is one, and otherwise text."""
        words = {str(cell).lower() for cell in self.cells if cell is not None}
        if words and words <= {"true", "false"}:
            truths = [None if cell is None else str(cell).lower() == "true" for cell in self.cells]
            return self._spread(truths, bool if self._is_complete(truths) else object)
        units = {found.unit for found in self.numerals.values() if found.is_number and found.point != "0"}
        if self.is_numeric and len(units) < 2 and not self._is_code():
            written = [self._written(cell, decimal) for cell in self.cells]
            if any(found.under(decimal or ".") is None for found in self.numerals.values()):
                # Only the cells at fault stay unreadable, so that a later message can name them.
                return self._spread(written, object)
            numbers = [
                None if text is None else int(text) if WHOLE.fullmatch(text) and "." not in text else float(text)
                for text in written
            ]
            whole = self._is_complete(numbers) and not any(isinstance(number, float) for number in numbers)
            return self._spread(numbers, np.int64 if whole else float)
        return self._spread([as_text(cell) or None for cell in self.cells], object)

    def _is_code(self) -> bool:
        """As numbers, digits with leading zeros, or very many digits, could lose what tells them apart."""
        return any(map(PADDED.fullmatch, self.numerals)) and all(map(str.isdigit, self.numerals))

    def _written(self, cell: Any, decimal: str | None) -> str | None:
        if not isinstance(cell, str):
            return None if cell is None else as_text(float(cell))
        if (found := self.numerals.get(cell)) is None:
            return cell if INFINITE.fullmatch(cell) else None
        if decimal is None and found.point != found.comma:
            raise InputError(
                f"Column '{self.name}' has '{cell}', which is {found.point} with a decimal point and {found.comma} "
                "with a decimal comma, and the file does not show which it uses. Say which with "
                "File(..., decimal='.') or File(..., decimal=',')."
            )
        # The added words keep a number with the other decimal mark from being converted later.
        return found.under(decimal or ".") or (f"{cell} (another decimal mark)" if found.is_number else cell)

    def _is_complete(self, values: list[Any]) -> bool:
        return bool(self.codes.min(initial=0) >= 0) and None not in values

    def _spread(self, values: list[Any], dtype: type) -> Array:
        filler = [] if dtype in (bool, np.int64) else [None]
        return np.array([*values, *filler], dtype)[self.codes]


def marks_of(numerals: Iterable[Numeral]) -> set[str]:
    """Return the decimal marks that some cell proves."""
    return {mark for found in numerals if (mark := found.mark)}


def _plain_integers(values: pd.Series) -> Array | None:
    """Most columns of counts and ids need none of the care above, and are far quicker without it."""
    codes, distinct = pd.factorize(values)
    cells = distinct.tolist()
    if codes.min(initial=0) < 0 or not all(isinstance(cell, str) and INTEGER.fullmatch(cell) for cell in cells):
        return None
    return np.array(list(map(int, cells)), np.int64)[codes]


def convert(
    table: pd.DataFrame,
    ids: Collection[str],
    decimal: str | None,
    proven: Collection[str] = (),
    usual: str | None = None,
) -> pd.DataFrame:
    """Give each column its type. Floating-point columns that are not ids have theirs already.

    A column's decimal mark is `decimal`, or the one that its cells prove, or the only one that the rest of the file
    proves (`proven` adds to those), or, where nothing proves any, the `usual` one.
    """
    id_keys = set(map(key, ids))
    pending = [name for name in table.columns if key(name) in id_keys or table[name].dtype.kind != "f"]
    converted = {name: whole for name in pending if (whole := _plain_integers(table[name])) is not None}
    columns = [Column.of(name, table[name]) for name in pending if name not in converted]
    everywhere = set(proven).union(*(column.marks for column in columns if key(column.name) not in id_keys))
    of_file = usual
    if everywhere:
        of_file = min(everywhere) if len(everywhere) == 1 else None
    for column in columns:
        if key(column.name) in id_keys:
            converted[column.name] = column.ids()
        else:
            of_column = "." if "." in column.marks else min(column.marks, default=None)
            converted[column.name] = column.values(decimal or of_column or of_file)
    return pd.DataFrame({name: converted.get(name, table[name]) for name in table.columns}, table.index)
