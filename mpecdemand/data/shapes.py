"""Recognise tables of the wrong shape: with no header, with a row of units, or in wide format."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.data.columns import rows
from mpecdemand.data.files.cells import MISSING_NUMBER
from mpecdemand.data.files.layout import NO_HEADER, place
from mpecdemand.data.files.numerals import numeral
from mpecdemand.errors import InputError, listing

SAMPLE_ROWS = 50


def refuse_units(table: pd.DataFrame, role: str, ids: Sequence[str]) -> None:
    """Refuse a first row that has no number, and has words where the rows below it have numbers."""
    if len(table) < 3 or any(map(_is_number, table.iloc[0])):
        return
    # If the first row's id appears again, the row is an observation.
    if any((table[name].iloc[1:] == table[name].iloc[0]).any() for name in ids if name in table.columns):
        return
    units = [
        f"{values.iloc[0]!r} in '{name}'"
        for name, values in table.head(SAMPLE_ROWS).items()
        if name not in ids and _is_word(values.iloc[0]) and _are_numbers(values.iloc[1:])
    ]
    if not units:
        return
    remedy = "Delete that row."
    if where := place(table, table.index[0]):
        names = repr(list(table.columns)) if table.shape[1] <= 12 else "[...]"
        remedy = f"Delete it, or skip it with File(..., header={where.split()[-1]}, names={names})."
    raise InputError(
        f"The {role} table starts with a row of units or names, and not of numbers: {listing(units, 3)} "
        f"({rows(table, np.arange(len(table)) == 0)}). {remedy}"
    )


def refuse_no_header(table: pd.DataFrame, role: str, wanted: Sequence[str]) -> None:
    """Refuse a table that has none of the wanted columns, and whose columns of numbers are all named by numbers."""
    if not wanted or any(name in table.columns for name in wanted):
        return
    numeric = [name for name, dtype in table.dtypes.items() if dtype.kind in "iuf"]
    if numeric and all(map(_is_number, numeric)):
        raise InputError(
            f"The {role} table has no column '{wanted[0]}', and its names look like data: {listing(table.columns)}. "
            + (NO_HEADER if "places" in table.attrs else "Name the frame's columns.")
        )


def wide_hint(table: pd.DataFrame, market: Sequence[str], product: str, sales: str) -> str:
    """Say how to reshape a table that has its products, or its markets, across the columns. Otherwise return ""."""
    markets = [name for name in market if name in table.columns]
    by_market = len(markets) == len(market) and product not in table.columns
    by_product = product in table.columns and len(markets) < len(market)
    keys = markets if by_market else [*markets, product]
    if sales in table.columns or not (by_market or by_product) or table.duplicated(keys).any():
        return ""
    across = [name for name, dtype in table.dtypes.items() if dtype.kind in "iuf" and name not in keys]
    if len(across) < 2:
        return ""
    what, new = ("products", product) if by_market else ("markets", next(m for m in market if m not in markets))
    stems = Counter(re.sub(r"(_[^_]+|\d+)$", "", str(name)) for name in across)
    if stems[sales] > 1:
        stubs = [stem for stem, count in stems.items() if count == stems[sales]]
        separator = "_" if any(str(name).startswith(f"{sales}_") for name in across) else ""
        line = f"pandas.wide_to_long(table, {stubs}, {keys}, {new!r}, sep={separator!r}, suffix='.+').reset_index()"
    else:
        line = f"table.melt({keys}, var_name={new!r}, value_name={sales!r})"
    return (
        f" If the {what} lie across the columns ({listing(across, 3)}), make one row for each market and product: "
        f"{line}, where table = File(path).read()."
    )


def _is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return numeral(cell.strip()).is_number
    return pd.api.types.is_number(cell) and cell == cell


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and cell.strip().lower() not in ("", *MISSING_NUMBER)


def _are_numbers(values: pd.Series) -> bool:
    return any(map(_is_number, values)) and all(_is_number(cell) or not _is_word(cell) for cell in values)
