"""The one place that turns a path or a frame into a pandas table."""

from collections.abc import Collection, Mapping
from os import PathLike
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from mpecdemand.data.files.file import File
from mpecdemand.data.names import numbered, respelled
from mpecdemand.errors import InputError, listing


class Frame(Protocol):
    """Another library's table, such as Polars' or Arrow's."""

    def to_pandas(self) -> Any:
        """Return the table as a pandas DataFrame."""


Source: TypeAlias = pd.DataFrame | Frame | Mapping[str, Any] | np.ndarray | File | str | PathLike[str]


def read_table(
    source: Source, role: str, ids: Collection[str], required: Collection[str] = (), optional: Collection[str] = ()
) -> pd.DataFrame:
    """Return a private copy of the table, with the columns that are named here spelt as they are here.

    In a file, the `ids` keep their leading zeros, and the `required` names show where the header is.
    """
    if isinstance(source, str | PathLike | File):
        table = (source if isinstance(source, File) else File(source)).read(ids=ids, expect=required or ids)
    else:
        table = _frame(source, role)
        table.attrs = {}
    if table.columns.has_duplicates:
        repeated = listing(table.columns[table.columns.duplicated()].unique())
        raise InputError(f"The {role} table has several columns named {repeated}. Rename or remove the repeats.")
    if not len(table):
        raise InputError(f"The {role} table has no rows.")
    return _widened(respelled(table, [*required, *ids, *optional, *numbered(table)], role))


def _frame(source: Any, role: str) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        if source.columns.nlevels > 1:
            raise InputError(f"The {role} table has several levels of column names. Give each column one name.")
        return source.copy()
    if type(source).__module__.startswith("polars.") and hasattr(source, "lazy"):
        # Polars' own conversion needs pyarrow.
        return pd.DataFrame({column.name: column.to_numpy() for column in source.lazy().collect().get_columns()})
    if hasattr(source, "to_pandas") and isinstance(table := source.to_pandas(), pd.DataFrame):
        return table
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        try:
            return pd.DataFrame(_flattened(source))
        except ValueError as error:
            raise InputError(f"The columns of the {role} table do not form a table: {error}.") from error
    raise InputError(f"The {role} table must be a DataFrame or a path, not a {type(source).__name__}.")


def _flattened(fields: Mapping[str, Any]) -> dict[str, Any]:
    """PyBLP keeps a matrix in one field, and numbers its columns in a file."""
    columns: dict[str, Any] = {}
    for name, values in fields.items():
        if isinstance(values, np.ndarray) and values.ndim == 2:
            bare = values.shape[1] == 1 and name != "nodes"
            columns |= {name if bare else f"{name}{k}": column for k, column in enumerate(values.T)}
        else:
            columns[name] = values
    return columns


def _widened(table: pd.DataFrame) -> pd.DataFrame:
    """Small types, such as Stata's bytes, would overflow without a word in a term like I(x**2)."""
    small = {name: dtype for name, dtype in table.dtypes.items() if dtype.kind in "iuf" and dtype.itemsize < 8}
    for name, dtype in small.items():
        wide = "Float64" if dtype.kind == "f" else "Int64"
        table[name] = table[name].astype(wide.lower() if isinstance(dtype, np.dtype) else wide)
    return table
