"""Match column names that differ only in letter case, spaces or hyphens, such as "Market IDs" and market_ids."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pandas as pd

from mpecdemand.errors import InputError, listing

NUMBERED = re.compile(r"demand_instruments.*|nodes\d+")
# Quoted text is a value, and a word before a bracket is a function.
WORD = re.compile(r"""`([^`]+)`|'[^']*'|"[^"]*"|\d[\w.]*|([\w.]+)(?![\w.]|\s*\()""")


def key(name: Any) -> str:
    """Return a name in lower case, with underscores for spaces and hyphens."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", str(name)).casefold().strip())


def respellings(columns: Iterable[Any], wanted: Iterable[str], role: str) -> dict[Any, str]:
    """Map each column to the wanted name that it spells differently. An exact match is always left alone."""
    columns, wanted = list(columns), list(dict.fromkeys(wanted))
    by_key = defaultdict(list)
    for column in columns:
        if column not in wanted:
            by_key[key(column)].append(column)
    changes = {}
    for name in wanted:
        if name not in columns and (alike := by_key.pop(key(name), None)):
            if len(alike) > 1:
                raise InputError(
                    f"'{name}' could mean any of the columns {listing(map(repr, alike))} of the {role} table. Write "
                    "the name exactly, or rename one."
                )
            if "-" in name and len(parts := words(name)) > 1 and all(part in columns for part in parts):
                raise InputError(
                    f"'{name}' could mean the column '{alike[0]}' of the {role} table, or a difference of columns. "
                    f"Write '{alike[0]}', or '({name})' for the difference."
                )
            changes[alike[0]] = name
    return changes


def respelled(table: pd.DataFrame, wanted: Iterable[str], role: str) -> pd.DataFrame:
    """Return the table with its columns spelt as wanted."""
    changes = respellings(table.columns, wanted, role)
    return table.rename(columns=changes) if changes else table


def numbered(table: pd.DataFrame) -> list[str]:
    """Return the usual spelling of the table's `demand_instruments*` and `nodes*` columns."""
    return [key(name) for name in table.columns if NUMBERED.fullmatch(key(name)) and not NUMBERED.fullmatch(str(name))]


def words(formula: str) -> list[str]:
    """Return whatever in a formula could be a column's name."""
    return [quoted or bare for quoted, bare in WORD.findall(formula) if quoted or bare]
