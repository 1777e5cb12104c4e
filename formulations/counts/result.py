"""The result of CountGMM."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from mpecdemand.counterfactuals.rows import row_series
from mpecdemand.errors import InputError
from mpecdemand.results.result import ChiSquaredTest, Result
from mpecdemand.runtime.arrays import Array, frozen

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIGNIFICANCE = 0.05


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CountResult(Result):
    """A point estimate with standard errors, and the evidence on the assumption that it rests on.

    Attributes:
        specification_test: Tests that the shock is normal with the stated variance in the rows that sell little. None
            if it could not be made, and the summary then says why.
    """

    specification_test: ChiSquaredTest | None = None
    _effects: Array
    _shock_params: pd.DataFrame
    _sales_table: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "_effects", frozen(self._effects))

    @property
    def rejected(self) -> bool:
        """Whether the specification test was made, and rejects the assumption at the 5% level."""
        return self.specification_test is not None and self.specification_test.p_value < SIGNIFICANCE

    @property
    def shock_params(self) -> pd.DataFrame:
        """The `estimate` and `std_error` of the coefficients that describe xi.

        `control[prices]` multiplies the price's first-stage residual, and is zero if the price is exogenous.
        `log_sd[...]` give the log of the standard deviation of the rest of xi.
        """
        return self._shock_params.copy()

    @property
    def products(self) -> pd.DataFrame:
        """`delta`, `xi` and `fitted_share` under the input's index.

        The fitted share is the expected choice probability given the row's sales, and `delta` gives that share. Where
        sales are few, `xi` is therefore drawn towards its mean. It is net of `fixed_effects`.
        """
        model = self.model
        xi = self._delta - model.linear.values @ self._beta - model.effects.dummies @ self._effects
        return super().products.assign(xi=row_series(model, "xi", xi).to_numpy())

    def small_counts(self) -> pd.DataFrame:
        """Return the `actual` and `predicted` numbers of rows that sold 0, 1, 2 and 3 units.

        The rows fall into up to five groups by their predicted sales, the slowest first. `rows` is a group's size.
        """
        if self._sales_table is None:
            raise InputError(f"{self.method} did not converge, so it predicts no sales. Try another start.")
        return self._sales_table.copy()

    def plot_small_counts(self) -> "Figure":
        """Draw `small_counts`, with the range that chance allows around each prediction."""
        from mpecdemand.formulations.counts.picture import small_counts

        return small_counts(self.small_counts())

    def _effect_values(self) -> Array:
        """The effects are parameters of the program, and not a regression's."""
        return self._effects
