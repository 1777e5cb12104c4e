"""Three projections by optimisation, against the 50 x 50 x 50 grid that the paper's method calls for."""

from functools import partial

import numpy as np
from harness import Case
from panels import car_model, car_panel

import mpecdemand as md
from mpecdemand.designs.bugni_horowitz_zhang import LARGEST_SIGMA, BugniHorowitzZhang
from mpecdemand.formulations.market_size.grid import grid_statistics
from mpecdemand.formulations.market_size.sets import Sets

FORMULATION = md.UnknownMarketSize(radius=0.01, benchmark="benchmark")
AXES = {"Intercept": (-2.5, 3.5), "prices": (-5.5, -0.5), "sigma[prices]": (0, LARGEST_SIGMA)}


def model(markets, products):
    return BugniHorowitzZhang(markets=markets, products=products).simulate(0).model


def optimise(model):
    return md.fit(model, FORMULATION)


def with_defaults(table):
    return md.fit(car_model(table), md.UnknownMarketSize())


def ends(result):
    return _positions(result.conf_int().to_numpy())


def grid(model):
    """The package's own grid, in one process like the search. It inverts once for each sigma, and batches the rest."""
    sets = Sets(FORMULATION, model, md.Search(md.Ipopt()))
    statistic = grid_statistics(sets, {name: np.linspace(*limits, 50) for name, limits in AXES.items()}, jobs=1)
    accepted = statistic.index[statistic <= sets.self_normalised].to_frame()
    return _positions(accepted.agg(["min", "max"]).to_numpy().T)


def _positions(intervals):
    """Place each end from 1 to 2 along its axis, so that a relative tolerance is a number of the grid's steps."""
    limits = np.array(list(AXES.values()))
    return 1 + (intervals - limits[:, :1]) / np.diff(limits)


CASES = [
    Case(
        f"Unknown market size: 3 projections, {markets} markets x {products} products",
        partial(model, markets, products),
        optimise,
        {"50 x 50 x 50 grid": grid},
        figure=ends,
        tolerance=2 / 49,
        larger=partial(model, 10 * markets, products) if products == 3 else None,
    )
    for markets, products in [(300, 3), (300, 10)]
]
CASES.append(Case("Unknown market size: defaults, 11,000 cars with 342 effects", car_panel, with_defaults))
