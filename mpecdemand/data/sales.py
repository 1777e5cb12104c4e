"""Shares, counts and market sizes, checked against one another."""

from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.data.columns import blanks, numbers, rows
from mpecdemand.data.files.numerals import numeral
from mpecdemand.errors import InputError, listing, shown
from mpecdemand.runtime.arrays import Array

ROUNDING = 1e-9


@dataclass(frozen=True)
class Shares:
    """The share of each row, and the outside good's share of each market."""

    inside: Array
    outside: Array


@dataclass(frozen=True)
class Sales:
    """What was sold. `shares` is None when only quantities are known, and `sizes` has one entry for each market."""

    amounts: Array
    shares: Shares | None
    sizes: Array | None


def read_amounts(table: pd.DataFrame, name: str, argument: str) -> Array:
    """Read each row's sales from the column or formula `name`, which was given as `argument`."""
    if name in table.columns and (blank := blanks(table[name])).any():
        quoted = name if name.isidentifier() else f"`{name}`"
        raise InputError(
            f"Column '{name}' of the products table is missing or infinite in {rows(table, blank)}. If a blank or "
            f"'-' means that nothing sold, pass {argument}='{quoted}.fillna(0)'. Otherwise fill in the values."
        )
    amounts = numbers(table, name)
    if (negative := amounts < 0).any():
        raise InputError(f"Column '{name}' is negative in {rows(table, negative)}. Correct these values.")
    return amounts


def size_argument(size: Any, table: pd.DataFrame) -> str | float | None:
    """Return the market size as a positive number, or as the name of a column or a formula."""
    if isinstance(size, str):
        if size in table.columns or not (written := numeral(size.strip())).is_number:
            return size
        if written.point is None or written.unit or (written.comma is not None and written.comma != written.point):
            raise InputError(
                f"`size` is {size!r}, which could mean more than one number. Write the number of consumers with no "
                "separator or unit, as in size=5000, or give a formula such as 'population / 4'."
            )
        size = float(written.point)
    if size is None:
        return None
    if isinstance(size, bool) or not isinstance(size, Real | Decimal) or not 0 < float(size) < np.inf:
        raise InputError(f"`size` must be a column's name, a formula or a positive number, not {shown(size)}.")
    return size if isinstance(size, int) else float(size)


def read_sales(
    table: pd.DataFrame,
    market_of: Array,
    markets: pd.Index,
    amounts: Array,
    name: str,
    are_shares: bool,
    size: str | float | None,
) -> Sales:
    """Combine the `amounts`, which are the shares or quantities in `name`, with the market size."""
    sizes = None if size is None else _market_sizes(table, market_of, markets, size)
    totals = np.bincount(market_of, amounts)
    if are_shares:
        _check_share_totals(totals, markets, name, sizes)
        outside = np.where(totals > 1 - ROUNDING, 0.0, 1 - totals)
        return Sales(amounts if sizes is None else amounts * sizes[market_of], Shares(amounts, outside), sizes)
    if sizes is None:
        return Sales(amounts, None, None)
    if (oversold := totals > sizes * (1 + ROUNDING)).any():
        first = np.argmax(oversold)
        fraction = " It is a number of consumers: for a part of a column, write size='population / 4'."
        raise InputError(
            f"Sales ('{name}') exceed the market size in markets {listing(markets[oversold])}. In the first, they "
            f"are {totals[first]:.10g} and size={size!r} is {sizes[first]:.10g}.{fraction if sizes.max() < 1 else ''} "
            "Give a size that counts everyone who could buy, or leave `size` out and use UnknownMarketSize."
        )
    outside = np.where(totals > sizes * (1 - ROUNDING), 0.0, (sizes - totals) / sizes)
    return Sales(amounts, Shares(amounts / sizes[market_of], outside), sizes)


def _market_sizes(table: pd.DataFrame, market_of: Array, markets: pd.Index, size: str | float) -> Array:
    if not isinstance(size, str):
        return np.full(len(markets), float(size))
    by_row = numbers(table, size)
    if (bad := by_row <= 0).any():
        raise InputError(f"The market size '{size}' is not positive in {rows(table, bad)}. Correct these rows.")
    sizes = np.empty(len(markets))
    sizes[market_of] = by_row
    if (varying := ~np.isclose(by_row, sizes[market_of], rtol=ROUNDING, atol=0)).any():
        raise InputError(
            f"The market size '{size}' varies within markets {listing(markets[np.unique(market_of[varying])])}. "
            "Give every row of a market the same size."
        )
    return sizes


def _check_share_totals(totals: Array, markets: pd.Index, name: str, sizes: Array | None) -> None:
    # A total of one is accepted only with a size. Without one, these are probably shares among buyers.
    full = totals > (1 - 1e-7 if sizes is None else 1 + ROUNDING)
    if not full.any():
        return
    remedy = (
        "If they are percentages, divide by 100. "
        if 1.01 < totals.max() < 101
        else "If everyone bought, give the number of consumers as `size`. "
    )
    raise InputError(
        f"The shares ('{name}') sum to one or more in markets {listing(markets[full])} (largest sum: "
        f"{totals.max():.6g}), which leaves no outside good. {remedy}If they are quantities or shares among buyers, "
        f"pass quantity='{name}', and either give `size` or use UnknownMarketSize."
    )
