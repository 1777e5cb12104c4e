"""Terms such as I(x - x.mean()), which mean something else on any other table than the one they were built on."""

import numpy as np
import pandas as pd

from mpecdemand.data.terms import Terms
from mpecdemand.errors import InputError, listing


def require_row_by_row(terms: Terms, table: pd.DataFrame, consequence: str) -> None:
    """Refuse terms that read other rows than their own. `table` is the one that gave their values."""
    if not terms.specs or len(table) < 2:
        return
    agree, tolerance = np.ones(len(terms), bool), 1e-9 * np.abs(terms.values).max(axis=0)
    for name in sorted(name for name in frozenset().union(*terms.sources) if table[name].dtype.kind in "biuf"):
        # A column's lower and upper halves cannot both have its mean, its median or its extremes.
        for half in np.array_split(np.argsort(table[name].to_numpy(float), kind="stable"), 2):
            try:
                alone = terms.evaluate(table.iloc[half])
            except InputError:  # As when a half has no spread to divide by.
                agree &= ~terms.using(name) | (np.array(terms.names) == name)
            else:
                agree &= np.isclose(alone, terms.values[half], rtol=1e-9, atol=tolerance).all(axis=0)
    if not agree.all():
        raise InputError(
            f"The terms {listing(np.array(terms.names)[~agree])} depend on other rows than their own, so "
            f"{consequence}. Use center() or scale(), or write the constant out."
        )
