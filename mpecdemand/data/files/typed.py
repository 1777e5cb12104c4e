"""Formats whose columns carry their own types: Stata, Parquet and Feather."""

import io
import struct
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.data.files.cells import tidy
from mpecdemand.data.files.limits import require_shape
from mpecdemand.errors import InputError, require_extra

STATA_EPOCH = np.datetime64("1960-01-01")


def read_stata(raw: bytes, warn: Callable[[str], None]) -> pd.DataFrame:
    """Read a .dta file. Value labels replace a variable's codes only where they tell all of them apart."""
    try:
        # pandas warns at every label that is not UTF-8.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
            with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
                has_labels = bool(reader.value_labels())
            changed = (_labelled(raw, table) if has_labels else {}) | _periods(raw, table)
    except (ValueError, struct.error, IndexError, KeyError, OverflowError) as error:
        raise InputError(f"It is damaged, or not a Stata file ({error}). Save it again.") from error
    if any(warning.category is UnicodeWarning for warning in caught):
        warn("Some of its text is not UTF-8, and was read as latin-1. Check the labels that have accents.")
    for message in dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning):
        warn(" ".join(message.split()))
    return _tidied(table.assign(**changed))


def _periods(raw: bytes, table: pd.DataFrame) -> dict[str, pd.Series]:
    """pandas makes dates of years, halves, quarters, months and weeks. In Stata they are numbers, and stay so here."""
    names = [name for name, dtype in table.dtypes.items() if dtype.kind == "M"]
    if not names:
        return {}
    periods = {}
    stored = pd.read_stata(io.BytesIO(raw), columns=names, convert_dates=False, convert_categoricals=False)
    for name, values in stored.items():
        elapsed = table[name].to_numpy().astype("datetime64[ms]") - STATA_EPOCH
        counts = (elapsed / np.timedelta64(1, unit) for unit in ("D", "ms"))
        if all((np.abs(count - values) >= 1).any() for count in counts):
            periods[name] = values.astype(np.int64) if (values % 1 == 0).all() else values
    return periods


def _labelled(raw: bytes, table: pd.DataFrame) -> dict[str, pd.Series]:
    def labels(names: list[str]) -> dict[str, pd.Series]:
        try:
            part = pd.read_stata(io.BytesIO(raw), columns=names)
        except ValueError:
            # pandas refuses labels that repeat, so set apart the variables that have them.
            return {} if len(names) == 1 else labels(names[::2]) | labels(names[1::2])
        coded = part.select_dtypes("category")
        return {name: part[name] for name in coded if all(isinstance(x, str) for x in part[name].cat.categories)}

    return labels(list(table.columns))


def read_arrow(raw: bytes) -> pd.DataFrame:
    """Read a Parquet or Feather file. A saved index that has a name becomes a column."""
    pa, feather, parquet = (
        require_extra(module, "A Parquet or Feather file", "pip install pyarrow")
        for module in ("pyarrow", "pyarrow.feather", "pyarrow.parquet")
    )
    try:
        if raw.startswith(b"PAR1"):
            source = parquet.ParquetFile(pa.BufferReader(raw))
            require_shape(source.metadata.num_rows, source.metadata.num_columns)
            table = _from_arrow(source.read())
        else:
            table = _from_arrow(feather.read_table(pa.BufferReader(raw)))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"It is damaged or incomplete ({error}). Save or copy it again.") from error
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return _tidied(table.reset_index(named) if named else table)


def _from_arrow(table: Any) -> pd.DataFrame:
    try:
        return table.to_pandas()
    except (TypeError, ValueError):
        # pandas notes its own types in the file, and cannot read all of those notes back.
        return table.to_pandas(ignore_metadata=True)


def _tidied(table: pd.DataFrame) -> pd.DataFrame:
    require_shape(*table.shape)
    table = table.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)
    for position in range(table.shape[1]):
        if pd.api.types.infer_dtype(values := table.iloc[:, position]) == "string":
            table.isetitem(position, values.map({text: tidy(text) for text in values.dropna().unique()}))
    return table
