"""The immutable outcome of a method whose answer is a set."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.counterfactuals.substitution import warn_of_signs
from mpecdemand.errors import InputError, SolveError, listing, require_probability
from mpecdemand.results.outcome import ELASTICITY, Outcome
from mpecdemand.results.summary import HEADINGS, convergence_lines, end_facts, layout, model_facts
from mpecdemand.runtime.arrays import Array, frozen


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SetResult(Outcome):
    """Intervals, and no point estimate.

    Each interval is the hull of a set's projection. An unbounded end is infinite, and both ends of an empty set are
    NaN. A projection whose solve failed raises `SolveError` in `fit`, so it never appears here.

    Attributes:
        level: The confidence level.
        quantities: The parameters, and functions of them, that have intervals.
    """

    level: float
    quantities: tuple[str, ...]
    _intervals: Array
    _ranges: Array | None = None

    def __post_init__(self) -> None:
        for name in ("_intervals", "_ranges"):
            if (ends := getattr(self, name)) is None:
                continue
            ends = frozen(np.reshape(ends, (len(self.quantities), 2)))
            if (broken := ~(ends[:, 0] <= ends[:, 1]) & ~np.isnan(ends).all(axis=1)).any():
                raise SolveError(f"The search found no valid interval for {listing(self._index[broken])}.")
            object.__setattr__(self, name, ends)

    def __repr__(self) -> str:
        percent = f"{100 * self.level:g}%"
        headings = HEADINGS | {"lower": f"{percent} lower", "upper": f"{percent} upper"}
        head = [self.method, *convergence_lines(self.converged, self.solves, self.failures)]
        if self.rejected:
            empty = np.isnan(self._intervals[:, 0])
            subject = "" if empty.all() else f" for {listing(self._index[empty])}"
            head.append(f"MODEL REJECTED: the {percent} confidence set{subject} is empty.")
        notes = list(self.notes)
        if (unbounded := np.isinf(self._intervals).any(axis=1)).any():
            notes.append(f"The confidence set is unbounded in {listing(self._index[unbounded], 12)}.")
        facts = [*model_facts(self.model), *self.details, *end_facts(self._end_table)]
        return layout(head, facts, self.tidy().rename(columns=headings), notes, self.citation)

    @property
    def params(self) -> pd.Series:
        """NaN for every parameter: the method gives no point."""
        return pd.Series(np.nan, pd.Index(self.model.parameters.names, name="parameter"), name="estimate")

    @property
    def rejected(self) -> bool:
        """Whether a confidence set is empty, which rejects the model at the significance level 1 - `level`."""
        return bool(np.isnan(self._intervals).any())

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Return the confidence intervals, as `lower` and `upper`. Their level is set in the formulation."""
        if level is not None:
            require_probability("level", level)
            if level != self.level:
                raise InputError(f"These sets were computed at level={self.level:g}. Fit again with level={level!r}.")
        return pd.DataFrame(self._intervals.copy(), self._index, ["lower", "upper"])

    def ranges(self) -> pd.DataFrame:
        """Return the `lower` and `upper` ends of the estimated set, which ignore sampling error."""
        if self._ranges is None:
            raise InputError(f"{self.method} computed no estimated set. See conf_int().")
        return pd.DataFrame(self._ranges.copy(), self._index, ["lower", "upper"])

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """Return one row for each quantity, with its confidence interval and its range."""
        table = self.conf_int(level)
        return table if self._ranges is None else table.join(self.ranges().add_prefix("range_"))

    def elasticity_summary(self) -> dict[str, float]:
        """Return the ends for the mean own-price elasticity, at `level`, if it is among the `quantities`."""
        if ELASTICITY not in self.quantities:
            return {}
        warn_of_signs(self.model.data.prices("An elasticity"))
        return {name: float(value) for name, value in self.tidy().loc[ELASTICITY].items()}

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.quantities, name="parameter")
