"""The immutable outcome of a point estimator."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mpecdemand.counterfactuals import mean_elasticity, pricing, substitution, surplus
from mpecdemand.counterfactuals.fitted import LINKS, FittedDemand
from mpecdemand.counterfactuals.ownership import read_ownership
from mpecdemand.counterfactuals.rows import market_series, read_changes, row_numbers, row_series, row_table
from mpecdemand.errors import InputError, listing, require_choice, require_flag, require_probability, warn
from mpecdemand.model.effects import FixedEffects
from mpecdemand.results import bootstrap
from mpecdemand.results.outcome import Outcome
from mpecdemand.results.summary import summarise
from mpecdemand.runtime.arrays import Array, frozen


@dataclass(frozen=True)
class ChiSquaredTest:
    """A test statistic with a chi-squared distribution under its null.

    Attributes:
        small_sample_p_value: Allows for weights that were estimated from few rows or clusters, as `p_value` does not.
    """

    statistic: float
    df: int
    p_value: float
    small_sample_p_value: float | None = None

    def __str__(self) -> str:
        text = f"{self.statistic:.4g} on {self.df} degrees of freedom, p = {self.p_value:.3g}"
        if self.small_sample_p_value is not None and self.small_sample_p_value > max(1.2 * self.p_value, 1e-3):
            text += f", or {self.small_sample_p_value:.3g} allowing for the estimated weights"
        return text


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Outcome):
    """What `fit` returns for a point estimator: estimates, standard errors, elasticities and counterfactuals.

    An argument with one value for each row is a Series under the products' index, an array in the order of their
    rows, or one value for all. Answers by row have the products' index, and NaN in rows that the estimator dropped.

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
        require_choice("link", self.link, LINKS)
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
        shares = FittedDemand(self.model, self._beta, self._theta, self._delta, self.link).shares()
        return row_table(self.model, delta=self._delta, xi=self.model.xi(self._delta, self._beta), fitted_share=shares)

    @property
    def fixed_effects(self) -> pd.Series:
        """The absorbed effects by `effect` and `level`, such that delta = X beta + effects + xi in every row.

        `result.fixed_effects["product_ids"]` is one set. The first set in `absorb` includes the intercept. In each
        later set the level that comes first in the data is zero, and so is the first of each further group of levels
        that no rows link to it through an earlier set. A level whose rows were all left out holds NaN.
        """
        used = self.model.effects
        every = FixedEffects.build(self.model.arguments["absorb"], self.model.input_data.products)
        estimates = used.by_level(self._effect_values()) if used else []
        sets = [np.full(len(levels), np.nan) for levels in every.levels]
        for values, codes, used_codes, found in zip(sets, every.codes, used.codes, estimates, strict=True):
            values[codes[self.model.input_rows]] = found[used_codes]
        return pd.Series(np.concatenate([np.zeros(0), *sets]), every.index, name="fixed_effect")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return normal confidence intervals, as `lower` and `upper`."""
        require_probability("level", level)
        if not self.has_std_errors:
            raise InputError(f"{self.method} has no standard errors, and so no normal intervals. See ranges().")
        margin = ndtri((1 + level) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def ranges(self) -> pd.DataFrame:
        """Return each parameter's `lower` and `upper` end over all the estimates that fit equally well.

        A range is not a confidence interval. An end can be infinite, and `ends()` says how each was found.
        """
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

    def elasticities(self, market: Any, wrt: str | None = None) -> pd.DataFrame:
        """Return a market's elasticities of each row's share with respect to each column's price, or its `wrt`."""
        return self._responding_to(wrt).elasticities(market, wrt)

    def own_elasticities(self, wrt: str | None = None) -> pd.Series:
        """Return the elasticity of each row's share with respect to its own price, or its characteristic `wrt`."""
        values = substitution.own_elasticities(self._responding_to(wrt), self._attribute(wrt))
        return row_series(self.model, "own_elasticity", values)

    def mean_own_elasticity(self) -> float:
        """Return the unweighted mean of the own-price elasticities, over the rows that the estimator used."""
        return mean_elasticity.mean_elasticity(self._responding_to(None))

    def elasticity_summary(self) -> dict[str, float]:
        """Return what is known of the mean own-price elasticity, or nothing if the model has none.

        The keys are those of `tidy`'s columns that the estimator supports: `estimate`; `std_error` with `lower` and
        `upper` at 95%, by the delta method; and `range_lower` and `range_upper`, as each parameter runs over its own
        range. Those two come with `range_is_exact`. All of them hold the fitted shares as they are.
        """
        if "estimate" in (summary := self._elasticity_summary):
            substitution.warn_of_upward_demand(self._fitted)
        elif summary:
            substitution.warn_of_signs(self._fitted.column(self._fitted.price))
        return dict(summary)

    def aggregate_elasticities(self, wrt: str | None = None, *, change: float | None = None) -> pd.Series:
        """Return the elasticity of each market's total sales when all its prices rise in proportion.

        Args:
            wrt: A characteristic, in place of the price.
            change: A finite rise, such as 0.1 for 10%, in place of the derivative.
        """
        values = substitution.aggregate_elasticities(self._responding_to(wrt), self._attribute(wrt), change)
        return market_series(self.model, "aggregate_elasticity", values)

    def diversion_ratios(self, market: Any, wrt: str | None = None, *, quality: bool = False) -> pd.DataFrame:
        """Return the part of the row's lost sales that goes to each column, when the row's price or `wrt` moves.

        The last column is the outside good. The diagonal is zero, so each row sums to one. With `quality=True`, what
        moves is the row's unobserved quality, xi. That needs no price, and every ratio lies between 0 and 1.
        """
        require_flag("quality", quality)
        if quality and wrt is not None:
            raise InputError("`quality=True` moves the unobserved quality, and `wrt` a column. Pass only one of them.")
        if quality:
            return substitution.diversion_ratios(self._demand, market, None)
        return substitution.diversion_ratios(self._responding_to(wrt), market, self._attribute(wrt))

    def shares(self, prices: Any = None, characteristics: Any = None) -> pd.Series:
        """Return the shares at other prices or characteristics, with the demand shocks as estimated.

        Args:
            prices: One for each row.
            characteristics: A table or a mapping of columns to replace. Every term that uses them is computed again.
        """
        demand = self._demand.changed(read_changes(self.model, prices, characteristics))
        return row_series(self.model, "shares", demand.shares())

    def costs(self, firms: Any = None, *, profit_weights: Any = None) -> pd.Series:
        """Return the marginal costs at which the observed prices are a Bertrand-Nash equilibrium.

        Args:
            firms: The owners, by default the data's: a column's name, one for each row, or {seller: buyer}.
            profit_weights: The weight that a firm puts on another's profit: one number for all rivals, a mapping
                {(firm, other): weight}, or a table of firms by others. Unlisted weights are 0, or 1 on its own.
        """
        ownership = read_ownership(self.model, firms, profit_weights, "Computing costs without `firms`")
        return row_series(self.model, "costs", pricing.marginal_costs(self._demand, ownership))

    def markups(self, firms: Any = None, *, profit_weights: Any = None) -> pd.Series:
        """Return (price - cost) / price. The arguments are those of `costs`."""
        costs = self.costs(firms, profit_weights=profit_weights)
        return 1 - costs.rename("markups") / row_series(self.model, "", self.model.data.prices("A markup")).to_numpy()

    def merger(
        self, firms: Any, *, cost_changes: Any = 0.0, costs: Any = None, profit_weights: Any = None, strict: bool = True
    ) -> pd.DataFrame:
        """Return the `prices`, `shares` and `costs` under new owners, beside `prices_before` and `shares_before`.

        Args:
            firms: The new owners: a column's name, one for each row, or {seller: buyer}.
            cost_changes: The proportional change in each row's marginal cost, such as -0.05 for a saving of 5%.
            costs: The marginal costs before the merger, by default `costs()`.
            profit_weights: As in `costs`, after the merger.
            strict: Raise `SolveError` if a market has no equilibrium. Otherwise warn, and leave it NaN.
        """
        return pricing.merger(self._demand, firms, costs, cost_changes, profit_weights, strict)

    def consumer_surplus(self, prices: Any = None, characteristics: Any = None) -> pd.Series:
        """Return each market's surplus per consumer, in the price's units. The arguments are those of `shares`."""
        demand = self._demand.changed(read_changes(self.model, prices, characteristics))
        return market_series(self.model, "consumer_surplus", surplus.consumer_surplus(demand))

    def surplus_change(self, prices: Any) -> pd.Series:
        """Return each market's gain in surplus per consumer when the observed prices move to these."""
        values = surplus.surplus_change(self._demand, row_numbers(self.model, "prices", prices))
        return market_series(self.model, "surplus_change", values)

    def bootstrap(
        self,
        statistic: Callable[["Result"], Any],
        *,
        draws: int | None = None,
        level: float = 0.95,
        seed: int = 0,
        jobs: int = -1,
    ) -> pd.DataFrame:
        """Return the `estimate`, `std_error` and percentile interval of a statistic, and the `draws` that gave it.

        The parameters come from the estimator's own bootstrap if it ran one, and otherwise from the normal
        distribution of the estimates. At each draw, delta is recomputed to keep the fitted shares.

        Args:
            statistic: A function of a result that returns numbers, such as `lambda r: r.merger({2: 1}).prices`.
            draws: How many: by default all of the estimator's own, or 200.
            level: The confidence level.
            seed: Seeds the normal draws.
            jobs: Processes, or -1 for every core. The answer does not depend on it.
        """
        return bootstrap.bootstrap(self, statistic, draws, level, seed, jobs)

    def _effect_values(self) -> Array:
        """Return the coefficient of each column of the model's `effects.dummies`."""
        with np.errstate(invalid="ignore"):
            return self.model.effects.coefficients(self._delta - self.model.linear.values @ self._beta)

    def _attribute(self, wrt: str | None) -> str:
        return self._fitted.price if wrt is None else wrt

    def _responding_to(self, wrt: str | None) -> FittedDemand:
        """Return the fitted demand. If `wrt` is the price, warn of any demand that rises with it."""
        demand = self._demand
        if wrt is None or (isinstance(wrt, str) and wrt == self.model.data.names.price):
            substitution.warn_of_upward_demand(demand)
        return demand

    @cached_property
    def _elasticity_summary(self) -> dict[str, float]:
        demand, summary = self._fitted, dict[str, float]()
        try:
            # Only test that the model has a price effect. Missing coefficients are set to zero, so that they pass.
            replace(demand, beta=np.nan_to_num(demand.beta)).slopes(demand.price)
        except InputError:
            return {}
        with suppress(InputError):
            summary["estimate"] = mean_elasticity.mean_elasticity(demand)
        if not self.converged:
            return summary
        if summary and self._covariance is not None:
            summary |= mean_elasticity.normal_interval(demand, self._covariance)
        if self._ranges is not None and "range_lower" in self.tidy():
            (lower, upper), is_exact = mean_elasticity.over_ranges(demand, self._ranges)
            if not np.isnan(lower):
                is_exact = is_exact and self._minimisers_have_the_same_shares
                summary |= {"range_lower": lower, "range_upper": upper, "range_is_exact": is_exact}
        return summary

    @property
    def _minimisers_have_the_same_shares(self) -> bool:
        return True

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self.model.parameters.names, name="parameter")

    @cached_property
    def _fitted(self) -> FittedDemand:
        beta, theta = np.split(self.params.to_numpy(), [len(self._beta)])
        return FittedDemand(self.model, beta, theta, self._delta, self.link)

    @property
    def _demand(self) -> FittedDemand:
        if not self.converged:
            warn(f"{self.method} did not converge: do not rely on what follows from its estimates.")
        if self._ranges is not None:
            moves_elasticities = mean_elasticity.elasticity_parameters(self._fitted)
            if (arbitrary := moves_elasticities & np.isinf(self._ranges).any(axis=1) & self.params.notna()).any():
                warn(
                    f"The range of {listing(self._names[arbitrary])} is unbounded, so this answer holds at one "
                    "minimiser of many, and others give very different ones. See ranges()."
                )
        return self._fitted
