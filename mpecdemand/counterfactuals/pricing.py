"""Bertrand-Nash pricing: the costs that observed prices imply, and the prices that given costs imply.

Product j's first-order condition, divided by its share, is

    1 + sum_k O_jk (p_k - c_k) (d s_k / d p_j) / s_j = 0.
"""

from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.algebra.krylov import solve_by_products, solve_each
from mpecdemand.counterfactuals.curvature import fails_second_order
from mpecdemand.counterfactuals.extrapolation import Steps
from mpecdemand.counterfactuals.fitted import FittedDemand
from mpecdemand.counterfactuals.ownership import Ownership, read_ownership
from mpecdemand.counterfactuals.rows import row_numbers, row_table
from mpecdemand.counterfactuals.substitution import WeightedFlows, warn_of_upward_demand
from mpecdemand.data.columns import rows
from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.logit import Logit
from mpecdemand.errors import InputError, SolveError, listing, require_flag, warn
from mpecdemand.runtime.arrays import Array, largest_by_group

TOLERANCE = 1e-11
ACCELERATED_STEPS = 1_000
MOST_STEPS = 3_000
# A step allows for a first-order condition that is flatter than a logit's by up to this part.
MOST_FLATTENING = 0.7
# The iteration has diverged when a price is this many times the market's highest observed price or cost.
DIVERGENCE_RATIO = 1e6
# In units of utility. A larger margin rests on a diversion to rivals so small that it is mostly rounding error.
LARGEST_MARGIN = 1e10
UNBOUNDED_PROFIT = "They make profits unbounded, so the first-order conditions give a local optimum at best."


def marginal_costs(demand: FittedDemand, ownership: Ownership) -> Array:
    """Return the costs at which the observed prices satisfy every firm's first-order conditions."""
    data, marginal_utility = demand.model.data, demand.marginal_utility(demand.price)
    demand = demand.keeping_choices()
    warn_of_upward_demand(demand, UNBOUNDED_PROFIT)

    def margins(point: Logit) -> Array:
        alpha = marginal_utility(point)
        solved = _margins(point, alpha, ownership)
        in_utility = np.abs(solved) * np.vecdot(np.abs(point.V[:, :-1]), np.abs(alpha))
        return np.where(in_utility < LARGEST_MARGIN, solved, np.nan)

    costs = demand.column(demand.price) - demand.by_row(margins)
    if (failed := data.market_totals(~np.isfinite(costs)) > 0).any():
        raise SolveError(
            f"The first-order conditions do not determine costs in markets {listing(data.markets[failed])}. Check "
            "that demand responds to the price there, that no firm has every consumer, and that each firm weighs its "
            "own profit."
        )
    if (negative := costs < 0).any():
        warn(
            f"{negative.sum():,} of {len(costs):,} implied marginal costs are negative "
            f"({rows(data.products, negative)}): demand is too inelastic there for these prices to maximise profits."
        )
    if (not_maximum := fails_second_order(demand, ownership, costs)).any():
        warn(
            f"At the implied costs, the observed prices do not maximise profits in {_markets(demand, not_maximum)}: a "
            "second-order condition fails. A merger can move prices there for that reason alone."
        )
    return costs


def merger(demand: FittedDemand, firms: Any, costs: Any, cost_changes: Any, weights: Any, strict: bool) -> pd.DataFrame:
    """Return the table of `Result.merger`."""
    require_flag("strict", strict)
    model, data = demand.model, demand.model.data
    after, changes = read_ownership(model, firms, weights, "A merger"), row_numbers(model, "cost_changes", cost_changes)
    if (impossible := changes < -1).any():
        raise InputError(
            f"`cost_changes` is below -1 in {rows(data.products, impossible)}. It is a proportion: -0.05 saves 5%."
        )
    demand = demand.keeping_choices()
    if costs is None:
        costs = marginal_costs(demand, read_ownership(model, None, None, "A merger without `costs`"))
    else:
        costs = row_numbers(model, "costs", costs)
        warn_of_upward_demand(demand, UNBOUNDED_PROFIT)
    # A saving lowers a cost even where the implied one is negative.
    costs = costs + np.abs(costs) * changes
    prices, shares, solved = equilibrium(demand, after, costs)
    if not solved.all():
        message = (
            f"No equilibrium was found in {_markets(demand, ~solved)}. There may be none, as when demand is inelastic "
            "or slopes upward at high prices."
        )
        if strict:
            raise SolveError(f"{message} Pass strict=False to keep the other markets.")
        warn(f"{message} Their prices and shares are NaN.")
    known, before = np.where(solved[data.market_of], 1, np.nan), demand.column(demand.price)
    merged = demand.at_prices(prices)
    if (not_maximum := solved & fails_second_order(merged, after, costs)).any():
        markets = _markets(demand, not_maximum)
        warn(f"The new prices fail a second-order condition in {markets}, so they are not an equilibrium.")
    return row_table(
        model, prices=prices * known, shares=shares, costs=costs, prices_before=before, shares_before=demand.shares()
    )


def equilibrium(demand: FittedDemand, ownership: Ownership, costs: Array) -> tuple[Array, Array, Array]:
    """Return the prices and shares of the equilibrium that the observed prices lead to, and mark the solved markets.

    The iteration is Morrow and Skerlos's (2011), with extrapolated steps at first. A market counts as solved only if
    its first-order conditions hold, and its buyers dislike higher prices, at the answer.
    """
    data, observed = demand.model.data, demand.column(demand.price)
    market_of = data.market_of
    ceiling = DIVERGENCE_RATIO * largest_by_group(np.maximum(np.abs(observed), np.abs(costs)), market_of)
    # Terms such as log(prices) need prices that stay positive.
    keep_positive = (observed > 0) & (not demand.is_linear_in_price())
    prices, shares, steps = observed, np.full(len(costs), np.nan), Steps(market_of)
    active, solved = np.ones(len(data.markets), bool), np.zeros(len(data.markets), bool)
    for iteration in range(MOST_STEPS):
        residual, slope, fitted, *flattening = _conditions(
            demand.at_prices(prices), ownership, costs, active, not iteration
        )
        with np.errstate(all="ignore"):
            error = largest_by_group(np.where(slope < 0, np.abs(residual), np.inf), market_of)
            shares = np.where((active & (error <= TOLERANCE))[market_of], fitted, shares)
            solved |= active & (error <= TOLERANCE)
            active &= (error > TOLERANCE) & np.isfinite(error) & (largest_by_group(np.abs(prices), market_of) < ceiling)
            if not active.any():
                break
            step = np.where(active[market_of], -residual / slope, 0)
            if flattening:
                stretch = 1 / (1 - np.clip(np.nan_to_num(flattening[0]), -1, MOST_FLATTENING))
            if iteration < ACCELERATED_STEPS:
                step = np.where(active[market_of], steps.extrapolated(stretch * step, error), 0)
        steps.taken = np.where(keep_positive, np.maximum(step, -prices / 2), step)
        prices = prices + steps.taken
    return np.where(solved[market_of], prices, observed), shares, solved


def _margins(point: Logit, alpha: Array, ownership: Ownership) -> Array:
    """Solve the first-order conditions, which are linear in the margins."""
    right, flows = -np.ones(point.delta.shape), WeightedFlows(point, alpha, ownership)
    if not point.chunk.has_many_products:
        return solve_each(flows.matrices(), right[..., None])[..., 0]
    # In units of utility the matrix is near the identity.
    slope = point.buyers_mean(np.abs(alpha))
    scaled = solve_by_products(
        lambda x: flows(x[:, 0] / slope)[:, None], lambda: flows.matrices() / slope[:, None], right[:, None]
    )
    return scaled[:, 0] / slope


def _conditions(demand: FittedDemand, ownership: Ownership, costs: Array, active: Array, in_full: bool) -> Array:
    """Return each row's first-order condition, its buyers' mean marginal utility of price, and its share.

    In the logit that mean is the condition's slope in the row's price. Otherwise the most sensitive buyers leave first
    as the price rises, and `in_full` adds the part by which that flattens it. A chunk with no active market gets NaN.
    """
    margins, marginal_utility = demand.column(demand.price) - costs, demand.marginal_utility(demand.price)

    def evaluate(chunk: Chunk) -> Array:
        if not active[chunk.markets].any():
            return np.full((*chunk.rows.shape, 3 + in_full), np.nan)
        point, m = demand.point(chunk), margins[chunk.rows]
        flows = WeightedFlows(point, alpha := marginal_utility(point), ownership)
        columns = [1 + (change := flows(m)), flows.mean, flows.shares]
        if in_full:
            columns.append(change - WeightedFlows(point, alpha**2 / point.tau, ownership)(m) / flows.mean)
        return np.stack(columns, axis=2)

    system = demand.model.demand
    return system.by_row(system.map(evaluate)).T


def _markets(demand: FittedDemand, marked: Array) -> str:
    return f"{marked.sum():,} of {len(marked):,} markets ({listing(demand.model.data.markets[marked])})"
