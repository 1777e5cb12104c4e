"""How many inequalities a problem gets by default: no more than its markets can test and a search can handle."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpecdemand.formulations.market_size.directions import Moments, TooLargeError, build_moments
from mpecdemand.formulations.market_size.outside import Curve
from mpecdemand.formulations.market_size.selection import select
from mpecdemand.inference.critical import self_normalised
from mpecdemand.model.model import Model

if TYPE_CHECKING:
    from mpecdemand.formulations.market_size.estimator import UnknownMarketSize

PAIRS, CUBES, PRODUCTS = 60, 50, 60
# Up to the first number of fixed effects the search takes them all. Of more, it takes the second number.
ALL_EFFECTS, SOME_EFFECTS = 30, 15
# With fewer markets, no choice of inequalities is worth making for the user.
FEWEST_TO_ADAPT = 10
# The largest critical value that is worth keeping more inequalities for.
USEFUL = 8.0


def plan(options: "UnknownMarketSize", curve: Curve) -> tuple["UnknownMarketSize", Moments]:
    """Return the options with a number for each default, which always rebuild the same moments, and those moments."""
    markets, count = len(curve.low), curve.model.effects.dummies.shape[1]
    may_shrink = (options.pairs, options.cubes, options.products) == (PAIRS, CUBES, None) and markets >= FEWEST_TO_ADAPT
    may_shrink = may_shrink and options.directions is None
    effects = options.effects or (ALL_EFFECTS if count <= ALL_EFFECTS else SOME_EFFECTS)
    products = PRODUCTS if options.products is None else options.products
    options, ceiling = replace(options, effects=effects, products=products), np.inf
    selection = select(curve, effects, options.parameters or ())
    while True:
        is_last = not may_shrink or not (options.pairs or products)
        try:
            moments = build_moments(
                curve, selection, products, options.pairs, options.cubes, options.r_max, options.directions
            )
        except TooLargeError:
            if is_last:
                raise
        else:
            # A problem that is small enough to have all of its inequalities keeps them, if any test is possible.
            if len(selection.effects) < count or moments.products[0] < moments.products[1]:
                ceiling = USEFUL
            if is_last or self_normalised(moments.declared, markets, 1 - options.level) < ceiling:
                return options, moments
            ceiling = USEFUL
            # Where all markets together can hardly reject, a cube of some of them never can.
            if options.cubes:
                options = replace(options, cubes=0)
                continue
        products //= 2
        options = replace(options, pairs=options.pairs // 2, products=products)


def as_fitted(options: "UnknownMarketSize", model: Model) -> "UnknownMarketSize":
    """Return the options of a result. One that was saved with no limits on the effects and products used them all."""
    if options.effects is not None and options.products is not None:
        return options
    return replace(options, effects=max(model.effects.dummies.shape[1], 1), products=len(model.data))
