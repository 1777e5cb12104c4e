"""The terms of a model that are computed from some columns of the products, such as the price."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mpecdemand.arrays import Array
from mpecdemand.model.rowwise import require_row_by_row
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
        return self.terms.slopes(self._table.assign(**changes), name)


def _alone(terms: Terms) -> Terms:
    """Narrow the formulas to these terms, so that evaluating them builds no others, such as product dummies."""
    wanted = [(spec, [term for term in spec.formula if str(term) in terms.terms]) for spec in terms.specs]
    return replace(terms, specs=tuple(spec.subset(kept) for spec, kept in wanted if kept))
