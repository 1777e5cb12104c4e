"""Convert between the user's rows and the model's, which leave out any that an estimator dropped."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.data.columns import rows
from mpecdemand.errors import InputError, listing
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array


def row_values(model: Model, argument: str, given: Any) -> pd.Series:
    """Read one value for all rows, or one for each row of the input. A Series is matched by its index."""
    index = model.input_data.products.index
    if isinstance(given, pd.Series):
        values = given if given.index.equals(index) else _matched(argument, given, index, model.input_rows)
    elif pd.api.types.is_list_like(given):
        values = _listed(argument, given, len(index))
    else:
        values = pd.Series([given]).repeat(len(index))
    values = values.iloc[model.input_rows]
    if values.dtype == object and not all(map(pd.api.types.is_hashable, values)):
        raise InputError(f"`{argument}` needs a single value in each row, and not a list or a mapping.")
    if (missing := values.isna().to_numpy()).any():
        raise InputError(f"`{argument}` is missing in {rows(model.data.products, missing)}. Give every row a value.")
    return values


def row_numbers(model: Model, argument: str, given: Any) -> Array:
    """Read finite numbers, as `row_values` does."""
    values = pd.to_numeric(row_values(model, argument, given), errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~np.isfinite(values)).any():
        raise InputError(f"`{argument}` is not a finite number in {rows(model.data.products, bad)}.")
    return values


def row_weights(model: Model, argument: str, given: Any) -> tuple[pd.Index, Array]:
    """Read one set of weights on the rows, or several as a table or a mapping. Return their names, and (rows, sets)."""
    if isinstance(given, np.ndarray) and given.ndim == 2:
        given = dict(enumerate(given.T))
    sets = list(given.items()) if isinstance(given, Mapping | pd.DataFrame) else [(0, given)]
    if not sets:
        raise InputError(f"`{argument}` is empty. Give a weight for each row of the products.")
    if isinstance(given, Mapping) and all(np.isscalar(values) for _, values in sets):
        raise InputError(
            f"`{argument}` maps each sum's name to a weight for every row, and not rows to their weights. For a few "
            "rows, use pd.Series(weights).reindex(products.index, fill_value=0)."
        )
    products, columns = model.input_data.products, []
    left_out = ~np.isin(np.arange(len(products)), model.input_rows)
    for _, values in sets:
        columns.append(row_numbers(model, argument, values))
        if left_out.any():
            every = values
            if isinstance(values, pd.Series) and not values.index.equals(products.index):
                every = values.reindex(products.index)
            weights = pd.to_numeric(pd.Series(np.ravel(every)), errors="coerce").to_numpy(float, na_value=0)
            if (weighed := left_out & (weights != 0)).any():
                raise InputError(
                    f"`{argument}` weighs {rows(products, weighed)}, which the estimator left out. Give them zero."
                )
    return pd.Index([name for name, _ in sets]), np.column_stack(columns)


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


def _listed(argument: str, given: Any, count: int) -> pd.Series:
    flat = given[:, 0] if isinstance(given, np.ndarray) and given.shape[1:] == (1,) else given
    if np.shape(np.asarray(flat, dtype=object)) != (count,):
        raise InputError(
            f"`{argument}` needs one value for each of the {count:,} rows of the products, not a "
            f"{type(given).__name__} of shape {np.asarray(given, dtype=object).shape}."
        )
    return pd.Series(flat)


def _matched(argument: str, given: pd.Series, index: pd.Index, used: Array) -> pd.Series:
    remedy = "Use the products' index, or pass an array in the order of their rows."
    if index.has_duplicates or given.index.has_duplicates or given.index.nlevels != index.nlevels:
        raise InputError(f"The index of `{argument}` cannot be matched one to one with the products'. {remedy}")
    if (absent := ~index[used].isin(given.index)).any():
        raise InputError(f"The index of `{argument}` lacks the rows {listing(index[used][absent])}. {remedy}")
    return given.reindex(index)
