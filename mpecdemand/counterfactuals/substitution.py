"""Where demand goes when a price, or another attribute, rises."""

import copy
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.counterfactuals.fitted import FittedDemand
from mpecdemand.counterfactuals.ownership import Ownership
from mpecdemand.demand.logit import Logit
from mpecdemand.demand.nested import NestedLogit
from mpecdemand.errors import InputError, warn
from mpecdemand.runtime.arrays import Array


def flows(point: Logit, marginal_utility: Array) -> Array:
    """Return (d s_k / d p_j) / s_j at [j, k], as (M, J, J).

    Each draw's probabilities have a symmetric Jacobian in the utilities, so this is a mean over the buyers of j. That
    avoids dividing by a share, and so stays accurate for products that hardly sell.
    """
    buyers = copy.copy(point)
    buyers.V = np.concatenate([point.V[:, :-1] * marginal_utility, point.V[:, -1:]], axis=1)
    return buyers.responses(np.ones(1))[:, :-1]


def weighted_flows(point: Logit, marginal_utility: Array, ownership: Ownership) -> Callable[[Array], Array]:
    """Return the function that gives sum_k O_jk m_k (d s_k / d p_j) / s_j, for (M, J) margins m."""
    chunk = point.chunk
    if not chunk.has_many_products:
        matrices = ownership.matrix(chunk.rows) * flows(point, marginal_utility)
        return lambda margins: (matrices @ margins[..., None])[..., 0]
    buyers, in_market = point.V[:, :-1] * marginal_utility, ownership.totals(chunk.rows)
    own = ownership.own_weights(chunk.rows) * np.vecdot(point.V[:, :-1], marginal_utility) / point.tau
    in_nest = None if chunk.nests is None else ownership.totals(chunk.rows, chunk.nests[:, :-1])

    def apply(margins: Array) -> Array:
        recaptured = in_market(margins, point.P[:, :-1])
        if in_nest is not None and isinstance(point, NestedLogit):
            recaptured += point.rho / point.tau * in_nest(margins, point.p[:, :-1])
        return own * margins - np.vecdot(buyers, recaptured)

    return apply


def own_elasticities(demand: FittedDemand, name: str) -> Array:
    """Return the elasticity of each row's share in its own value of a column."""
    return demand.own_responses(name) * demand.column(name)


def aggregate_elasticities(demand: FittedDemand, name: str, change: float | None) -> Array:
    """Return the elasticity of each market's total sales when a column grows in proportion for all its products."""
    totals, marginal_utility = demand.model.data.market_totals, demand.marginal_utility(name)
    shares, values = demand.shares(), demand.column(name)
    if change is not None and (not isinstance(change, Real) or not -1 < change < np.inf or change == 0):
        raise InputError(f"`change` must be a proportion above -1 and other than 0, such as 0.1, not {change!r}.")
    # The effect of a smaller change is lost to rounding, and the derivative is closer to it.
    if change is None or abs(change) < 1e-8:
        monopoly = Ownership(np.zeros(len(shares), int))
        growth = demand.by_row(lambda at: weighted_flows(at, marginal_utility(at), monopoly)(np.ones(at.delta.shape)))
        return totals(shares * growth * values) / totals(shares)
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


def share_liking_higher_prices(demand: FittedDemand) -> float:
    """Return the share of consumers who do not dislike a higher price of some product."""
    marginal_utility = demand.marginal_utility(demand.price)

    def mass(point: Logit) -> Array:
        return ((marginal_utility(point) >= 0).any(axis=1) * point.chunk.weights[:, 0]).sum(axis=1)

    return float(demand.by_market(mass).mean())


def warn_of_upward_demand(demand: FittedDemand, consequence: str | None = None) -> None:
    """Warn once of prices that are not positive, and of positive own-price elasticities.

    With a `consequence`, also warn of any consumers who like higher prices, and state that consequence.
    """
    opening = []
    if consequence is not None and (share := share_liking_higher_prices(demand)) > 0:
        opening.append(
            f"{100 * share:.3g}% of consumers like higher prices, or are indifferent to them. {consequence} A "
            "lognormal price coefficient rules them out."
        )
    warn_of_signs(demand.column(demand.price), own_elasticities(demand, demand.price), *opening)


def warn_of_signs(prices: Array, elasticities: Array | None = None, *opening: str) -> None:
    """Give the warning of `warn_of_upward_demand` from arrays, after the `opening` sentences."""
    sentences = list(opening)
    if (not_positive := prices <= 0).any():
        sentences.append(
            f"{_share_of(not_positive, 'prices')} are negative or zero, as when prices are demeaned or in logs, so "
            "elasticities and markups there mean nothing. Give prices in money, and write center(prices) or "
            "log(prices) in the formula."
        )
    if elasticities is not None and (upward := elasticities > 0).any():
        sentences.append(f"{_share_of(upward, 'own-price elasticities')} are positive.")
        if (upward & ~not_positive).any():
            sentences.append("Demand there rises with the price: check the instruments, and the price's terms.")
    if sentences:
        warn(" ".join(sentences))


def _share_of(marked: Array, noun: str) -> str:
    return f"{100 * marked.mean():.3g}% of {noun} ({marked.sum():,} of {marked.size:,})"
