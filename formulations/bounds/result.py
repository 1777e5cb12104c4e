"""The result of the bound estimator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.counterfactuals.rows import row_table
from mpecdemand.errors import InputError, require_choice, require_probability
from mpecdemand.formulations.bounds.bootstrap import percentiles
from mpecdemand.formulations.bounds.specification import SpecificationTest
from mpecdemand.results.result import Result
from mpecdemand.runtime.arrays import Array, frozen


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BoundsResult(Result):
    """The minimiser of the criterion. A parameter in which that is flat has NaN for an estimate: see `ranges()`.

    Attributes:
        failed_replications: How many bootstrap replications did not converge.
        specification_test: Its `statistic`, `critical_value` and `p_value`. None without a bootstrap.
    """

    failed_replications: int = 0
    specification_test: SpecificationTest | None = None
    _shares: Array
    _offsets: Array
    _ends: Array | None = None
    _effects: Array | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("_shares", "_offsets", "_ends", "_effects"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, frozen(values))

    @property
    def rejected(self) -> bool:
        """Whether the specification test was made, and rejects the model at the 5% level."""
        return self.specification_test is not None and self.specification_test.rejected

    @property
    def products(self) -> pd.DataFrame:
        """`delta`, `xi` and `fitted_share` at the adjusted shares, with `delta_lower` and `delta_upper`.

        The two bounds hold on average, not row by row. Where sales are few, `delta` and `xi` say little. `xi` is net
        of `fixed_effects`. Where an effect is NaN, it is net of the effect that gives it a mean of zero.
        """
        delta, xi = self._delta, self.model.xi(self._delta, self._beta)
        if self._effects is not None and self.model.effects:
            net = delta - self.model.linear.values @ self._beta - self.model.effects.dummies @ self._effects
            xi = np.where(np.isnan(net), xi, net)
        lower, upper = delta + self._offsets
        return row_table(
            self.model, delta=delta, xi=xi, fitted_share=self._shares, delta_lower=lower, delta_upper=upper
        )

    def conf_int(self, level: float = 0.95, *, method: str = "normal") -> pd.DataFrame:
        """Return the bootstrap's confidence intervals, as `lower` and `upper`.

        Args:
            level: The confidence level.
            method: "normal" uses the standard errors, and "percentile" the order statistics of the draws.
        """
        require_choice("method", method, ["normal", "percentile"])
        require_probability("level", level)
        if self._ends is None:
            raise InputError(
                "No bootstrap was run, so there are no confidence intervals. It needs Bounds(bootstrap=...) above 0, "
                "a converged fit, and a parameter with a point estimate. For ranges, use ProfiledBounds."
            )
        if method == "normal":
            return super().conf_int(level)
        known = self.model.parameters.free & self.params.notna().to_numpy()
        ends = np.where(known[:, None], percentiles(self._ends, level), np.nan)
        return pd.DataFrame(ends, self.params.index, ["lower", "upper"])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return one row for each parameter. The ranges are among the columns if any is more than a point."""
        table = super().tidy(level)
        are_points = self._ranges is not None and np.array_equal(*self._ranges.T)
        return table.drop(columns=["range_lower", "range_upper"]) if are_points else table

    def _effect_values(self) -> Array:
        """The effects are parameters of the criterion, and not a regression's."""
        if self._effects is None:
            raise InputError("This result was saved by a release that did not keep its fixed effects. Fit it again.")
        return self._effects
