"""Consumer surplus for each consumer in a market, in the units of the price.

Where each consumer's marginal utility of money is constant, it is Small and Rosen's (1981) expected utility divided by
that. Otherwise, as with log(prices), it is the area under the demand curves and above the prices.
"""

from contextlib import suppress

import numpy as np

from mpecdemand.counterfactuals.fitted import FittedDemand
from mpecdemand.counterfactuals.quadrature import TOLERANCE, integrate
from mpecdemand.counterfactuals.substitution import share_liking_higher_prices, warn_of_upward_demand
from mpecdemand.demand.logit import Logit
from mpecdemand.errors import InputError, listing, warn
from mpecdemand.runtime.arrays import Array

# The logs of the factors by which prices rise. Beyond the last, spending is taken to fall at a constant elasticity.
PANELS = [0, 1, 4, 16, 64]
EPSILON = np.finfo(float).eps
HIGHEST_PRICE = 1e300


def consumer_surplus(demand: FittedDemand) -> Array:
    """Return each market's surplus over having the outside good alone."""
    warn_of_upward_demand(demand, "Their surplus is not defined, and distorts the market's: prefer surplus_change().")
    surplus = _expected_utility(demand)[0] if _is_quasilinear(demand) else _area_under_demand(demand)
    if (infinite := ~np.isfinite(surplus)).any():
        warn(
            f"Surplus is infinite in markets {listing(demand.model.data.markets[infinite])}: spending does not vanish "
            "as prices rise. surplus_change() is still finite."
        )
    return surplus


def surplus_change(demand: FittedDemand, prices: Array) -> Array:
    """Return the integral of minus the shares, along the straight line from the observed prices to these."""
    warn_of_upward_demand(demand, "A rise in prices counts as a loss to them too.")
    _warn_of_new_upward_demand(demand, prices)
    before, totals = demand.column(demand.price), demand.model.data.market_totals
    rise = prices - before
    if _is_quasilinear(demand, prices):
        (old, old_error), (new, new_error) = _expected_utility(demand), _expected_utility(demand.at_prices(prices))
        with np.errstate(all="ignore"):
            change = np.where(totals(rise != 0) > 0, new - old, 0)
            error = np.where(totals(rise != 0) > 0, old_error + new_error, 0)
        # Consumers who are nearly insensitive to price have a huge surplus, so rounding can swamp the difference.
        if np.isfinite(change).all() and np.all(error <= TOLERANCE * np.abs(change)):
            return change

    def gains_and_losses(t: float) -> Array:
        # Stop just short, since log(prices) has no value at a new price of zero.
        t = min(t, 1 - EPSILON)
        shares = demand.at_prices(np.where(rise == 0, before, (1 - t) * before + t * prices)).shares()
        return np.array([totals(shares * np.maximum(-rise, 0)), totals(shares * np.maximum(rise, 0))])

    gains, losses = integrate(gains_and_losses, [0, 1])
    return gains - losses


def _warn_of_new_upward_demand(demand: FittedDemand, prices: Array) -> None:
    """A term such as I(prices**2) can make demand slope upward far from the data."""
    with suppress(InputError):  # Utility may not be differentiable at the new prices.
        before, after = share_liking_higher_prices(demand), share_liking_higher_prices(demand.at_prices(prices))
        if after > before:
            warn(
                f"At the new prices, {100 * after:.3g}% of consumers like higher prices, or are indifferent to them. "
                "Keep prices nearer the data, or use terms such as log(prices), whose slope keeps its sign."
            )


def _is_quasilinear(demand: FittedDemand, *prices: Array) -> bool:
    """Whether each consumer's marginal utility of price is the same at any price, and for all products."""
    if not demand.is_linear_in_price(*prices):
        return False
    market_of = demand.model.data.market_of
    slopes, first_rows = np.column_stack(demand.slopes(demand.price)), np.unique(market_of, return_index=True)[1]
    return np.allclose(slopes, slopes[first_rows[market_of]], rtol=1e-8, atol=0)


def _expected_utility(demand: FittedDemand) -> tuple[Array, Array]:
    """Return each market's expected utility in money, and the size of its rounding error."""
    marginal_utility = demand.marginal_utility(demand.price)

    def in_money(point: Logit) -> Array:
        weights, alpha = point.chunk.weights[:, 0], 0.0 - marginal_utility(point)[:, 0]
        utility = point.inclusive_values()
        with np.errstate(all="ignore"):
            worth = np.where(weights != 0, weights / alpha, 0)
            return np.column_stack([(worth * utility).sum(axis=1), (np.abs(worth) * (1 + utility)).sum(axis=1)])

    value, size = demand.by_market(in_money).T
    return value, EPSILON * size


def _area_under_demand(demand: FittedDemand) -> Array:
    """Raise all prices in proportion until nobody buys: the area is the integral of spending in the log factor."""
    prices, totals = demand.column(demand.price), demand.model.data.market_totals
    typical = demand.typical_price
    # A price of zero or below would never rise in proportion, so it rises as a typical one does.
    base = np.where(prices > 0, prices, typical)

    def spending(log_factor: float) -> Array:
        with np.errstate(over="ignore"):
            rise = np.minimum(base * np.expm1(log_factor), HIGHEST_PRICE)
        return totals(demand.at_prices(prices + rise).shares() * (base + rise))

    # Go far enough that even the cheapest price reaches exp(PANELS[-1]) times a typical one.
    end = PANELS[-1] + max(0.0, np.log(typical) - np.log(base.min()))
    last = spending(end)

    def tail(since: float) -> Array:
        """The area beyond `end`, if spending goes on falling as it did from `end - since` to `end`."""
        with np.errstate(all="ignore"):
            decay = np.log(spending(end - since) / last) / since
            return np.where(last < 1e-290, 0, np.where(decay > 1e-6, last / decay, np.inf))

    beyond = tail(1)
    finite = np.isfinite(beyond)
    area = (
        beyond + integrate(lambda log_factor: np.where(finite, spending(log_factor), 0)[None], [*PANELS[:-1], end])[0]
    )
    with np.errstate(invalid="ignore"):
        doubtful = finite & (np.abs(tail(16) - beyond) > 1e-6 * area)
    if doubtful.any():
        warn(
            f"Surplus is only approximate in markets {listing(demand.model.data.markets[doubtful])}: demand is so "
            "nearly inelastic that much of it lies beyond any price that was tried. Prefer surplus_change()."
        )
    return area
