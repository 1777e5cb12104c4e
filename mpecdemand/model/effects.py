"""Fixed effects: absorbed by projection, or laid out as sparse dummies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.data.columns import groups
from mpecdemand.data.terms import ONE, parse, sources_of
from mpecdemand.errors import InputError, SolveError, listing
from mpecdemand.runtime.arrays import Array

MOST_SWEEPS = 1_000_000


@dataclass(frozen=True)
class FixedEffects:
    """Any number of sets of fixed effects, none included. `codes` gives each row's level in each set."""

    rows: int
    names: tuple[str, ...]
    codes: tuple[Array, ...]
    levels: tuple[pd.Index, ...]

    @classmethod
    def build(cls, formula: str | None, table: pd.DataFrame) -> "FixedEffects":
        """Read a formula such as "product_ids + store:week"."""
        names, found = [], []
        for term in parse(formula, "absorb"):
            if term == ONE:
                continue
            columns = sorted(sources_of(term, table), key=str(term).find)
            plain = {form.format(name) for name in columns for form in ("{}", "C({})", "C(`{}`)")}
            if any(factor.expr not in plain for factor in term.factors):
                raise InputError(f"`absorb` takes columns and their interactions, not '{term}'. Add it as a column.")
            names.append(":".join(columns))
            found.append(groups(table, columns))
        return cls(len(table), tuple(names), tuple(codes for codes, _ in found), tuple(ids for _, ids in found))

    def __bool__(self) -> bool:
        return bool(self.names)

    def subset(self, keep: Array) -> "FixedEffects":
        """Return the effects of the marked rows."""
        kept = [np.unique(codes[keep], return_inverse=True) for codes in self.codes]
        levels = tuple(ids[present] for ids, (present, _) in zip(self.levels, kept, strict=True))
        return FixedEffects(int(keep.sum()), self.names, tuple(codes for _, codes in kept), levels)

    def absorb(self, values: Array) -> Array:
        """Return the residuals of a vector, or of each column of a matrix, from the fixed effects."""
        if not self or not values.size:
            return values
        matrix = values.reshape(self.rows, -1)
        if len(self.codes) == 1:
            means = (self.dummies.T @ matrix) / np.bincount(self.codes[0])[:, None]
            return (matrix - means[self.codes[0]]).reshape(values.shape)
        if not np.isfinite(matrix).all():
            return np.full(values.shape, np.nan)
        import pyhdfe

        scale = np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
        options = {"tol": 1e-14, "iteration_limit": MOST_SWEEPS}
        algorithm = pyhdfe.create(
            np.column_stack(self.codes), drop_singletons=False, compute_degrees=False, options=options
        )
        try:
            return (algorithm.residualize(matrix / scale) * scale).reshape(values.shape)
        except RuntimeError as error:
            raise SolveError(
                f"The fixed effects of {listing(self.names)} could not be absorbed together, because too few rows link "
                "their levels, as when each product is sold in only a few markets. Keep one of them in `absorb`, and "
                "add the others to `linear` as dummies, with C(column)."
            ) from error

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """One column for each level, named by `labels`. Later sets lose the levels that the first makes redundant."""
        blocks = [
            sparse.csr_array((np.ones(self.rows), (np.arange(self.rows), codes)))[:, kept]
            for codes, kept in zip(self.codes, self._kept_levels, strict=True)
        ]
        return sparse.hstack(blocks, format="csr") if blocks else sparse.csr_array((self.rows, 0))

    @property
    def labels(self) -> list[str]:
        """The names of the columns of `dummies`."""
        sets = zip(self.names, self.levels, self._kept_levels, strict=True)
        return [f"{name}[{level}]" for name, levels, kept in sets for level in levels[kept]]

    @cached_property
    def _kept_levels(self) -> list[Array]:
        kept = [np.arange(len(levels)) for levels in self.levels]
        for later in range(1, len(kept)):
            from scipy.sparse.csgraph import connected_components

            first, size = len(kept[0]), len(kept[0]) + len(kept[later])
            links = sparse.coo_array((np.ones(self.rows), (self.codes[0], first + self.codes[later])), (size, size))
            component = connected_components(links, directed=False)[1][first:]
            kept[later] = np.delete(kept[later], np.unique(component, return_index=True)[1])
        return kept
