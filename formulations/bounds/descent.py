"""Newton's method for the nested form, which gives a solver its start and runs the bootstrap.

The criterion's Hessian jumps whenever an inequality starts to bind, and is singular wherever a fixed effect has slack.
A general solver can then need hundreds of iterations. But with delta linearised in theta the criterion is piecewise
quadratic and can be minimised exactly, so without random coefficients one such step is the answer, and with them a few
steps inside a trust region are.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mpecdemand.errors import SolveError
from mpecdemand.formulations.bounds.moments import Moments, Point
from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.inference.hinge import Hinge, Region
from mpecdemand.runtime.arrays import Array

MOST_STEPS = 100
# The trust region, in theta's scales.
FIRST_RADIUS, LARGEST_RADIUS, SMALLEST_RADIUS = 0.5, 2.0, 1e-7
# Dense algebra is the faster up to this many unknowns, or this many entries.
DENSE_UNKNOWNS, DENSE_ENTRIES = 12, 50_000
# The nested form's Newton steps are dense in the fixed effects.
MOST_NESTED_EFFECTS = 1500


def descend(moments: Moments, start: Point) -> tuple[Point, bool]:
    """Return the best point that was found, and whether it is a minimiser."""
    try:
        with accelerator("Newton steps on the violations"), np.errstate(all="ignore"):
            if moments.model.demand.is_closed_form or not moments.model.theta.free.any():
                value, point = _step(moments, start, np.inf)
                return point, bool(np.isfinite(value))
            return _trust_region(moments, start)
    except (SolveError, np.linalg.LinAlgError):
        return start, False


def _trust_region(moments: Moments, start: Point) -> tuple[Point, bool]:
    (value, point), radius = _step(moments, start, 0), FIRST_RADIUS
    for _ in range(MOST_STEPS):
        predicted, trial = _step(moments, point, radius)
        length = np.max(np.abs(trial.theta - point.theta) / moments.model.theta.scale)
        if not np.isfinite(predicted) or radius < SMALLEST_RADIUS:
            break
        if value - predicted <= 1e-8 * value + 1e-14 and (length < radius / 2 or radius >= FIRST_RADIUS):
            return trial if length < 1e-4 else point, True
        reached, trial = _step(moments, trial, 0)
        gain = (value - reached) / (value - predicted)
        radius = min(max(radius, 2 * length), LARGEST_RADIUS) if gain > 0.25 else length / 4
        if reached < value:
            value, point = reached, trial
    return point, False


def _step(moments: Moments, point: Point, radius: float) -> tuple[float, Point]:
    """Minimise the scaled criterion with delta linearised, moving theta by at most `radius` times its scale."""
    model, (delta, slopes) = moments.model, moments.inverse(point.theta)
    if not (np.isfinite(delta).all() and np.isfinite(slopes).all()):
        return np.inf, point
    shocks, roots = moments.shocks(point, delta), moments.root_weights
    floor, ceiling = -roots * (shocks + moments.upper), -roots * (shocks + moments.lower)
    by_theta, by_linear = roots * moments.means(slopes).T, moments.weighted_regressors
    is_dense = by_linear.shape[0] + len(by_theta) <= max(DENSE_UNKNOWNS, DENSE_ENTRIES / len(shocks))
    columns = np.vstack([by_theta, -by_linear.toarray()]) if is_dense else sparse.vstack([by_theta, -by_linear], "csr")
    if 0 < radius < np.inf:
        rows = np.pad(_curvature(moments, point.theta, shocks), [(0, by_linear.shape[0]), (0, 0)])
        columns = np.hstack([columns, rows]) if is_dense else sparse.hstack([columns, sparse.csr_array(rows)], "csr")
        floor, ceiling = (np.pad(side, (0, len(by_theta))) for side in (floor, ceiling))

    here, effects = np.concatenate([point.theta, point.beta, point.gamma]), np.full(len(point.gamma), np.inf)
    reach = radius * model.theta.scale
    lower = np.concatenate([np.maximum(model.theta.lower, point.theta - reach), model.beta.lower, -effects])
    upper = np.concatenate([np.minimum(model.theta.upper, point.theta + reach), model.beta.upper, effects])
    lengths = np.sqrt((columns**2).sum(axis=1))
    # Theta's columns vanish at a sigma of zero, and its bounds must still hold.
    lengths = np.maximum(lengths, np.pad(1e-2 / model.theta.scale, (0, by_linear.shape[0])))
    lengths[lengths == 0] = 1
    region = Region(lower < upper, (lower - here) * lengths, (upper - here) * lengths)
    value, move = Hinge(sparse.diags_array(1 / lengths) @ columns, floor, ceiling).minimise(np.zeros(len(here)), region)
    edges = np.cumsum([len(point.theta), len(point.beta)])
    theta, beta, gamma = np.split(np.clip(here + move / lengths, lower, upper), edges)
    return value, replace(point, beta=beta, theta=theta, gamma=gamma)


def _curvature(moments: Moments, theta: Array, shocks: Array) -> Array:
    """Return a root of the convex part of what the curvature of delta adds to half the criterion's Hessian."""
    weights = moments.transposed(moments.root_weights**2 * moments.violations(shocks))
    scale = moments.model.theta.scale
    strengths, axes = np.linalg.eigh(
        np.nan_to_num(moments.inverse.hessian(theta, weights)) * np.outer(scale, scale), "U"
    )
    return np.asarray(axes * np.sqrt(np.maximum(strengths, 0)) / scale[:, None])
