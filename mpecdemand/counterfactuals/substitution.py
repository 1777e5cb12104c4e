"""Where demand goes when a price, or another attribute, rises."""

import copy
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.counterfactuals.fitted import FittedDemand
from mpecdemand.counterfactuals.ownership import Ownership
from mpecdemand.demand.logit import Logit
from mpecdemand.demand.nested import NestedLogit
from mpecdemand.demand.shifted import as_odds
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


class WeightedFlows:
    """The sums of O_jk m_k (d s_k / d p_j) / s_j over k, as a function of (M, J) margins m.

    Attributes:
        shares: The products' shares.
        mean: The mean among each product's buyers of the marginal utility, over tau.
    """

    def __init__(self, point: Logit, marginal_utility: Array, ownership: Ownership) -> None:
        self._point, self._alpha, self._ownership = point, marginal_utility, ownership
        is_common = point.chunk.has_many_products and marginal_utility.shape[1] == 1
        self._odds = as_odds(point) if is_common else None
        self.shares = np.exp(point.log_shares[:, :-1])
        if self._odds is None:
            self.mean = point.buyers_mean(marginal_utility / point.tau)
        else:
            odds, scale = self._odds
            self.mean = (odds[:, :-1] @ (point.chunk.weights * scale * marginal_utility).mT)[..., 0] / self.shares

    def __call__(self, margins: Array) -> Array:
        """Return the sums. With many products, no J x J matrix is formed."""
        point, ownership, rows = self._point, self._ownership, self._point.chunk.rows
        if not point.chunk.has_many_products:
            return (self.matrices() @ margins[..., None])[..., 0]
        own = ownership.own_weights(rows) * self.mean * margins
        if self._odds is not None:
            # The same as below, with all that varies by draw alone applied to the firms' totals.
            (odds, scale), totals = self._odds, ownership.totals(rows)
            by_firm = totals.by_cell(margins, odds) * totals.of_market(point.chunk.weights * self._alpha * scale**2)
            return own - np.vecdot(odds[:, :-1], totals.by_product(by_firm)) / self.shares
        recaptured = ownership.totals(rows)(margins, point.P)
        if isinstance(point, NestedLogit) and (nests := point.chunk.nests) is not None:
            recaptured += point.rho / point.tau * ownership.totals(rows, nests[:, :-1])(margins, point.p)
        return own - point.buyers_mean(self._alpha * recaptured)

    def matrices(self) -> Array:
        """Return the function as (M, J, J) matrices."""
        return self._ownership.matrix(self._point.chunk.rows) * flows(self._point, self._alpha)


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
        growth = demand.by_row(lambda at: WeightedFlows(at, marginal_utility(at), monopoly)(np.ones(at.delta.shape)))
        return totals(shares * growth * values) / totals(shares)
    return (totals(demand.changed({name: values * (1 + change)}).shares()) / totals(shares) - 1) / change


def diversion_ratios(demand: FittedDemand, market: Any, name: str | None) -> pd.DataFrame:
    """Return the part of the row's lost sales that goes to each column, the outside good last.

    `name` is the column that moves, or None for the unobserved quality, which every consumer values alike.
    """
    point = demand.market(market)
    moved = flows(point, np.ones(1) if name is None else demand.marginal_utility(name)(point))[0]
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
