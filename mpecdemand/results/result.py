"""The immutable outcome of a point estimator."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mpecdemand.arrays import Array, frozen
from mpecdemand.errors import InputError, require_probability
from mpecdemand.results.fitted import FittedDemand
from mpecdemand.results.outcome import Outcome
from mpecdemand.results.summary import summarise


@dataclass(frozen=True)
class ChiSquaredTest:
    """A test statistic with a chi-squared distribution under its null."""

    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Outcome):
    """Point estimates, with the evidence for them.

    Attributes:
        j_test: Hansen's test of the overidentifying restrictions, where there is one.
        link: "logit", or "probit" for a binary choice whose share is the normal distribution function of delta.
    """

    j_test: ChiSquaredTest | None = None
    link: str = "logit"
    _beta: Array
    _theta: Array
    _delta: Array
    _covariance: Array | None = None
    _ranges: Array | None = None
    _draws: Array | None = None
    _optima: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __post_init__(self) -> None:
        for name in ("_beta", "_theta", "_delta", "_covariance", "_ranges", "_draws"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, frozen(values))

    def __repr__(self) -> str:
        return summarise(self)

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return pd.Series(np.append(self._beta, self._theta), self._names, name="estimate")

    @property
    def has_std_errors(self) -> bool:
        """Whether the estimator gives standard errors."""
        return self._covariance is not None

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors. NaN where there is none, as for a parameter that is fixed or at a bound."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), self._names, name="std_error")

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return pd.DataFrame(np.nan if self._covariance is None else self._covariance.copy(), self._names, self._names)

    @property
    def optima(self) -> pd.DataFrame:
        """Where each start ended: its objective, whether it converged, and theta."""
        return self._optima.copy()

    @property
    def products(self) -> pd.DataFrame:
        """`delta`, `xi` and `fitted_share` under the input's index. Rows that were left out hold NaN."""
        model = self.model
        table = np.full((len(model.input_data), 3), np.nan)
        shares = model.demand.shares(self._theta, self._delta).inside
        table[model.input_rows] = np.column_stack([self._delta, model.xi(self._delta, self._beta), shares])
        return pd.DataFrame(table, model.input_data.products.index, ["delta", "xi", "fitted_share"])

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return normal confidence intervals, as `lower` and `upper`."""
        require_probability("level", level)
        if not self.has_std_errors:
            raise InputError(f"{self.method} has no standard errors, and so no normal intervals. See ranges().")
        margin = ndtri((1 + level) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def ranges(self) -> pd.DataFrame:
        """Return each parameter's `lower` and `upper` end over the objective's minimisers. Ends can be infinite."""
        if self._ranges is None:
            raise InputError(
                f"{self.method} computed no ranges. They come from estimators whose minimiser can be a set, such as "
                "EZMPEC(ranges=True). For sampling uncertainty, see conf_int()."
            )
        return pd.DataFrame(self._ranges.copy(), self._names, ["lower", "upper"])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return one row for each parameter, with the columns that this estimator supports."""
        table = self.params.to_frame()
        if self.has_std_errors:
            with np.errstate(all="ignore"):
                z = self.params / self.std_errors
            table = table.assign(std_error=self.std_errors, z=z, p_value=2 * ndtr(-np.abs(z)))
            table = table.join(self.conf_int(level))
        return table if self._ranges is None else table.join(self.ranges().add_prefix("range_"))

    def elasticities(self, market: Any) -> pd.DataFrame:
        """Return a market's price elasticities: of the row's share, in the column's price."""
        return self._demand.elasticities(market)

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self.model.parameters.names, name="parameter")

    @cached_property
    def _demand(self) -> FittedDemand:
        return FittedDemand(self.model, self._beta, self._theta, self._delta)
