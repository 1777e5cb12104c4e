"""Fetch columns from a table, refusing what is absent, missing or not a number."""

import ast
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mpecdemand.data.files.cells import MISSING, MISSING_NUMBER
from mpecdemand.data.files.layout import place
from mpecdemand.data.formulas import Expression
from mpecdemand.data.names import respellings
from mpecdemand.errors import InputError, listing, shown, suggestion
from mpecdemand.runtime.arrays import Array


def column(table: pd.DataFrame, name: str, role: str = "products") -> pd.Series:
    """Return a column that has no missing or infinite value."""
    values = _named(table, name, role)
    bad = values.isna().to_numpy()
    if values.dtype.kind == "f":
        bad = bad | np.isinf(values.to_numpy(float, na_value=np.nan))
    if bad.any():
        remedy = "Fill in the values or remove the rows."
        if role == "products":
            remedy = "Fill in the values, also for a product that was offered and did not sell."
        raise InputError(f"Column '{name}' of the {role} table is missing or infinite in {rows(table, bad)}. {remedy}")
    return values


def numbers(table: pd.DataFrame, name: str, role: str = "products") -> Array:
    """Return a column, or a formula in the columns such as "population / 4", as finite floating-point numbers."""
    if isinstance(name, str) and name not in table.columns and (formula := Expression.of(name)):
        return _computed(table, name, formula, role)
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


def blanks(values: pd.Series) -> Array:
    """Mark the cells of a column of numbers that are empty, or hold a mark such as "-"."""
    if values.dtype.kind != "O":
        return values.isna().to_numpy()
    values = values.astype(object)
    texts = {cell for cell in values if isinstance(cell, str)}
    marks = [text for text in texts if MISSING.fullmatch(text.strip()) or text.strip().lower() in MISSING_NUMBER]
    return (values.isna() | values.isin(marks)).to_numpy()


def groups(table: pd.DataFrame, names: Sequence[str], role: str = "products") -> tuple[Array, pd.Index]:
    """Number the distinct values of some columns by first appearance. Return the codes and the labels."""
    if len(names) == 1:
        values = column(table, names[0], role)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(values.cat.categories.dtype)
        codes, labels = pd.factorize(values)
        return codes, pd.Index(labels, name=names[0])
    columns = [column(table, name, role) for name in names]
    codes = crossed([pd.factorize(values)[0] for values in columns])
    first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    labels = pd.MultiIndex.from_arrays([values.iloc[first] for values in columns]).factorize()[1]
    return codes, labels.set_names(list(names))


def crossed(codes: Sequence[Array]) -> Array:
    """Number the distinct combinations of some codes, by first appearance."""
    combined = pd.factorize(codes[0])[0]
    for other in codes[1:]:
        combined = pd.factorize(combined * (other.max(initial=0) + 1) + other)[0]
    return combined


def rows(table: pd.DataFrame, mask: Array) -> str:
    """Name the marked rows by the table's own index, and say where the first lies in its file."""
    marked = table.index[mask]
    named = f"{'rows' if len(marked) > 1 else 'row'} {listing(marked)}"
    if len(marked) and (where := place(table, marked[0])):
        return f"{named} [{'the first is ' if len(marked) > 1 else ''}{where} of the file]"
    return named


def _named(table: pd.DataFrame, name: str, role: str) -> pd.Series:
    if not isinstance(name, str | int | np.integer):
        raise InputError(f"Name one column of the {role} table, not {shown(name)}.")
    if name not in table.columns:
        raise InputError(f"The {role} table has no column '{name}'. {suggestion(name, table.columns)}")
    return table[name]


def _computed(table: pd.DataFrame, text: str, formula: Expression, role: str) -> Array:
    """Only arithmetic and known functions run, so a formula is safe wherever it came from."""
    sources = sorted(formula.sources(table.columns))
    table = table.rename(columns=respellings(table.columns, sources, role))
    for name in sources:
        if name not in table.columns:
            raise InputError(
                f"The {role} table has no column '{text}', nor '{name}' to compute it from. "
                f"{suggestion(name, table.columns)} In a formula, a name with spaces or dots goes in backticks."
            )
    if isinstance(formula.tree.body, ast.Tuple) or not formula.is_plain(sources):
        raise InputError(
            f"The {role} table has no column '{text}'. {suggestion(text, table.columns)} A formula can only be "
            "arithmetic on its columns, such as 'population / 4', with no commas in numbers."
        )
    formula.refuse_caret(text)
    filled = formula.filled()
    columns = {name: _operand(table, name, name in filled, role) for name in sources}
    try:
        values = np.broadcast_to(np.asarray(formula.evaluate(columns), float), len(table)).copy()
    except (ArithmeticError, AttributeError, LookupError, NameError, TypeError, ValueError) as error:
        # A column that is not numeric is the likely cause, and has a clearer message.
        for name in sources:
            numbers(table[~blanks(table[name])], name, role)
        hint = " For a power, write ** in place of ^." if "^" in text else ""
        raise InputError(f"Cannot compute '{text}' on the {role} table: {error}.{hint}") from error
    if (bad := ~np.isfinite(values)).any():
        raise InputError(f"'{text}' is undefined or infinite in {rows(table, bad)} of the {role} table. Correct it.")
    return values


def _operand(table: pd.DataFrame, name: str, may_have_gaps: bool, role: str) -> pd.Series:
    """Return a column for a formula: as numbers, or as labels if it has no number."""
    present = ~blanks(table[name]) if may_have_gaps else np.ones(len(table), bool)
    values = column(table.loc[present, [name]], name, role)
    if values.dtype.kind in "bM" and present.all():
        return values.reset_index(drop=True)
    if values.dtype.kind == "O" and len(values) and pd.to_numeric(values.astype(object), errors="coerce").isna().all():
        return table[name].astype(object).reset_index(drop=True)
    floats = np.full(len(table), np.nan)
    floats[present] = numbers(table.loc[present, [name]], name, role)
    return pd.Series(floats)
