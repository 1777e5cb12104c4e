"""Fetch columns from a table, refusing what is absent, missing or not a number."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mpecdemand.arrays import Array
from mpecdemand.data.files.layout import place
from mpecdemand.errors import InputError, listing, suggestion


def column(table: pd.DataFrame, name: str, role: str = "products") -> pd.Series:
    """Return a column that has no missing or infinite value."""
    if name not in table.columns:
        raise InputError(f"The {role} table has no column '{name}'. {suggestion(name, table.columns)}")
    values = table[name]
    bad = values.isna().to_numpy()
    if values.dtype.kind == "f":
        bad = bad | np.isinf(values.to_numpy(float, na_value=np.nan))
    if bad.any():
        raise InputError(
            f"Column '{name}' of the {role} table is missing or infinite in {rows(table, bad)}. "
            "Fill in the values or remove the rows."
        )
    return values


def numbers(table: pd.DataFrame, name: str, role: str = "products") -> Array:
    """Return a column as finite floating-point numbers."""
    values = column(table, name, role)
    if values.dtype.kind in "biuf":
        return values.to_numpy(float)
    parsed = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float)
    if (bad := ~np.isfinite(parsed)).any():
        raise InputError(
            f"Column '{name}' of the {role} table must hold numbers, but has {values[bad].iloc[0]!r} "
            f"({rows(table, bad)}). Correct these values."
        )
    return parsed


def groups(table: pd.DataFrame, names: Sequence[str], role: str = "products") -> tuple[Array, pd.Index]:
    """Number the distinct values of some columns by first appearance. Return the codes and the labels."""
    if len(names) == 1:
        values = column(table, names[0], role)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(values.cat.categories.dtype)
        codes, labels = pd.factorize(values)
        return codes, pd.Index(labels, name=names[0])
    codes, labels = pd.MultiIndex.from_arrays([column(table, name, role) for name in names]).factorize()
    return codes, labels.set_names(list(names))


def rows(table: pd.DataFrame, mask: Array) -> str:
    """Name the marked rows by the table's own index, and say where the first lies in its file."""
    marked = table.index[mask]
    named = f"row{'s' if len(marked) > 1 else ''} {listing(marked)}"
    if len(marked) and (where := place(table, marked[0])):
        return f"{named} [{'the first is ' if len(marked) > 1 else ''}{where} of the file]"
    return named
