"""The result of GMM with micro moments."""

from dataclasses import dataclass

import pandas as pd

from mpecdemand.results.likelihood import LikelihoodResult


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MicroResult(LikelihoodResult):
    """Point estimates, with a standard error for each row's delta and the fit of each micro moment."""

    _micro_moments: pd.DataFrame

    @property
    def micro_moments(self) -> pd.DataFrame:
        """Each moment's `observed` and `fitted` average, its `observations`, and the `std_error` of their difference.

        That error is the one at the true parameters, so estimation tends to leave smaller differences.
        """
        return self._micro_moments.copy()
