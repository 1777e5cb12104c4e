"""Find a pivot table's subtotals and grand total by their sums, whatever they are called.

One row can equal the sum of others by chance, above all among small counts. So a label is refused only if its rows are
such sums nearly everywhere, and to more digits than chance explains.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.data.columns import crossed, rows
from mpecdemand.errors import InputError, listing
from mpecdemand.runtime.arrays import Array, largest_by_group

# The digits of agreement that prove a total. A label such as "Total" counts for only some, since it may be a brand.
NEEDED_DIGITS = 4.5
LABEL_DIGITS = 3.5
TOTAL = re.compile(r"(?<![a-z])((sub)?totaa?l[es]?|sum|summe|gesamt\w*|all)(?![a-z])", re.IGNORECASE)
# Rounding may make a total differ from the sum of its parts by at most this fraction.
MOST_ROUNDING = 0.005
MOST_ROUNDS = 30


@dataclass(frozen=True)
class Sums:
    """For each candidate, a row or a market: its sales, the sum that it may be, and how many positive terms that has.

    Candidates of one `family` are judged together, and -1 is no family. `of_row` gives each row's candidate.
    """

    own: Array
    others: Array
    terms: Array
    family: Array
    of_row: Array | slice


def refuse_totals(
    table: pd.DataFrame, name: str, amounts: Array, market: Sequence[str], product: str | None, role: str = "products"
) -> None:
    """Refuse rows whose `amounts`, from the column `name`, are the sums of other rows. Labels may be blank."""
    labels = table[[*market, *([product] if product else [])]]
    codes = [pd.factorize(values, use_na_sentinel=False)[0] for _, values in labels.items()]
    by_market, product_of = codes[: len(market)], codes[-1] if product else None
    market_of = crossed(by_market)
    found = np.zeros(len(table), bool)
    # Subtotals hide a grand total, and the subtotals of later brands, so remove those found and look again.
    for _ in range(MOST_ROUNDS):
        left = np.where(found, 0.0, amounts)
        tests = (*_of_products(left, market_of, product_of, found), *_of_markets(left, market_of, by_market))
        new = next((marks for sums in tests if (marks := _proven(sums, labels) & ~found).any()), None)
        if new is None:
            break
        found |= new
    if found.any():
        override = " If they are real, pass keep_totals=True." if role == "products" else ""
        raise InputError(
            f"The {role} table has totals among its rows: in {rows(table, found)}, '{name}' equals the sum of other "
            f"rows. Their labels are {listing(map(repr, _own_labels(labels, found)))}. Remove the subtotals and any "
            f"grand total, which would count everything twice.{override}"
        )


def _of_products(amounts: Array, market_of: Array, product_of: Array | None, found: Array) -> Iterator[Sums]:
    """A row may total the rest of its market, or the rows just above or below it, as a brand's subtotal does."""
    sold = (amounts > 0).astype(float)
    others, terms = (np.bincount(market_of, part)[market_of] - part for part in (amounts, sold))
    if product_of is not None:
        yield Sums(amounts, others, terms, product_of, slice(None))
    # Each market's total may have a label of its own, or none. It is then the market's largest row.
    largest = largest_by_group(amounts, market_of)
    yield Sums(amounts, others, terms, np.where(amounts == largest[market_of], 0, -1), slice(None))
    if product_of is not None:
        for above, count in _runs([amounts, sold], (np.diff(market_of) != 0) | found[1:] | found[:-1]):
            yield Sums(amounts, above, count, product_of, slice(None))


def _of_markets(amounts: Array, market_of: Array, by_market: list[Array]) -> Iterator[Sums]:
    """A market may total all the others, those of its store or week, or, with one row, the markets beside it."""
    totals = np.bincount(market_of, amounts)
    sold, row_of = (totals > 0).astype(float), np.empty(len(totals), int)
    row_of[market_of] = np.arange(len(market_of))
    codes = [column[row_of] for column in by_market]
    yield Sums(totals, totals.sum() - totals, sold.sum() - sold, np.arange(len(totals)), market_of)
    if len(codes) > 1:
        for k in range(len(codes)):
            group = crossed(codes[:k] + codes[k + 1 :])
            others, terms = (np.bincount(group, part)[group] - part for part in (totals, sold))
            yield Sums(totals, others, terms, codes[k], market_of)
    alone = np.bincount(market_of) == 1
    if alone.any() and not alone.all():
        parts = [totals * ~alone, np.bincount(market_of, amounts > 0) * ~alone]
        # A total closes the run above it, or opens the run below it.
        (above, _), (_, below) = _runs(parts, alone[:-1]), _runs(parts, alone[1:])
        for beside, count in above, below:
            yield Sums(totals, beside, count, np.where(alone, 0, -1), market_of)
        rest, count = (np.full(len(totals), part.sum()) for part in parts)
        yield Sums(totals, rest, count, np.where(alone, np.arange(len(totals)), -1), market_of)


def _runs(parts: list[Array], breaks: Array) -> Iterator[list[Array]]:
    """Yield the sums of the entries above each one in its run, then below it. `breaks` lie between the entries."""
    first = np.flatnonzero(np.append(True, breaks))
    lengths = np.diff(first, append=len(breaks) + 1)
    running = [np.append(0, np.cumsum(part)) for part in parts]
    yield [total[:-1] - np.repeat(total[first], lengths) for total in running]
    yield [np.repeat(total[first + lengths], lengths) - total[1:] for total in running]


def _proven(sums: Sums, labels: pd.DataFrame) -> Array:
    """Mark the rows of the families that are totals."""
    own, gap, proven = sums.own, np.abs(sums.own - sums.others), np.zeros(len(sums.own), bool)
    counted = (sums.family >= 0) & (own > 0)
    close = counted & (gap <= MOST_ROUNDING * own)
    # Equality with one other row shows nothing: two products can be alike.
    if not (close & (sums.terms > 1)).any():
        return proven[sums.of_row]
    seen = np.bincount(sums.family[counted])
    suspects = np.flatnonzero(np.bincount(sums.family[close], minlength=len(seen)) > 0.75 * seen)
    if not len(suspects):
        return proven[sums.of_row]
    step = _step(own)
    slack = np.maximum(np.minimum(step * (sums.terms + 1) / 2, MOST_ROUNDING * own), 1e-6 * own)
    equal = close & (gap <= slack) & np.isin(sums.family, suspects)
    # The more labels that are large enough to be totals, the more chances of a coincidence.
    needed = NEEDED_DIGITS + np.log10(len(np.unique(sums.family[counted & (sums.terms > 1) & (2 * own > sums.others)])))
    digits = np.log10(np.maximum(own * sums.terms / np.maximum(step, 2 * np.maximum(gap, 1e-6 * own)), 1))
    for family, at in pd.Series(np.flatnonzero(equal)).groupby(sums.family[equal]):
        informative = at.to_numpy()[sums.terms[at] > 1]
        # Markets that repeat the same numbers, as in a made-up example, count once.
        evidence = digits[informative[np.unique(own[informative], return_index=True)[1]]].sum()
        if len(informative) == 1 and isinstance(sums.of_row, slice):
            # Among long-tailed sales, some one product is often near the sum of many others.
            evidence -= np.log10(sums.terms[informative[0]])
        if len(at) > 0.75 * seen[family] and evidence + LABEL_DIGITS >= needed:
            row = at.iloc[0] if isinstance(sums.of_row, slice) else np.argmax(sums.of_row == at.iloc[0])
            if evidence >= needed or any(pd.isna(cell) or TOTAL.search(str(cell)) for cell in labels.iloc[row]):
                proven |= (sums.family == family) & (counted | (sums.others == 0))
    return proven[sums.of_row]


def _step(values: Array) -> float:
    """Return the unit that the values were written in: 10 for 10, 20 and 30, and 0.05 for 0.25 and 0.1."""
    values = values[values > 0][:10_000]
    for decimals in range(12):
        scaled = values * 10.0**decimals
        if scaled.max() < 1e15 and np.allclose(scaled, np.round(scaled), rtol=1e-7, atol=0):
            return float(np.gcd.reduce(np.round(scaled).astype(np.int64))) / 10.0**decimals
    return 0.0


def _own_labels(labels: pd.DataFrame, found: Array) -> list[str]:
    """Return the labels that only totals have or, failing any, the totals' markets."""
    own = [label for _, values in labels.items() for label in values[found & ~values.isin(values[~found])].dropna()]
    return list(dict.fromkeys(map(str, own or labels.iloc[found, 0].astype(object).fillna(""))))
