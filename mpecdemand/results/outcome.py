"""What every result has, whether it is a point or a set."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from os import PathLike

import pandas as pd

from mpecdemand.algebra.evidence import Evidence
from mpecdemand.algebra.solution import Solution
from mpecdemand.errors import InputError
from mpecdemand.model.model import Model

# The name of the mean own-price elasticity, where it stands among the parameters.
ELASTICITY = "mean_own_elasticity"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Outcome(ABC):
    """An immutable answer, with the evidence for it. `fit` makes it; tables come back as copies.

    Attributes:
        method: The formulation, as it was written.
        citation: The paper to cite for it.
        model: The model on the rows that were used.
        objective: The minimised value, on the scale of the paper's formula.
        solves: The record of each program that the answer rests on, in order, and then of each accelerator.
        solution: The last program's values and multipliers, under the names of its blocks.
        failures: Why the result is not converged, beyond what `solves` shows.
        notes: What to know before relying on the answer.
        details: (label, text) lines for the summary.
    """

    method: str
    citation: str
    model: Model
    objective: float
    solves: tuple[Evidence, ...]
    solution: Solution | None = None
    failures: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    details: tuple[tuple[str, str], ...] = ()
    _end_table: pd.DataFrame | None = None

    @property
    def converged(self) -> bool:
        """Whether the answer rests on solves, and every one passed the package's own checks."""
        verdicts = [solve.converged for solve in self.solves if not solve.is_accelerator]
        return bool(verdicts) and all(verdicts) and not self.failures

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates, by name. NaN where the method gives no point."""

    @abstractmethod
    def tidy(self) -> pd.DataFrame:
        """Return one row for each parameter.

        The columns are those that the method supports, among `estimate`, `std_error`, `z`, `p_value`, `lower` and
        `upper` (confidence), and `range_lower` and `range_upper` (the estimated set).
        """

    def ends(self) -> pd.DataFrame:
        """Return each end of a set or a range, with how it was `found` and the farthest value that was `reached`.

        `found` is "attained", "at a bound", "proved unbounded", "search limit", "failed", "not sought" or
        "empty set".
        """
        if self._end_table is None:
            raise InputError(
                f"This result of {self.method} has no record of the ends of a set. It computed no set or range, or was "
                "saved by a release that kept no such record."
            )
        return self._end_table.copy()

    def elasticity_summary(self) -> dict[str, float]:
        """Return what is already known of the mean own-price elasticity, under the names of `tidy`'s columns."""
        return {}

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result, with its model and data, to one file that `mpecdemand.load` opens."""
        from mpecdemand.results.storage import save

        save(self, path)
