"""The terms of a model that are computed from some columns of the products, such as the price."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mpecdemand.data.columns import numbers, rows
from mpecdemand.data.rowwise import require_row_by_row
from mpecdemand.data.terms import Terms
from mpecdemand.errors import InputError, listing
from mpecdemand.runtime.arrays import Array


class DependentTerms:
    """Those of `terms` that read one of the columns `names`. `marks` is their mask among all the terms."""

    def __init__(self, terms: Terms, table: pd.DataFrame, names: Collection[str]) -> None:
        self.marks = np.array([not sources.isdisjoint(names) for sources in terms.sources], bool)
        self.terms = _narrowed(terms.select(self.marks))
        self._table = table[sorted(frozenset().union(*self.terms.sources))]
        # Bare numeric columns skip the formula machinery, which would dominate a merger's iterations.
        self._plain = all(name in names and table[name].dtype.kind in "iuf" for name in self.terms.names)
        if not self._plain:
            require_row_by_row(self.terms, self._table, "their response to a change is not defined")

    def values(self, changes: Mapping[str, Array]) -> Array:
        """Return the terms, once these columns are replaced."""
        if self._plain and all(changes[name].dtype.kind == "f" for name in self.terms.names):
            return np.array([changes[name] for name in self.terms.names]).reshape(-1, len(self._table)).T
        return self.terms.evaluate(self._table.assign(**changes))

    def slopes(self, name: str, changes: Mapping[str, Array]) -> Array:
        """Differentiate the terms in one column, once these columns are replaced."""
        if self._plain:
            return np.broadcast_to(np.array(self.terms.names, object) == name, self.terms.values.shape).astype(float)
        return checked_slopes(self.terms, self._table.assign(**changes), name)

    def is_linear(self, name: str, changes: Mapping[str, Array], at: Array, trials: list[Array]) -> bool:
        """Say whether the terms are linear in a column, by moving it from `at` to each of the `trials`."""
        if self._plain:
            return True
        here, slopes = self.values({**changes, name: at}), self.slopes(name, changes)
        for trial in trials:
            try:
                there = self.values({**changes, name: trial})
            except InputError:  # A term that is not defined everywhere is not linear.
                return False
            move = slopes * (trial - at)[:, None]
            if np.any(np.abs(there - here - move) > 1e-8 * np.abs(move) + 1e-13 * np.abs(here)):
                return False
        return True


def checked_slopes(terms: Terms, table: pd.DataFrame, name: str) -> Array:
    """Differentiate terms in a column. Each slope is confirmed with a shorter step, or refused."""
    if not (terms.using(name) & (np.array(terms.names, object) != name)).any():
        return terms.slopes(table, name)
    at = numbers(table, name)
    typical = float(np.median(np.abs(at))) or 1.0

    def difference(proportion: float) -> tuple[Array, Array]:
        """Return the central difference, and how far rounding can move it."""
        step = proportion * np.where(at == 0, typical, np.abs(at))
        above, below = (terms.evaluate(table.assign(**{name: at + move})) for move in (step, -step))
        return (above - below) / (2 * step[:, None]), 1e-15 * np.abs(above) / step[:, None]

    with np.errstate(invalid="ignore"):
        slopes = terms.slopes(table, name)
    shorter, rounding = difference(1e-6)
    # For a value near zero, as among demeaned prices, a proportional step is lost to rounding. Take the slope at zero.
    lost = (at != 0) & (np.abs(at) < 1e-6 * typical) & (rounding > 1e-4 * np.abs(slopes))[:, terms.using(name)].any(1)
    if lost.any():
        return checked_slopes(terms, table.assign(**{name: np.where(lost, 0, at)}), name)
    tolerance = 1e-6 * (np.abs(shorter) + np.median(np.abs(shorter), axis=0))
    if (confirmed := np.abs(slopes - shorter) <= tolerance + rounding).all():
        return slopes
    # A kink or a jump lies within the first step. It may still lie beyond the second.
    shortest, rounding = difference(1e-8)
    if (broken := ~confirmed & (np.abs(shorter - shortest) > tolerance + rounding)).any():
        raise InputError(
            f"The terms {listing(np.array(terms.names)[broken.any(axis=0)])} have no slope in '{name}' in "
            f"{rows(table, broken.any(axis=1))}, where they jump. Put the threshold between two observed values."
        )
    return np.where(confirmed, slopes, shorter)


def _narrowed(terms: Terms) -> Terms:
    """Narrow the formulas to these terms, so that evaluating them builds no others, such as product dummies."""
    wanted = [(spec, [term for term in spec.formula if str(term) in terms.terms]) for spec in terms.specs]
    return replace(terms, specs=tuple(spec.subset(kept) for spec, kept in wanted if kept))
