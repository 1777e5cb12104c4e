"""pandas objects as plain parts and back, in terms that do not depend on the release of pandas."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype
from pandas.api.types import infer_dtype, pandas_dtype

from mpecdemand.runtime.arrays import Array


def parts_of(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Return the kind of a pandas object and the parts that `BUILDERS` takes, or None for any other value."""
    if isinstance(value, pd.DataFrame):
        cells = [_cells(value.iloc[:, k]) for k in range(value.shape[1])]
        return "table", {"index": value.index, "columns": value.columns, "cells": cells}
    if isinstance(value, pd.Series):
        return "series", {"index": value.index, "name": value.name, "cells": _cells(value)}
    if isinstance(value, pd.RangeIndex):
        return "range index", {"start": value.start, "stop": value.stop, "step": value.step, "name": value.name}
    if isinstance(value, pd.MultiIndex):
        return "multi-index", {"levels": list(value.levels), "codes": list(value.codes), "names": list(value.names)}
    if isinstance(value, pd.Index):
        return "index", {"cells": _cells(value), "name": value.name}
    if isinstance(value, pd.Categorical):
        return "categorical", {"codes": value.codes, "categories": value.categories, "ordered": bool(value.ordered)}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if isinstance(value, ExtensionArray) or _is_text(value):
        return "coded", _coded_parts(value)
    return None


def _cells(column: pd.Series | pd.Index) -> Any:
    return column.array if isinstance(column.dtype, ExtensionDtype) else column.to_numpy()


def _is_text(value: Any) -> bool:
    objects = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return objects and infer_dtype(value, skipna=False) == "string"


def _coded_parts(values: Any) -> dict[str, Any]:
    """Each distinct value once, and -1 for a missing one."""
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):  # Cells such as lists cannot be hashed.
        codes, distinct = np.arange(len(values)), values
    listed = np.fromiter(distinct, object, len(distinct))
    # pandas reads "string[pyarrow]" as its own type of text, and not as Arrow's.
    dtype = "utf8[pyarrow]" if str(values.dtype) == "string[pyarrow]" else str(values.dtype)
    return {"codes": codes, "distinct": list(listed) if _is_text(listed) else listed, "dtype": dtype}


def _coded(codes: Array, distinct: Any, dtype: str) -> Any:
    objects = np.fromiter([*distinct, np.nan], object, len(distinct) + 1)
    try:
        if isinstance(kind := pandas_dtype(dtype), ExtensionDtype):
            return pd.array(objects[:-1], dtype=kind).take(codes, allow_fill=True)
    except (TypeError, ValueError, LookupError, ImportError, NotImplementedError):
        # The type belongs to another release of pandas, or to a library that is not installed.
        return _cells(pd.Series(objects[codes], dtype=object).infer_objects())
    return objects[codes]


def _table(index: pd.Index, columns: pd.Index, cells: list[Any]) -> pd.DataFrame:
    by_place = {k: pd.Series(column, dtype=column.dtype) for k, column in enumerate(cells)}
    return pd.DataFrame(by_place, pd.RangeIndex(len(index))).set_axis(index).set_axis(columns, axis=1)


BUILDERS: dict[str, Any] = {
    "table": _table,
    "series": lambda index, name, cells: pd.Series(cells, index, cells.dtype, name),
    "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi-index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda cells, name: pd.Index(cells, cells.dtype, name=name, tupleize_cols=False),
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(codes, categories, ordered),
    "interval": pd.Interval,
    "coded": _coded,
}
