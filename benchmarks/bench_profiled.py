"""Confidence sets by inverting a test. PyBLP has none, so the peer is the paper's recipe written plainly in SciPy."""

from functools import partial

import numpy as np
from harness import Case
from panels import car_model, car_panel
from scipy.optimize import brentq, minimize_scalar

import mpecdemand as md
from mpecdemand.designs.gandhi_lu_shi_2013 import LongTail
from mpecdemand.designs.one_taste import OneTaste
from mpecdemand.formulations.profiled.inequalities import inequalities
from mpecdemand.inference.resampling import bootstrap_counts
from mpecdemand.instruments.model_cubes import model_cubes

DRAWS = 500


def long_tail(markets):
    return LongTail(markets=markets).simulate(0).model


def one_taste(markets):
    return OneTaste(markets=markets).simulate(0).model


def slope_set(model):
    return md.fit(model, md.ProfiledBounds(parameters="x", r_max=50, draws=DRAWS))


def slope_ends(result):
    return result.conf_int().loc["x"].tolist()


def plain_slope_set(model):
    """Minimise over the intercept in every resample, at every value that a root search visits."""
    cubes, bounds, T = model_cubes(model, r_max=50), inequalities(model, None), len(model.data.markets)
    in_market = np.eye(T)[model.data.market_of]
    columns = np.hstack([bounds.lower, bounds.upper, model.linear.values]).T
    by_market = np.array([cubes.sums(in_market * column[:, None]) for column in columns])
    weights = bootstrap_counts(T, DRAWS, 1, 0) - 1 + (0.5 * np.log(T)) ** -0.5
    sample, resamples = by_market.sum(axis=2), np.moveaxis(by_market @ weights.T, 2, 0).copy()

    def statistic(sums, slope):
        lower, upper, one, x = sums

        def criterion(intercept):
            fitted = intercept * one + slope * x
            return cubes.weights @ (np.maximum(lower - fitted, 0) ** 2 + np.maximum(fitted - upper, 0) ** 2)

        return np.sqrt(minimize_scalar(criterion, (-14, -12)).fun)

    def excess(slope):
        critical = np.quantile([statistic(sums, slope) for sums in resamples], 0.95 + 1e-6, method="inverted_cdf")
        return statistic(sample, slope) - critical

    return [brentq(excess, 1, far, xtol=1e-4) for far in (0.5, 1.5)]


def random_coefficient_sets(model):
    return md.fit(model, md.ProfiledBounds(parameters=["prices", "sigma[x]"], draws=DRAWS))


def default_sets(table):
    return md.fit(car_model(table), md.ProfiledBounds())


def ezmpec_sets(model):
    return md.fit(model, md.EZMPEC(ranges=False)).confidence_set()


CASES = [
    Case(
        "ProfiledBounds, 100 markets x 50 products, 500 bootstrap draws",
        partial(long_tail, 100),
        slope_set,
        {"every resample minimised by SciPy": plain_slope_set},
        figure=slope_ends,
        tolerance=1e-3,
        larger=partial(long_tail, 1000),
    ),
    Case(
        "ProfiledBounds, a random coefficient, 100 markets x 4 products",
        partial(one_taste, 100),
        random_coefficient_sets,
        larger=partial(one_taste, 1000),
    ),
    Case(
        "ProfiledBounds, default arguments: a car panel of 11,000 rows, 340 effects, 13 instruments",
        car_panel,
        default_sets,
    ),
    Case(
        "EZMPEC confidence set, a random coefficient, 100 markets x 4 products",
        partial(one_taste, 100),
        ezmpec_sets,
        larger=partial(one_taste, 1000),
    ),
]
