"""Second-order conditions: whether prices that satisfy the first-order conditions maximise each firm's profit.

They can fail when a few consumers are nearly insensitive to price. The observed prices are then not an equilibrium of
the fitted model, and a merger can move prices far for that reason alone.
"""

from collections.abc import Callable, Iterator

import numpy as np

from mpecdemand.counterfactuals.fitted import FittedDemand
from mpecdemand.counterfactuals.ownership import Ownership
from mpecdemand.counterfactuals.probit import Probit
from mpecdemand.counterfactuals.substitution import flows
from mpecdemand.demand.logit import Logit, diagonal
from mpecdemand.demand.nested import NestedLogit
from mpecdemand.runtime.arrays import Array

STEP = 1e-4

# The positions of `Ownership.portfolios`, and a (B, n, n) matrix for each portfolio.
Blocks = tuple[Array, Array, Array]


def fails_second_order(demand: FittedDemand, ownership: Ownership, costs: Array) -> Array:
    """Mark the markets where the Hessian of some firm's profit in its own prices has a positive eigenvalue."""
    hessians = profit_hessians(demand, ownership, costs)

    def is_not_concave(point: Logit) -> Array:
        failures = np.zeros(len(point.delta))
        for markets, _, blocks in hessians(point):
            scaled = np.nan_to_num(blocks)
            # Dividing by the root of both shares restores the symmetry, and keeps the eigenvalues' signs.
            eigenvalues = np.linalg.eigvalsh(np.sign(scaled) * np.sqrt(np.abs(scaled * scaled.mT)))
            np.add.at(failures, markets[:, 0], eigenvalues[:, -1] > 1e-7 * np.abs(eigenvalues).max(axis=1))
        return failures

    return demand.by_market(is_not_concave) > 0


def profit_hessians(demand: FittedDemand, ownership: Ownership, costs: Array) -> Callable[[Logit], Iterator[Blocks]]:
    """Return the function that gives (d2 profit / dp_j dp_l) / s_j for each firm in each market.

    Among many products, it leaves out the firms whose Hessians a bound shows to be negative definite.
    """
    prices, marginal_utility = demand.column(demand.price), demand.marginal_utility(demand.price)
    step = STEP * np.where(prices == 0, demand.typical_price, np.abs(prices))
    above = below = marginal_utility
    firms = Ownership(ownership.firm_of) if ownership.rivals or ownership.extra is not None else ownership
    # The difference of two equal slopes is rounding error, which a price near zero would magnify.
    if not demand.is_linear_in_price():
        above, below = (demand.at_prices(prices + sign * step).marginal_utility(demand.price) for sign in (1, -1))

    def evaluate(point: Logit) -> Iterator[Blocks]:
        rows, nests, shape = point.chunk.rows, point.chunk.nests, point.P[:, :-1].shape
        margins, weights = (prices - costs)[rows], ownership.own_weights(rows)[..., None]
        alpha = marginal_utility(point)
        alpha_slope = (
            np.zeros((*rows.shape, 1)) if above is below else (above(point) - below(point)) / (2 * step[rows, None])
        )
        in_all = in_nest = ownership.totals(rows)(margins, point.P)
        if nests is not None and isinstance(point, NestedLogit):
            in_nest = ownership.totals(rows, nests[:, :-1])(margins, point.p)
        own, doubtful = weights * margins[..., None], np.ones(rows.shape, bool)
        if point.chunk.has_many_products and nests is None and not isinstance(point, Probit):
            doubtful = ~(_upper_bounds(point, firms, weights, own - in_all, alpha, alpha_slope) < 0)
        if not doubtful.any():
            return
        alpha = np.broadcast_to(alpha, shape)
        for at in ownership.portfolios(rows, doubtful):
            firm = point if isinstance(point, Probit) else point.among(*at)
            first = weights[at] * (flows(firm, alpha[at]) + firm.responses(alpha[at])[:, :-1])
            second = _margins_times_curvature(firm, own[at], in_nest[at], in_all[at], alpha[at], alpha_slope[at])
            yield *at, first + second

    return evaluate


def _upper_bounds(point: Logit, firms: Ownership, weights: Array, gains: Array, alpha: Array, slope: Array) -> Array:
    """Bound the sum of each row's diagonal entry and the sizes of its others, in time that is linear in the products.

    No eigenvalue exceeds the largest such sum (Gershgorin). `gains` is what each draw's buying j adds to profit, and
    with g = weights + alpha gains the matrix is a diagonal less the mean over draws of P_j P_l (g_j a_l + a_j g_l).
    Here its rows are not divided by the shares, so one whose share underflows gets zero.
    """
    P, ones, draws, rows = point.P[:, :-1], np.ones(point.delta.shape), point.chunk.weights, point.chunk.rows
    g = alpha * gains
    g += weights
    g *= P
    own = np.vecdot(g, draws * alpha) + weights[..., 0] * np.vecdot(P, draws * alpha)
    if slope.any():
        own += np.vecdot(P * gains, draws * slope)
    np.abs(g, out=g)
    if alpha.shape[1] == 1:
        a, by_draw = point.P, np.abs(draws * alpha)
    else:
        a, by_draw = P * np.abs(alpha), np.abs(draws)
    by_firm = firms.totals(rows)
    return own + np.vecdot(g, by_firm(ones, a, by_draw)) + np.vecdot(a[:, : g.shape[1]], by_firm(ones, g, by_draw))


def _margins_times_curvature(
    point: Logit, own: Array, in_nest: Array, in_all: Array, alpha: Array, alpha_slope: Array
) -> Array:
    """Return sum_k O_jk m_k (d2 s_k / dp_j dp_l) / s_j, for j and l of one firm.

    `own` is j's weighted margin, and the next two are each draw's expected ones in j's nest and in the market. `alpha`
    and `alpha_slope` are utility's first two derivatives in the price. The algebra is that of
    `NestedLogit._curvature_blocks`, with each row divided by its own probability.
    """
    V, P = point.V[:, :-1], point.P[:, :-1]
    if isinstance(point, Probit):
        by_draw = V * (1 - P) / point.tau * (alpha_slope - point.delta[..., None] * alpha**2)
        return own * by_draw.sum(axis=2, keepdims=True)
    rho, tau, a = point.rho, point.tau, alpha / point.tau

    def both_ways(factor: Array, probabilities: Array) -> Array:
        return (V * a * factor) @ (probabilities * a).mT + (V * a) @ (probabilities * a * factor).mT

    if isinstance(point, NestedLogit):
        p, same_nest = point.p[:, :-1], point.same_nest[:, :-1, :-1]
        f = own - rho * in_nest - tau * in_all
        curvature = -tau * both_ways(f, P) - rho * same_nest * both_ways((own + f - in_nest) / 2, p)
    else:
        f = own - in_all
        curvature = -both_ways(f, P)
    diagonal(curvature, P.shape[1])[...] += (V * f * (a**2 + alpha_slope / tau)).sum(axis=2)
    return curvature
