"""The variance of a market's shocks given its instruments, whose inverse enters the optimal instruments (equation 23).

It is taken to be S R S. S holds standard deviations whose logs are linear in a formula, and R has one correlation
between any two products of a market. If that is wrong the instruments lose precision, and stay valid.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpecdemand.algebra.regression import Regression
from mpecdemand.data.terms import build_terms, parse
from mpecdemand.errors import InputError
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array, dummies_of

# A row with more leverage than this all but sets its own variance, and its weight would then depend on its own shock.
MOST_LEVERAGE = 0.45
# A ratio of standard deviations beyond this comes from shocks that were fitted exactly.
WIDEST_RATIO = 1e4
MOST_STEPS = 200
# With fewer rows for each of its terms, the variance is too noisy to be taken as known.
FEW_ROWS = 30


@dataclass(frozen=True)
class ShockVariance:
    """Each row's standard deviation, and the correlation within a market, which is None if it is not estimated."""

    model: Model
    spreads: Array
    correlation: float | None
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        low, high = f"{self.spreads.min():.3g}", f"{self.spreads.max():.3g}"
        spread = f"standard deviation {low}" if low == high else f"standard deviations from {low} to {high}"
        if self.correlation is None:
            return f"{spread}; taken as uncorrelated, since no clusters hold whole markets"
        floor = "" if self.correlation else " (the estimate is not positive)"
        return f"{spread}; correlation {self.correlation:.3g} within a market{floor}"

    def divide(self, columns: Array) -> Array:
        """Return inv(V) times the columns' residuals from the fixed effects by GLS, up to a common factor.

        inv(R) leaves the residuals of a ridge regression on the markets' dummies, which keeps the problem sparse.
        """
        rows, market_of = len(columns), self.model.data.market_of
        design = sparse.diags_array(1 / self.spreads) @ self.model.effects.dummies
        target = columns / self.spreads[:, None]
        if self.correlation:
            dummies = dummies_of(market_of)
            penalty = np.sqrt(1 / self.correlation - 1) * sparse.eye_array(dummies.shape[1])
            design = sparse.block_array([[design, dummies], [None, penalty]])
            target = np.pad(target, [(0, dummies.shape[1]), (0, 0)])
        residuals = Regression(design).fit(target).residuals if design.shape[1] else target
        return np.asarray(residuals[:rows] / self.spreads[:, None])


def variance_terms(model: Model, formula: str) -> Array:
    """Return an orthonormal basis of a constant and the formula's columns, or refuse the formula."""
    terms = build_terms(parse(formula, "variance", intercept=True), model.data.products)
    of_endogenous = set().union(*model.linear.select(model.endogenous).sources)
    outcomes = {model.data.names.share, model.data.names.quantity, *model.endogenous_columns}
    outcomes |= of_endogenous.difference(*model.instruments.sources)
    for name, sources in zip(terms.names, terms.sources, strict=True):
        if sources & outcomes or name in model.endogenous_terms:
            raise InputError(
                f"'{name}' in `variance` depends on xi, so the instruments would not be valid. Use exogenous columns "
                "only, such as the instruments."
            )
    values = terms.values[:, np.ptp(terms.values, axis=0) > 0]
    values = np.column_stack([np.ones(len(values)), (values - values.mean(axis=0)) / values.std(axis=0)])
    axes, strengths, _ = np.linalg.svd(values, full_matrices=False)
    basis = axes[:, strengths > 1e-8 * strengths[0]]
    if (leverage := np.sum(basis**2, axis=1)).max() > MOST_LEVERAGE:
        raise InputError(
            f"The data cannot identify variance={formula!r}: row {model.data.products.index[leverage.argmax()]} would "
            "nearly decide its own variance, as with a rare category or an outlier. Use fewer terms, or logs."
        )
    return basis


def fit_variance(model: Model, formula: str, xi: Array) -> ShockVariance:
    """Estimate the variance from a first step's shocks."""
    basis, notes = variance_terms(model, formula), []
    if len(basis) < FEW_ROWS * basis.shape[1] and basis.shape[1] > 1:
        notes.append(
            f"The variance of xi has {basis.shape[1]:,} terms for only {len(basis):,} rows, so the standard errors are "
            "too small. Use fewer terms in `variance`."
        )
    with np.errstate(all="ignore"):
        spreads = np.exp(_log_variances(basis, xi**2) / 2)
    if not spreads.max() < WIDEST_RATIO * spreads.min():
        raise InputError(
            f"The data cannot identify variance={formula!r}: it goes to zero in some rows, as when fixed effects fit "
            "their shocks exactly. Use fewer terms."
        )
    # The weights of the moments allow for a correlation only within the model's clusters.
    market_of = model.data.market_of
    first_rows = np.unique(market_of, return_index=True)[1]
    is_clustered = any(np.array_equal(codes, codes[first_rows][market_of]) for codes in model.clusters.codes)
    return ShockVariance(model, spreads, _correlation(model, xi / spreads) if is_clustered else None, tuple(notes))


def _log_variances(basis: Array, squares: Array) -> Array:
    """Maximise the normal likelihood, which is concave in the logs, by Newton's method. NaN if it has no maximum."""

    def loss(logs: Array) -> float:
        return float(np.mean(logs + squares * np.exp(-logs)))

    logs = np.full(len(squares), np.log(squares.mean()))
    for _ in range(MOST_STEPS):
        if not np.isfinite(ratios := squares * np.exp(-logs)).all():
            break
        if np.linalg.norm(score := basis.T @ (ratios - 1)) < 1e-9 * np.sqrt(len(logs)):
            return logs
        step = basis @ np.linalg.lstsq(basis.T * ratios @ basis, score)[0]
        step /= max(1, np.abs(step).max() / 2)
        while loss(logs + step) > loss(logs) + 1e-12:
            step /= 2
        logs = logs + step
    return np.full(len(squares), np.nan)


def _correlation(model: Model, standardised: Array) -> float:
    """Return the part of the variance that lies between markets, or zero if the estimate is negative."""
    data = model.data
    if len(data) == len(data.markets):
        return 0.0
    within = standardised - (data.market_totals(standardised) / data.product_counts)[data.market_of]
    return max(0.0, float(1 - within @ within / (len(data) - len(data.markets)) / np.mean(standardised**2)))
