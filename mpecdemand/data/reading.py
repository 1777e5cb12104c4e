"""The one place that turns a path or a frame into a pandas table."""

from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from mpecdemand.errors import InputError, listing

Source: TypeAlias = pd.DataFrame | np.ndarray | str | PathLike[str]


def read_table(source: Source, role: str, ids: Collection[str]) -> pd.DataFrame:
    """Return a private copy of the table. In a file, the `ids` columns keep their leading zeros."""
    if isinstance(source, str | PathLike):
        table = _read_csv(Path(source), role, ids)
    elif isinstance(source, pd.DataFrame):
        table = source.copy()
    elif isinstance(source, np.ndarray) and source.dtype.names:
        table = pd.DataFrame(source)
    else:
        raise InputError(f"The {role} table must be a DataFrame or a path, not a {type(source).__name__}.")
    if table.columns.has_duplicates:
        repeated = listing(table.columns[table.columns.duplicated()].unique())
        raise InputError(f"The {role} table has several columns named {repeated}. Rename or remove the repeats.")
    if not len(table):
        raise InputError(f"The {role} table has no rows.")
    return table


def _read_csv(path: Path, role: str, ids: Collection[str]) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, converters=dict.fromkeys(ids, str), low_memory=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the {role} table from {path}: {error}") from error
    for name in set(ids) & set(table.columns):
        text = table[name].where(table[name] != "")
        whole_numbers = text.str.fullmatch(r"0|-?[1-9]\d{0,17}", na=False).all()
        table[name] = text.astype(np.int64) if whole_numbers else text
    return table
