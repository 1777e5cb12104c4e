"""Between the user's rows and the model's, which leave out any that an estimator dropped."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.arrays import Array
from mpecdemand.data.columns import rows
from mpecdemand.errors import InputError, listing
from mpecdemand.model.model import Model


def row_values(model: Model, argument: str, given: Any) -> pd.Series:
    """Read one value for all rows, or one for each row of the input. A Series is matched by its index."""
    index = model.input_data.products.index
    if isinstance(given, pd.Series):
        values = given if given.index.equals(index) else _matched(argument, given, index, model.input_rows)
    elif np.ndim(given) == 0 and not isinstance(given, Mapping):
        values = pd.Series([given]).repeat(len(index))
    else:
        flat = given[:, 0] if isinstance(given, np.ndarray) and given.shape[1:] == (1,) else given
        if np.shape(flat) != (len(index),):
            raise InputError(
                f"`{argument}` needs one value for each of the {len(index):,} rows of the products, not a "
                f"{type(given).__name__} of shape {np.shape(given)}."
            )
        values = pd.Series(flat)
    values = values.iloc[model.input_rows]
    if (missing := values.isna().to_numpy()).any():
        raise InputError(f"`{argument}` is missing in {rows(model.data.products, missing)}. Give every row a value.")
    return values


def row_numbers(model: Model, argument: str, given: Any) -> Array:
    """Read finite numbers, as `row_values` does."""
    values = pd.to_numeric(row_values(model, argument, given), errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~np.isfinite(values)).any():
        raise InputError(f"`{argument}` is not a finite number in {rows(model.data.products, bad)}.")
    return values


def read_changes(model: Model, prices: Any, characteristics: Any) -> dict[str, Array]:
    """Read new prices, and a table or mapping of other new columns."""
    if not isinstance(characteristics, Mapping | pd.DataFrame | None):
        raise InputError("`characteristics` must be a DataFrame or a mapping of columns, such as {'sugar': values}.")
    given = {} if characteristics is None else dict(characteristics.items())
    if prices is not None:
        if (price := model.data.require("price", "Changing prices")) in given:
            raise InputError(f"'{price}' is given both as `prices` and in `characteristics`. Keep one.")
        given[price] = prices
    table = model.data.products
    return {
        name: row_numbers(model, name, values)
        if name == model.data.names.price or (name in table.columns and table[name].dtype.kind in "iuf")
        else row_values(model, name, values).to_numpy()
        for name, values in given.items()
    }


def row_table(model: Model, **columns: Array) -> pd.DataFrame:
    """Return columns under the input's index, with NaN in the rows that were left out."""
    table = np.full((len(model.input_data), len(columns)), np.nan)
    table[model.input_rows] = np.column_stack(list(columns.values()))
    return pd.DataFrame(table, model.input_data.products.index.copy(), list(columns))


def row_series(model: Model, name: str, values: Array) -> pd.Series:
    """Return one column under the input's index."""
    return row_table(model, **{name: values})[name]


def market_series(model: Model, name: str, values: Array) -> pd.Series:
    """Return one value for each market, under its label."""
    return pd.Series(values, model.data.markets.copy(), name=name)


def _matched(argument: str, given: pd.Series, index: pd.Index, used: Array) -> pd.Series:
    remedy = "Use the products' index, or pass an array in the order of their rows."
    if index.has_duplicates or given.index.has_duplicates or given.index.nlevels != index.nlevels:
        raise InputError(f"The index of `{argument}` cannot be matched one to one with the products'. {remedy}")
    if (absent := ~index[used].isin(given.index)).any():
        raise InputError(f"The index of `{argument}` lacks the rows {listing(index[used][absent])}. {remedy}")
    return given.reindex(index)
