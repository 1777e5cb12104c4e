"""The result of EZ-MPEC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mpecdemand.errors import require_choice, warn
from mpecdemand.formulations.common.base import new_search
from mpecdemand.formulations.ezmpec.inference import ParameterTest, Statistic
from mpecdemand.formulations.ezmpec.projections import confidence_set
from mpecdemand.results.result import Result
from mpecdemand.results.sets import SetResult


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EZResult(Result):
    """One minimiser of EZ-MPEC, and the range of all of them. It has no standard errors: its inference is a test.

    The test has bands of its own, which fail with probability `alpha`, by default half of 1 - `level`. The `options`
    of its methods are `solver`, `starts`, `seed`, `jobs` and `accelerate`, as in `fit`. A failed solve raises
    `SolveError`.

    Attributes:
        bounds: The kind of band, "binomial" or "hoeffding".
        alpha: The chance that some choice probability lies outside the estimator's bands.
    """

    bounds: str
    alpha: float
    _likeliest: Result | None = None

    def test(
        self, values: Mapping[str, float], level: float = 0.95, *, alpha: float | None = None, **options: Any
    ) -> ParameterTest:
        """Test that parameters have these values, such as `{"prices": -3}`, at the best values of the others."""
        _require_known(options)
        return self._statistic(level, alpha).test(values, **options)

    def confidence_set(
        self,
        level: float = 0.95,
        *,
        parameters: str | Sequence[str] | None = None,
        alpha: float | None = None,
        **options: Any,
    ) -> SetResult:
        """Return the projections of the values that `test` accepts, at two solves for each of the `parameters`."""
        _require_known(options)
        return confidence_set(self._statistic(level, alpha), parameters, new_search(**options))

    def conf_int(
        self,
        level: float = 0.95,
        *,
        parameters: str | Sequence[str] | None = None,
        alpha: float | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the `lower` and `upper` ends of `confidence_set`, which hold jointly.

        An unbounded end is infinite. An empty set gives NaN, with a warning that the model is rejected.
        """
        accepted = self.confidence_set(level, parameters=parameters, alpha=alpha, **options)
        if accepted.rejected:
            warn(f"The model is rejected: the {100 * level:g}% confidence set is empty.")
        for note in accepted.notes:
            warn(note)
        return accepted.conf_int()

    def _statistic(self, level: float, alpha: float | None) -> Statistic:
        """The test's weight comes from the default rule's point, so that `select` has no effect on inference."""
        return Statistic.after(self if self._likeliest is None else self._likeliest, self.bounds, level, alpha)

    @property
    def _minimisers_have_the_same_shares(self) -> bool:
        """They move within their bands."""
        return False


def _require_known(options: Mapping[str, Any]) -> None:
    for name in options:
        require_choice("option", name, ["solver", "starts", "seed", "jobs", "accelerate"])
