"""Formats whose columns carry their own types: Stata, Parquet and Feather."""

import io
import struct

import pandas as pd

from mpecdemand.data.files.cells import tidy
from mpecdemand.data.files.limits import require_shape
from mpecdemand.errors import InputError


def read_stata(raw: bytes) -> pd.DataFrame:
    """Read a .dta file. Value labels replace a variable's codes only where they tell all of them apart."""
    try:
        table = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
        with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
            has_labels = bool(reader.value_labels())
        labelled = _labelled(raw, table) if has_labels else {}
    except (ValueError, struct.error, IndexError, KeyError, OverflowError) as error:
        raise InputError(f"It is damaged, or not a Stata file ({error}). Save it again.") from error
    return _tidied(table.assign(**labelled))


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
    try:
        import pyarrow as pa
        from pyarrow import feather, parquet
    except ImportError as error:
        raise InputError("Parquet and Feather files need pyarrow. Install it with `pip install pyarrow`.") from error
    try:
        if raw.startswith(b"PAR1"):
            source = parquet.ParquetFile(pa.BufferReader(raw))
            require_shape(source.metadata.num_rows, source.metadata.num_columns)
            table = source.read().to_pandas()
        else:
            table = feather.read_table(pa.BufferReader(raw)).to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"It is damaged or incomplete ({error}). Save or copy it again.") from error
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return _tidied(table.reset_index(named) if named else table)


def _tidied(table: pd.DataFrame) -> pd.DataFrame:
    require_shape(*table.shape)
    table = table.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)
    for position in range(table.shape[1]):
        if pd.api.types.infer_dtype(values := table.iloc[:, position]) == "string":
            table.isetitem(position, values.map({text: tidy(text) for text in values.dropna().unique()}))
    return table
