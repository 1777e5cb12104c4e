"""JSON that any parser accepts, and notes on standard error."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import typer

from mpecdemand.runtime.wrapping import printable


def print_json(value: Any) -> None:
    """Print a value as JSON. A missing number is null, and an infinite one is "Infinity" or "-Infinity"."""
    typer.echo(json.dumps(plain(value), indent=2, allow_nan=False))


def print_text(value: Any) -> None:
    """Print a value, with escapes for any letters that the terminal's encoding lacks."""
    print(printable(str(value)), flush=True)


def say(message: str) -> None:
    """Tell the user what is happening, on standard error."""
    typer.echo(message, err=True)


def plain(value: Any) -> Any:
    """Return a value in JSON's types. A table becomes a list of rows, which include its index if that is named."""
    import numpy as np
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        named = any(name is not None and name not in value.columns for name in value.index.names)
        value = (value.reset_index() if named else value).to_dict("records")
    elif isinstance(value, pd.Series):
        value = value.to_dict()
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, np.ndarray | np.generic | pd.Index):
        value = value.tolist()

    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    if pd.isna(value):
        return None
    return value if isinstance(value, str | int | float) else str(value)
