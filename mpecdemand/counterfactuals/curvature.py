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
from mpecdemand.demand.shifted import as_odds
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
        rows, nests = point.chunk.rows, point.chunk.nests
        margins, weights, alpha = (
            (prices - costs)[rows],
            ownership.own_weights(rows)[..., None],
            marginal_utility(point),
        )
        doubtful = np.ones(rows.shape, bool)
        if point.chunk.has_many_products and above is below and alpha.shape[1] == 1 and (weights == 1).all():
            doubtful = ~_surely_concave(point, alpha, margins, ownership, firms)
        if not doubtful.any():
            return
        alpha_slope = (
            np.zeros((*rows.shape, 1)) if above is below else (above(point) - below(point)) / (2 * step[rows, None])
        )
        in_all = in_nest = ownership.totals(rows)(margins, point.P)
        if nests is not None and isinstance(point, NestedLogit):
            in_nest = ownership.totals(rows, nests[:, :-1])(margins, point.p)
        own, alpha = weights * margins[..., None], np.broadcast_to(alpha, in_all.shape)
        for at in ownership.portfolios(rows, doubtful):
            firm = point if isinstance(point, Probit) else point.among(*at)
            first = weights[at] * (flows(firm, alpha[at]) + firm.responses(alpha[at])[:, :-1])
            second = _margins_times_curvature(firm, own[at], in_nest[at], in_all[at], alpha[at], alpha_slope[at])
            yield *at, first + second

    return evaluate


def _surely_concave(point: Logit, alpha: Array, margins: Array, ownership: Ownership, firms: Ownership) -> Array:
    """Mark products, in linear time, such that a firm's Hessian is negative definite if all of its own are marked.

    With a draw's marginal utility a, its expected margin e and g_j = 1 + a (m_j - e), the Hessian is the mean over
    draws of diag(a P (1 + g)) - a P_j P_l (g_j + g_l). By Cauchy and Schwarz's inequality, the second term is at most
    diag(|a| S P (g - sign(a))^2 / 2), where S is the firm's share of that draw. Their sum is quadratic in m_j.
    """
    if (factors := as_odds(point)) is None:
        return np.zeros(margins.shape, bool)
    (odds, scale), totals = factors, ownership.totals(point.chunk.rows)
    a, weights, scale = map(totals.of_market, (alpha, point.chunk.weights, scale))
    share = firms.totals(point.chunk.rows).by_cell(np.ones(margins.shape), odds) * scale
    g, own = 1 - a * totals.by_cell(margins, odds) * scale, weights * a
    h, cross = g - np.sign(own), np.abs(own) * share / 2
    coefficients = own * (1 + g) + cross * h**2, a * (own + 2 * cross * h), cross * a**2
    terms = [np.vecdot(odds[:, :-1], totals.by_product(c * scale)) * margins**k for k, c in enumerate(coefficients)]
    return np.asarray(np.sum(terms, axis=0) < -1e-9 * np.abs(terms).sum(axis=0))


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
