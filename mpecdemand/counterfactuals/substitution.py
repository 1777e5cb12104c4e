"""Where demand goes when a price, or another attribute, rises."""

import copy
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.arrays import Array
from mpecdemand.demand.logit import Logit, diagonal
from mpecdemand.errors import InputError
from mpecdemand.results.caveats import warn
from mpecdemand.results.fitted import FittedDemand


def flows(point: Logit, marginal_utility: Array) -> Array:
    """Return (d s_k / d p_j) / s_j at [j, k], as (M, J, J).

    Each draw's probabilities have a symmetric Jacobian in the utilities, so this is a mean over the buyers of j. No
    share is divided by, and it stays exact for products that hardly sell.
    """
    buyers = copy.copy(point)
    buyers.V = np.concatenate([point.V[:, :-1] * marginal_utility, point.V[:, -1:]], axis=1)
    return buyers.responses(np.ones(1))[:, :-1]


def own_elasticities(demand: FittedDemand, name: str) -> Array:
    """Return the elasticity of each row's share in its own value of a column."""
    marginal_utility = demand.marginal_utility(name)
    slopes = demand.by_row(lambda point: diagonal(point.responses(marginal_utility(point)), point.delta.shape[1]))
    return slopes * demand.column(name)


def aggregate_elasticities(demand: FittedDemand, name: str, change: float | None) -> Array:
    """Return the elasticity of each market's total sales when a column grows in proportion for all its products."""
    totals, marginal_utility = demand.model.data.market_totals, demand.marginal_utility(name)
    shares, values = demand.shares(), demand.column(name)
    if change is None:
        growth = demand.by_row(lambda point: flows(point, marginal_utility(point)).sum(axis=2))
        return totals(shares * growth * values) / totals(shares)
    if not isinstance(change, Real) or not -1 < change < np.inf or change == 0:
        raise InputError(f"`change` must be a proportion above -1 and other than 0, such as 0.1, not {change!r}.")
    return (totals(demand.changed({name: values * (1 + change)}).shares()) / totals(shares) - 1) / change


def diversion_ratios(demand: FittedDemand, market: Any, name: str) -> pd.DataFrame:
    """Return the part of the row's lost sales that goes to each column, the outside good last."""
    point = demand.market(market)
    moved = flows(point, demand.marginal_utility(name)(point))[0]
    with np.errstate(all="ignore"):
        ratios = -moved / np.diag(moved)[:, None]
    np.fill_diagonal(ratios, 0)
    table = demand.labelled(point, ratios)
    outside = demand.model.data.outside
    table.columns = pd.Index(list(table.columns), name=table.columns.name, dtype=object, tupleize_cols=False)
    if outside in table.columns:
        raise InputError(f"The outside good's label {outside!r} is also a product id. Pass Data(..., outside=...).")
    table[outside] = 1 - table.sum(axis=1, skipna=False)
    return table


def warn_of_upward_demand(demand: FittedDemand, consequence: str) -> None:
    """Warn, with their share, if some consumers do not dislike a higher price of some product."""
    marginal_utility = demand.marginal_utility(demand.price)

    def mass(point: Logit) -> Array:
        return ((marginal_utility(point) >= 0).any(axis=1) * point.chunk.weights[:, 0]).sum(axis=1)

    if (share := demand.by_market(mass).mean()) > 0:
        warn(
            f"{100 * share:.3g}% of consumers like higher prices, or are indifferent to them. {consequence} A "
            "lognormal price coefficient rules them out."
        )
