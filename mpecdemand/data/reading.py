"""The one place that turns a path or a frame into a pandas table."""

from collections.abc import Collection, Mapping
from os import PathLike
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from mpecdemand.data.files.file import File
from mpecdemand.data.formulas import Expression
from mpecdemand.data.kinds import plain_columns
from mpecdemand.data.names import numbered, respelled
from mpecdemand.data.shapes import refuse_no_header, refuse_units
from mpecdemand.errors import InputError, listing


class Frame(Protocol):
    """Another library's table, such as Polars' or Arrow's."""

    def to_pandas(self) -> Any:
        """Return the table as a pandas DataFrame."""


Source: TypeAlias = pd.DataFrame | Frame | Mapping[str, Any] | np.ndarray | File | str | PathLike[str]


def read_table(
    source: Source,
    role: str,
    ids: Collection[str],
    required: Collection[str] = (),
    optional: Collection[str] = (),
    keep_totals: bool = False,
) -> pd.DataFrame:
    """Return a private copy of the table, with the columns that are named here spelt as they are here.

    In a file, the `ids` keep their leading zeros, and the `required` names show where the header is.
    """
    if isinstance(source, str | PathLike | File):
        formulas = [formula for name in required if (formula := Expression.of(name))]
        expect = [*(required or ids), *(name for formula in formulas for name in formula.sources())]
        file = source if isinstance(source, File) else File(source)
        table = file.read(ids=ids, expect=expect, keep_totals=keep_totals)
    else:
        table = _frame(source, role)
        table.attrs = {}
    if table.columns.has_duplicates:
        repeated = listing(table.columns[table.columns.duplicated()].unique())
        raise InputError(f"The {role} table has several columns named {repeated}. Rename or remove the repeats.")
    if not len(table):
        raise InputError(f"The {role} table has no rows.")
    table = plain_columns(respelled(table, [*required, *ids, *optional, *numbered(table)], role), ids)
    refuse_no_header(table, role, [*required, *ids])
    refuse_units(table, role, list(ids))
    return table


def _frame(source: Any, role: str) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        if source.columns.nlevels > 1:
            raise InputError(f"The {role} table has several levels of column names. Give each column one name.")
        return source.copy()
    if type(source).__module__.startswith("polars.") and hasattr(source, "lazy"):
        # Polars' own conversion needs pyarrow.
        return pd.DataFrame({column.name: _from_polars(column) for column in source.lazy().collect().get_columns()})
    if hasattr(type(source), "to_pandas") and isinstance(table := source.to_pandas(), pd.DataFrame):
        return table
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        try:
            return pd.DataFrame(_flattened(source))
        except (TypeError, ValueError) as error:
            raise InputError(f"The columns of the {role} table do not form a table: {error}.") from error
    raise InputError(f"The {role} table must be a DataFrame or a path, not a {type(source).__name__}.")


def _from_polars(column: Any) -> Any:
    """NumPy has no type for nested cells or for integers of 128 bits."""
    if column.dtype.is_nested() or str(column.dtype).endswith("Int128"):
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()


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
