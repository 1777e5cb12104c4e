"""Consumer surplus for each consumer in a market, in the units of the price.

Where money has one marginal utility for a consumer, it is Small and Rosen's (1981) expected utility divided by that.
Otherwise, as with log(prices), that formula does not apply, and it is the area beside the demand curves.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from mpecdemand.arrays import Array
from mpecdemand.counterfactuals.substitution import warn_of_upward_demand
from mpecdemand.demand.logit import Logit
from mpecdemand.errors import SolveError, listing
from mpecdemand.results.caveats import warn
from mpecdemand.results.fitted import FittedDemand

TOLERANCE = 1e-9
# The logs of the factors by which prices rise. Beyond the last, spending is taken to fall at a constant elasticity.
PANELS = [0, 0.5, 1, 2, 4, 8, 16, 32, 64]


def consumer_surplus(demand: FittedDemand) -> Array:
    """Return each market's surplus over having the outside good alone."""
    warn_of_upward_demand(demand, "Their surplus is not defined, and distorts the market's: prefer surplus_change().")
    surplus = _expected_utility(demand) if _is_quasilinear(demand) else _area_under_demand(demand)
    if (infinite := ~np.isfinite(surplus)).any():
        warn(
            f"Surplus is infinite in markets {listing(demand.model.data.markets[infinite])}: spending does not vanish "
            "as prices rise. surplus_change() is still finite."
        )
    return surplus


def surplus_change(demand: FittedDemand, prices: Array) -> Array:
    """Return the integral of minus the shares, along the straight line from the observed prices to these."""
    warn_of_upward_demand(demand, "A rise in prices counts as a loss to them too.")
    if _is_quasilinear(demand):
        with np.errstate(all="ignore"):
            change = _expected_utility(demand.at_prices(prices)) - _expected_utility(demand)
        if np.isfinite(change).all():
            return change
    before, totals = demand.column(demand.price), demand.model.data.market_totals
    rise = prices - before
    scale = np.maximum(totals(demand.shares() * np.abs(rise)), np.finfo(float).tiny)
    return -scale * _integral(lambda t: totals(demand.at_prices(before + t * rise).shares() * rise) / scale, 0, 1)


def _is_quasilinear(demand: FittedDemand) -> bool:
    """Whether each consumer's marginal utility of price is the same at any price, and for all products."""
    market_of = demand.model.data.market_of
    slopes, first_rows = np.column_stack(demand.slopes(demand.price)), np.unique(market_of, return_index=True)[1]
    return np.allclose(slopes, slopes[first_rows[market_of]], rtol=1e-8, atol=0) and demand.is_linear_in_price()


def _expected_utility(demand: FittedDemand) -> Array:
    marginal_utility = demand.marginal_utility(demand.price)

    def in_money(point: Logit) -> Array:
        weights, alpha = point.chunk.weights[:, 0], 0.0 - marginal_utility(point)[:, 0]
        return np.where(weights != 0, weights * point.inclusive_values() / alpha, 0).sum(axis=1)

    return demand.by_market(in_money)


def _area_under_demand(demand: FittedDemand) -> Array:
    """Raise all prices in proportion until nobody buys: the area is the integral of spending in the log factor."""
    prices, totals = demand.column(demand.price), demand.model.data.market_totals
    scale = np.maximum(totals(demand.shares() * np.abs(prices)), np.finfo(float).tiny)

    def spending(log_factor: float) -> Array:
        raised = prices * np.exp(log_factor)
        return totals(demand.at_prices(raised).shares() * raised) / scale

    last = spending(PANELS[-1])
    with np.errstate(all="ignore"):
        decay = np.log(spending(PANELS[-1] - 1) / last)
        area = np.where(last == 0, 0, np.where(decay > 1e-6, last / decay, np.inf))
    finite = np.isfinite(area)
    for low, high in pairwise(PANELS):
        area += _integral(lambda log_factor: np.where(finite, spending(log_factor), 0), low, high)
    return area * scale


def _integral(function: Callable[[float], Array], low: float, high: float) -> Array:
    from scipy.integrate import quad_vec

    value, _, report = quad_vec(function, low, high, TOLERANCE, TOLERANCE, norm="max", limit=200, full_output=True)
    if not report.success:
        raise SolveError(f"The area beside the demand curves could not be computed: {report.message}")
    return value
