"""The share equations in plain CasADi, one market at a time, as a textbook writes them."""

import casadi as ca
import numpy as np

from mpecdemand.demand.system import DemandSystem


def symbolic_log_shares(system: DemandSystem, theta: ca.SX, delta: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return the log share of each row, and of each market's outside good."""
    inside, outside = ca.SX(delta.numel(), 1), ca.SX(len(system.products), 1)
    tastes, draws = system.tastes, system.draws
    for market, (first, count) in enumerate(zip(draws.starts, draws.counts, strict=True)):
        rows = np.flatnonzero(system.market_of == market)
        people, weights = draws.values[first : first + count], draws.weights[first : first + count]
        mu = ca.mtimes(tastes.characteristics.values[rows], symbolic_coefficients(system, theta, people))
        utility = ca.repmat(delta[rows.tolist()], 1, int(count)) + mu
        odds = symbolic_odds(system, theta, utility, rows)
        no_purchase = 1 / (1 + ca.sum1(odds))
        inside[rows.tolist()] = ca.log(ca.mtimes(odds, no_purchase.T * weights))
        outside[market] = ca.log(ca.dot(no_purchase.T, weights) + round(1 - weights.sum(), 13))
    return inside, outside


def symbolic_coefficients(system: DemandSystem, theta: ca.SX, people: np.ndarray) -> ca.SX:
    """Return the (characteristics x people) coefficients, given each person's nodes, demographics and a one."""
    tastes = system.tastes
    coefficients = ca.SX.zeros(len(tastes.signs), len(people))
    for p, (k, variable) in enumerate(zip(tastes.characteristic_of.tolist(), tastes.variable_of, strict=True)):
        coefficients[k, :] += theta[p] * ca.DM(people[:, variable]).T
    for k in np.flatnonzero(tastes.signs).tolist():
        coefficients[k, :] = tastes.signs[k] * ca.exp(coefficients[k, :])
    return coefficients


def symbolic_odds(system: DemandSystem, theta: ca.SX, utility: ca.SX, rows: np.ndarray) -> ca.SX:
    """Return the probability of each of a market's rows, relative to the outside good's."""
    if system.nest_of is None:
        return ca.exp(utility)
    nests, rho = system.nest_of[rows], theta[system.tastes.rho_slice]
    odds = ca.exp(utility / (1 - rho))
    for nest in np.unique(nests):
        members = np.flatnonzero(nests == nest).tolist()
        odds[members, :] *= ca.repmat(ca.exp(-rho * ca.log(ca.sum1(odds[members, :]))), len(members), 1)
    return odds
