"""Fixed effects: absorbed by projection, or laid out as sparse dummies."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.algebra.regression import Fit, Regression
from mpecdemand.data.columns import groups
from mpecdemand.data.terms import ONE, parse, sources_of
from mpecdemand.errors import InputError, SolveError, listing, warn
from mpecdemand.runtime.arrays import Array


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
        found = {}
        for term in parse(formula, "absorb"):
            if term == ONE:
                continue
            columns = sorted(sources_of(term, table), key=str(term).find)
            plain = {form.format(name) for name in columns for form in ("{}", "C({})", "C(`{}`)")}
            if any(factor.expr not in plain for factor in term.factors):
                raise InputError(f"`absorb` takes columns and their interactions, not '{term}'. Add it as a column.")
            found[":".join(columns)] = groups(table, columns)
        sets = found.values()
        return cls(len(table), tuple(found), tuple(codes for codes, _ in sets), tuple(ids for _, ids in sets))

    def __bool__(self) -> bool:
        return bool(self.names)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_regression"}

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
        return self._verified(self._regression.fit(matrix)).residuals.reshape(values.shape)

    def coefficients(self, values: Array) -> Array:
        """Regress a vector on `dummies`. A coefficient is NaN if `absorb` gives its rows no finite residuals."""
        if not self:
            return np.zeros(0)
        if len(self.codes) == 1:
            means = np.bincount(self.codes[0], values) / np.bincount(self.codes[0])
            return np.where(np.isfinite(means), means, np.nan)
        return self._verified(self._regression_on(self._kept_levels).fit(values)).coefficients

    def by_level(self, coefficients: Array) -> list[Array]:
        """Return each set's effect at every level, from the coefficients of `dummies`. A normalised level has zero."""
        kept = self._kept_levels
        if len(kept) > 2 and np.isfinite(coefficients).all():
            # Later sets can make each other's levels redundant too, as weeks do months.
            kept = self._levels_beyond(len(kept))
            regression = self._regression_on(kept)
            coefficients = self._verified(regression.fit(self.dummies @ coefficients)).coefficients
            arbitrary = np.random.default_rng(0).normal(size=len(coefficients))
            recovered = regression.fit(self._dummies_of(kept) @ arbitrary).coefficients
            if np.abs(recovered - arbitrary).max() > 1e-4:
                warn(
                    f"The fixed effects of {listing(self.names)} are collinear even after they are normalised, as "
                    "age, year and cohort are. Their sum in each row is determined, but how it is divided among them "
                    "is arbitrary."
                )
        effects, first = [np.zeros(len(levels)) for levels in self.levels], 0
        for values, places in zip(effects, kept, strict=True):
            values[places] = coefficients[first : first + len(places)]
            first += len(places)
        return effects

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """One column for each level, named by `labels`. Later sets lose the levels that the first makes redundant."""
        return self._dummies_of(self._kept_levels)

    @property
    def labels(self) -> list[str]:
        """The names of the columns of `dummies`."""
        sets = zip(self.names, self.levels, self._kept_levels, strict=True)
        return [f"{name}[{level}]" for name, levels, kept in sets for level in levels[kept]]

    @property
    def index(self) -> pd.MultiIndex:
        """Every `effect` and `level`, under the data's own labels. An interaction's level is a tuple."""
        sets = [levels.to_flat_index() for levels in self.levels]
        dtype = sets[0].dtype if len({str(levels.dtype) for levels in sets}) == 1 else object
        labels = np.concatenate([np.zeros(0, object), *(levels.to_numpy(object) for levels in sets)])
        codes, distinct = pd.factorize(labels)
        levels = pd.Index(distinct, dtype=dtype, tupleize_cols=False)
        effects = np.repeat(np.arange(len(sets)), [len(levels) for levels in sets]).astype(int)
        return pd.MultiIndex([list(self.names), levels], [effects, codes], names=["effect", "level"])

    @cached_property
    def _kept_levels(self) -> list[Array]:
        return self._levels_beyond(1)

    def _levels_beyond(self, sets: int) -> list[Array]:
        """Leave out the first level of each group that rows link through an earlier set, among the first `sets`."""
        kept = [np.ones(len(levels), bool) for levels in self.levels]
        for later in range(1, len(kept)):
            from scipy.sparse.csgraph import connected_components

            for earlier in range(min(later, sets)):
                first, size = len(kept[earlier]), len(kept[earlier]) + len(kept[later])
                ends = self.codes[earlier], first + self.codes[later]
                links = sparse.coo_array((np.ones(self.rows), ends), (size, size))
                component = connected_components(links, directed=False)[1][first:]
                kept[later][np.unique(component, return_index=True)[1]] = False
        return [np.flatnonzero(marks) for marks in kept]

    def _dummies_of(self, kept: list[Array]) -> sparse.csr_array:
        if not self:
            return sparse.csr_array((self.rows, 0))
        firsts = np.cumsum([0, *map(len, self.levels)])
        columns = (np.column_stack(self.codes) + firsts[:-1]).ravel()
        starts = len(self.codes) * np.arange(self.rows + 1)
        every = sparse.csr_array((np.ones(len(columns)), columns, starts), (self.rows, firsts[-1]))
        wanted = np.concatenate([first + places for first, places in zip(firsts[:-1], kept, strict=True)])
        return every if len(wanted) == firsts[-1] else every[:, wanted]

    @cached_property
    def _regression(self) -> Regression:
        # Leaving out the redundant levels would give the same residuals, after more steps of conjugate gradients.
        return self._regression_on(self._levels_beyond(0))

    def _regression_on(self, kept: list[Array]) -> Regression:
        sizes = [len(places) for places in kept]
        return Regression(self._dummies_of(kept), np.repeat(np.arange(len(sizes)) == np.argmax(sizes), sizes))

    def _verified(self, fit: Fit) -> Fit:
        if not fit.is_orthogonal:
            raise SolveError(
                f"The fixed effects of {listing(self.names)} could not be absorbed together, because too few rows link "
                "their levels. Keep one of them in `absorb`, and add the others to `linear` as dummies, with C(column)."
            )
        return fit
