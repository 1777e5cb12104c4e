"""What a user should know before relying on an estimate of CountGMM."""

import numpy as np
import pandas as pd

from mpecdemand.errors import listing
from mpecdemand.formulations.counts.inference import Estimate
from mpecdemand.formulations.counts.problem import Problem
from mpecdemand.formulations.counts.result import SIGNIFICANCE
from mpecdemand.formulations.counts.specification import CROWDED, FEWEST_EXPECTED
from mpecdemand.model.model import Model
from mpecdemand.results.result import ChiSquaredTest

# A coefficient of the log spread is unidentified in practice if one standard error moves some row's by this much.
VAGUE = 1.0
SMALL_SPREAD = 0.05


def assumption_notes(problem: Problem, test: ChiSquaredTest | str, table: pd.DataFrame) -> list[str]:
    """Explain a specification test that rejects, or that nests prevent. `table` is that of the small counts."""
    sales, zeros = problem.rows.sales.astype(np.int64), table.xs(0, level="sales").sum()
    if not zeros.actual and zeros.predicted >= FEWEST_EXPECTED:
        return [
            f"Every row sold something, although the model predicts {zeros.predicted:,.0f} rows with no sale. If such "
            "rows were left out or recorded as 1, put them back as zeros. CountGMM takes the table as complete, and is "
            "biased otherwise."
        ]
    if (pack := np.gcd.reduce(sales)) > 1 and np.count_nonzero(sales) >= FEWEST_EXPECTED and table.predicted.sum() > 1:
        return [
            f"All sales are multiples of {pack:,}. CountGMM takes each unit as one consumer's choice, so if they sell "
            f"in packs, divide the sales and the market size by {pack:,}."
        ]
    if test == CROWDED:
        return [
            "The estimator takes each nest's total as known, which is only roughly so where nests sell few units. The "
            "same makes the specification test unreliable, so look at plot_small_counts(), or test without the nests."
        ]
    if isinstance(test, str) or test.p_value >= SIGNIFICANCE:
        return []
    p_value = "p < 1e-10" if test.p_value < 1e-10 else f"p = {test.p_value:.2g}"
    return [
        f"The specification test rejects the assumption on xi ({p_value}), so the estimate may be biased by more than "
        f"its standard error shows. plot_small_counts() shows where the fit fails. {_remedy(problem)}, and see how far "
        "the estimate moves. Report it beside Bounds and ProfiledBounds, which do without the assumption."
    ]


def _remedy(problem: Problem) -> str:
    """Suggest a `variance` formula that these data would allow."""
    if len(problem.variance) > 1:
        return "Try other terms in `variance`"
    model, product = problem.model, problem.model.data.names.product
    terms = [term for term in dict.fromkeys(model.linear.terms) if term != "1"]
    if product in model.effects.names:
        if not np.bincount(model.effects.codes[model.effects.names.index(product)], problem.rows.sales >= 2).all():
            return "Give `variance` a column that groups the products, such as their brand"
        terms = [f"C({product})" if product.isidentifier() else f"C(`{product}`)"]
    example = f", as in CountGMM(variance={' + '.join(terms)!r})" if terms else " with `variance`"
    return f"Let the spread differ between rows{example}"


def spread_notes(estimate: Estimate) -> list[str]:
    """Warn of a spread that is next to nothing, or that the data do not pin down."""
    terms = estimate.problem.variance
    if np.exp(terms.values @ estimate.solution["gamma"]).max() < SMALL_SPREAD:
        return [
            f"Net of the first stage, the standard deviation of xi is below {SMALL_SPREAD} in every row: sales vary "
            "hardly more than chance alone would make them. The estimates are close to a Poisson regression's."
        ]
    errors = estimate.shock_errors[-len(terms) :]
    if len(terms) == 1 and errors[0] > VAGUE:
        return [
            "The data say little about the spread of xi: see shock_params. Either few rows sell enough to show it, and "
            "sales over longer periods would help, or another parameter is barely identified."
        ]
    # With other terms the constant is the value where they are zero, which may be far from the data.
    if (vague := errors[1:] * np.ptp(terms.values[:, 1:], axis=0) > VAGUE).any():
        return [
            f"The data say little about the `variance` terms {listing(np.array(terms.names[1:])[vague])}: few of those "
            "rows sell enough to show their spread, or it is near zero. See shock_params, and use coarser terms."
        ]
    return []


def market_notes(model: Model) -> list[str]:
    """Warn of markets whose mean utilities rest on the assumption, however much they sell."""
    if not (sold_out := model.data.shares("CountGMM").outside == 0).any():
        return []
    return [
        f"Nobody chose the outside good in markets {listing(model.data.markets[sold_out])}. Their mean utilities rest "
        "on the assumption on xi, and can move the estimate far. Check that their sizes count everyone who could buy."
    ]
