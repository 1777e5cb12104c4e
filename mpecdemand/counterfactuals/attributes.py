"""The terms of a model that are computed from some columns of the products, such as the price."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mpecdemand.arrays import Array
from mpecdemand.errors import InputError, listing
from mpecdemand.model.terms import Terms


class DependentTerms:
    """Those of `terms` that read one of the columns `names`. `marks` places them among all the terms."""

    def __init__(self, terms: Terms, table: pd.DataFrame, names: Collection[str]) -> None:
        self.marks = np.array([not sources.isdisjoint(names) for sources in terms.sources], bool)
        self.terms = _alone(terms.select(self.marks))
        self._table = table[sorted(frozenset().union(*self.terms.sources))]
        # Bare numeric columns skip the formula machinery, which would dominate a merger's iterations.
        self._plain = all(name in names and table[name].dtype.kind in "iuf" for name in self.terms.names)
        if not self._plain:
            self._require_row_by_row()

    def values(self, changes: Mapping[str, Array]) -> Array:
        """Return the terms, once these columns are replaced."""
        if self._plain and all(changes[name].dtype.kind == "f" for name in self.terms.names):
            return np.array([changes[name] for name in self.terms.names]).reshape(-1, len(self._table)).T
        return self.terms.evaluate(self._table.assign(**changes))

    def slopes(self, name: str, changes: Mapping[str, Array]) -> Array:
        """Differentiate the terms in one column, once these columns are replaced."""
        if self._plain:
            return np.broadcast_to(np.array(self.terms.names, object) == name, self.terms.values.shape).astype(float)
        return self.terms.slopes(self._table.assign(**changes), name)

    def _require_row_by_row(self) -> None:
        """A term such as x / x.mean() moves with every row, and would get a wrong slope that looks right."""
        halves = [self.terms.evaluate(half) for half in (self._table[::2], self._table[1::2]) if len(half)]
        expected = np.vstack([self.terms.values[::2], self.terms.values[1::2]])
        agree = np.isclose(np.vstack(halves), expected, rtol=1e-9, atol=1e-9 * np.abs(expected).max(axis=0))
        if not agree.all():
            raise InputError(
                f"The terms {listing(np.array(self.terms.names)[~agree.all(axis=0)])} depend on other rows than their "
                "own, so their response to a change is not defined. Use center() or scale(), or write the constant out."
            )


def _alone(terms: Terms) -> Terms:
    """Narrow the formulas to these terms, so that evaluating them builds no others, such as product dummies."""
    wanted = [(spec, [term for term in spec.formula if str(term) in terms.terms]) for spec in terms.specs]
    return replace(terms, specs=tuple(spec.subset(kept) for spec, kept in wanted if kept))
