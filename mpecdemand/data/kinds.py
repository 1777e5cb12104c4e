"""Give each column the type that it would have if read from a text file, so that later steps handle few types."""

from collections.abc import Collection
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

NUMBERS = "decimal", "floating", "integer", "mixed-integer-float"
# Whole numbers up to here are exact as floating-point numbers.
EXACT = 2**53


def plain_columns(table: pd.DataFrame, ids: Collection[str]) -> pd.DataFrame:
    """Turn decimal, nullable, Arrow-backed and small types into NumPy's, in place. The `ids` are never rounded."""
    for position, (name, values) in enumerate(list(table.items())):
        plain = _unwrapped(values)
        if plain.dtype == object:
            numbers = _from_objects(plain)
            plain = numbers if name not in ids or numbers.dtype.kind == "i" else plain
        if isinstance(plain.dtype, np.dtype) and plain.dtype.kind in "iuf":
            plain = _widened(plain)
        if plain is not values:
            table.isetitem(position, plain.set_axis(table.index))
    return table


def _unwrapped(values: pd.Series) -> pd.Series:
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        return values
    if isinstance(dtype, pd.SparseDtype):
        return values.sparse.to_dense()
    if isinstance(dtype, pd.CategoricalDtype):
        labels = pd.Series(dtype.categories)
        plain = _unwrapped(labels)
        if plain is labels:
            return values
        return pd.Series(pd.Categorical.from_codes(values.cat.codes, plain, dtype.ordered))
    if isinstance(dtype, pd.ArrowDtype):
        return _unwrapped(values.array.__arrow_array__().to_pandas(integer_object_nulls=True))
    if isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA:
        return pd.Series(values.to_numpy(object, na_value=None))
    if dtype.kind in "biuf":
        gaps = values.isna().any()
        return pd.Series(values.to_numpy(object, na_value=None) if gaps else values.to_numpy(dtype.numpy_dtype))
    return values


def _from_objects(values: pd.Series) -> pd.Series:
    kind = infer_dtype(values)
    if kind == "boolean" and not values.isna().any():
        return values.astype(bool)
    mixed = kind in ("mixed", "mixed-integer") and all(isinstance(cell, Real | Decimal) for cell in values.dropna())
    if kind not in NUMBERS and not mixed:
        return values
    floats = values.to_numpy(float, na_value=np.nan)
    if not (floats[np.isfinite(floats)] % 1 == 0).all() or kind == "floating":
        return pd.Series(floats)
    if (np.isfinite(floats) & (np.abs(floats) >= EXACT)).any():
        # These are codes, which rounding would merge.
        return values
    return pd.Series(floats.astype(np.int64) if np.isfinite(floats).all() else floats)


def _widened(values: pd.Series) -> pd.Series:
    """Small and unsigned types, such as Stata's bytes, would overflow silently in a term like I(x**2 - 9)."""
    wide = np.float64 if values.dtype.kind == "f" else np.int64
    if values.dtype == wide or (values.dtype.kind == "u" and values.max() > np.iinfo(np.int64).max):
        return values
    return values.astype(wide)
