"""The result of a likelihood, which estimates the mean utilities too."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mpecdemand.counterfactuals.rows import row_weights
from mpecdemand.errors import InputError, listing, require_probability, require_type, suggestion, warn
from mpecdemand.results.result import Result
from mpecdemand.runtime.arrays import Array, frozen


@dataclass(frozen=True, eq=False, repr=False)
class DeltaCovariance:
    """The covariance of delta: one block for each market, plus `left right' + right left'`, which have few columns.

    Attributes:
        rows: The rows of each market in turn.
        sizes: How many rows each market has.
        blocks: The upper triangle of each market's block in turn.
        with_parameters: The covariance of delta with the parameters, and zero for those with no standard error.
    """

    rows: Array
    sizes: Array
    blocks: Array
    left: Array
    right: Array
    with_parameters: Array

    def variances(self, weights: Array) -> Array:
        """Return the variance of w'delta for each column w."""
        total = 2 * np.vecdot(weights.T @ self.left, weights.T @ self.right)
        triangles = np.split(self.blocks, np.cumsum(self.sizes * (self.sizes + 1) // 2)[:-1])
        for own, triangle in zip(np.split(weights[self.rows], np.cumsum(self.sizes)[:-1]), triangles, strict=True):
            if own.any():
                upper = np.zeros((len(own), len(own)))
                upper[np.triu_indices(len(own))] = triangle
                total += np.sum(own * ((upper + np.triu(upper, 1).T) @ own), axis=0)
        return np.asarray(total)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LikelihoodResult(Result):
    """Point estimates, with a standard error for each row's delta."""

    _delta_errors: Array
    _delta_covariance: DeltaCovariance | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "_delta_errors", frozen(self._delta_errors))

    @property
    def products(self) -> pd.DataFrame:
        """`delta`, `xi`, `fitted_share` and `delta_std_error` under the input's index. Rows left out hold NaN."""
        errors = np.full(len(self.model.input_data), np.nan)
        errors[self.model.input_rows] = self._delta_errors
        return super().products.assign(delta_std_error=errors)

    def linear_combinations(self, delta: Any, params: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return weighted sums of the deltas and the parameters, with their standard errors (lemma 1).

        The answer has one row for each sum, and the columns of `tidy`.

        Args:
            delta: A weight for each row of the products. For several sums, a table with a column for each, or a
                mapping from their names to their weights.
            params: The weights on any parameters by name, such as {"prices": -2}. Each is one number, or a list with
                one for each sum.
            level: The confidence level.
        """
        require_probability("level", level)
        covariance = self._known_delta_covariance()
        names, on_delta = row_weights(self.model, "delta", delta)
        on_params = self._parameter_weights(params, names)
        unknown = self.std_errors.isna().to_numpy() & self.model.parameters.free
        variances = covariance.variances(on_delta) + np.vecdot(
            on_params.T, 2 * on_delta.T @ covariance.with_parameters + on_params.T @ self.covariance.fillna(0).values
        )
        if (doubtful := on_params[unknown].any(axis=0) | (variances < 0)).any():
            warn(
                f"No standard error for {listing(names[doubtful])}: a sum has none if it weighs a parameter that has "
                "none, or if two-way clusters give it a negative variance."
            )
        estimates = self._delta @ on_delta + self.params.to_numpy() @ on_params
        errors = np.sqrt(np.where(doubtful, np.nan, variances))
        with np.errstate(all="ignore"):
            z, margin = estimates / errors, ndtri((1 + level) / 2) * errors
        columns = {"estimate": estimates, "std_error": errors, "z": z, "p_value": 2 * ndtr(-np.abs(z))}
        return pd.DataFrame(columns | {"lower": estimates - margin, "upper": estimates + margin}, names)

    def _known_delta_covariance(self) -> DeltaCovariance:
        if not self.converged:
            raise InputError(f"{self.method} did not converge, so its deltas have no covariance. Try other starts.")
        if self._delta_covariance is None:
            raise InputError(
                f"This result of {self.method} has no covariances between its deltas. Its estimator gives none, or it "
                "was saved by a release that kept none. Fit CLEER, MDLE, ShareConstrained or MixedLogit again."
            )
        return self._delta_covariance

    def _parameter_weights(self, given: Any, sums: pd.Index) -> Array:
        """Return (parameters, sums). A Series of weights for one parameter is matched by the names of the sums."""
        require_type("params", given, Mapping | pd.Series | None, "weights by name, such as {'prices': -2}")
        names, weights = list(self._names), np.zeros((len(self._names), len(sums)))
        for name, value in () if given is None else given.items():
            if name not in names:
                raise InputError(f"`params` names {name!r}, which is not a parameter. {suggestion(name, names)}")
            try:
                row = np.asarray(value.reindex(sums) if isinstance(value, pd.Series) else value, float)
            except (TypeError, ValueError):
                row = np.array(np.nan)
            if row.shape not in ((), (len(sums),)) or not np.isfinite(row).all():
                raise InputError(
                    f"The weight of {name!r} in `params` must be a finite number, or one for each of {listing(sums)}."
                )
            weights[names.index(name)] += row
        return weights
