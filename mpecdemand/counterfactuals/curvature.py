"""Second-order conditions: whether prices that satisfy the first-order conditions maximise each firm's profit.

They can fail when a few consumers are nearly insensitive to price. The observed prices are then not an equilibrium of
the fitted model, and a merger can move prices far for that reason alone.
"""

from collections.abc import Callable

import numpy as np

from mpecdemand.counterfactuals.fitted import FittedDemand
from mpecdemand.counterfactuals.ownership import Ownership
from mpecdemand.counterfactuals.probit import Probit
from mpecdemand.counterfactuals.substitution import flows
from mpecdemand.demand.logit import Logit, diagonal
from mpecdemand.demand.nested import NestedLogit
from mpecdemand.runtime.arrays import Array

STEP = 1e-4


def fails_second_order(demand: FittedDemand, ownership: Ownership, costs: Array) -> Array:
    """Mark the markets where the Hessian of some firm's profit in its own prices has a positive eigenvalue."""
    hessians = profit_hessians(demand, ownership, costs)

    def is_not_concave(point: Logit) -> Array:
        scaled = np.nan_to_num(hessians(point))
        # Dividing by the root of both shares restores the symmetry, and keeps the eigenvalues' signs.
        eigenvalues = np.linalg.eigvalsh(np.sign(scaled) * np.sqrt(np.abs(scaled * scaled.mT)))
        return eigenvalues[:, -1] > 1e-7 * np.abs(eigenvalues).max(axis=1)

    return demand.by_market(is_not_concave) > 0


def profit_hessians(demand: FittedDemand, ownership: Ownership, costs: Array) -> Callable[[Logit], Array]:
    """Return the function that gives (d2 profit / dp_j dp_l) / s_j, as (M, J, J), with zeros between firms."""
    prices, marginal_utility = demand.column(demand.price), demand.marginal_utility(demand.price)
    step = STEP * np.where(prices == 0, demand.typical_price, np.abs(prices))
    above = below = marginal_utility
    # The difference of two equal slopes is rounding error, which a price near zero would magnify.
    if not demand.is_linear_in_price():
        above, below = (demand.at_prices(prices + sign * step).marginal_utility(demand.price) for sign in (1, -1))

    def evaluate(point: Logit) -> Array:
        rows, alpha = point.chunk.rows, marginal_utility(point)
        weights, firms = ownership.matrix(rows), ownership.firm_of[rows]
        alpha_slope = (above(point) - below(point)) / (2 * step[rows, None])
        second = _margins_times_curvature(point, weights * (prices - costs)[rows][:, None, :], alpha, alpha_slope)
        first = weights * (flows(point, alpha) + point.responses(alpha)[:, :-1])
        return (first + second) * (firms[:, :, None] == firms[:, None, :])

    return evaluate


def _margins_times_curvature(point: Logit, margins: Array, alpha: Array, alpha_slope: Array) -> Array:
    """Return sum_k margins[j, k] (d2 s_k / dp_j dp_l) / s_j, for j and l of one firm.

    `alpha` and `alpha_slope` are utility's first two derivatives in the price. The algebra is that of
    `NestedLogit._curvature_blocks`, with each row divided by its own probability.
    """
    V, P = point.V[:, :-1], point.P[:, :-1]
    if isinstance(point, Probit):
        by_draw = V * (1 - P) / point.tau * (alpha_slope - point.delta[..., None] * alpha**2)
        return margins * by_draw.sum(axis=2, keepdims=True)
    rho, tau, own = point.rho, point.tau, diagonal(margins, P.shape[1])[..., None]
    a, in_all = alpha / tau, margins @ P

    def both_ways(factor: Array, probabilities: Array) -> Array:
        return (V * a * factor) @ (probabilities * a).mT + (V * a) @ (probabilities * a * factor).mT

    if isinstance(point, NestedLogit):
        p, same_nest = point.p[:, :-1], point.same_nest[:, :-1, :-1]
        in_nest = (margins * same_nest) @ p
        f = own - rho * in_nest - tau * in_all
        curvature = -tau * both_ways(f, P) - rho * same_nest * both_ways((own + f - in_nest) / 2, p)
    else:
        f = own - in_all
        curvature = -both_ways(f, P)
    diagonal(curvature, P.shape[1])[...] += (V * f * (a**2 + alpha_slope / tau)).sum(axis=2)
    return curvature
