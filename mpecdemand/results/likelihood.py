"""The result of a likelihood, which estimates the mean utilities too."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.results.result import Result
from mpecdemand.runtime.arrays import Array, frozen


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LikelihoodResult(Result):
    """Point estimates, with a standard error for each row's delta."""

    _delta_errors: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "_delta_errors", frozen(self._delta_errors))

    @property
    def products(self) -> pd.DataFrame:
        """`delta`, `xi`, `fitted_share` and `delta_std_error` under the input's index. Rows left out hold NaN."""
        errors = np.full(len(self.model.input_data), np.nan)
        errors[self.model.input_rows] = self._delta_errors
        return super().products.assign(delta_std_error=errors)
