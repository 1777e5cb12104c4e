"""Many products or many markets: how the time of a fit and of a merger grows, beside PyBLP's."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyblp
from bench_mpec import case, ours, peers, simulated, solved_by_peer
from harness import Case

import mpecdemand as md

SEEDS = (0, 1, 2)
MANY = partial(simulated, 20, 500)


def estimated(markets: int) -> tuple[md.Result, pd.Series]:
    """Our estimates, and the owners after two of the ten firms merge."""
    problem = simulated(markets, 500)
    return ours(problem, md.NestedFixedPoint), problem.products.firm_ids.replace(1, 0)


def estimated_by_both() -> tuple[Any, ...]:
    result, owners = estimated(20)
    at_ours = replace(MANY(), sigma=result.params.filter(like="sigma").tolist())
    return result, owners, solved_by_peer(at_ours, pyblp.Optimization("return"), {})


def merger(inputs: tuple[Any, ...]) -> pd.DataFrame:
    # A copy has nothing cached from an earlier run.
    return replace(inputs[0]).merger(inputs[1])


def peer_merger(inputs: tuple[Any, ...]) -> Any:
    _, owners, results = inputs
    prices = results.compute_prices(firm_ids=owners, costs=results.compute_costs())
    return np.hstack([prices, results.compute_shares(prices)])


def prices_and_shares(table: pd.DataFrame) -> Any:
    return table[["prices", "shares"]].to_numpy()


def more_markets(formulation: Any, markets: int, products: int, seed: int) -> Case:
    smaller, larger = (partial(simulated, count, products, seed=seed) for count in (markets, 10 * markets))
    name = f"{markets} markets x {products} products x 200 draws, and more markets, seed {seed}"
    return case(name, formulation, smaller, larger, {})


CASES = [
    case(
        "20 markets x 500 products x 200 draws, and more products",
        md.NestedFixedPoint,
        MANY,
        partial(simulated, 20, 5_000),
        peers(newton=False),
    ),
    case("20 markets x 500 products x 200 draws", md.MPEC, MANY, None, {}),
    *(more_markets(md.NestedFixedPoint, 20, 500, seed) for seed in SEEDS),
    *(more_markets(md.MPEC, 100, 25, seed) for seed in SEEDS),
    Case(
        "Merger: 20 markets x 500 products x 200 draws",
        estimated_by_both,
        merger,
        {"PyBLP": peer_merger},
        prices_and_shares,
    ),
]
