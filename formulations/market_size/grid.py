"""The statistic on a grid, for pictures and as a check on the search."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.errors import InputError
from mpecdemand.formulations.market_size.global_search import LocalMinima, distinct_best
from mpecdemand.formulations.market_size.inequalities import Inequalities
from mpecdemand.formulations.market_size.sets import Sets
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.parallel import run_all

MOST_POINTS = 10_000_000
BATCH_ENTRIES = 200_000
POINTS_PER_TASK, SEARCHES_PER_TASK = 20_000, 50
TOLERANCE = 1e-3


def grid_statistics(sets: Sets, axes: Mapping[str, Any], jobs: int) -> pd.Series:
    """Return the statistic at every combination of the values, at its least over the parameters that have none."""
    inequalities, coordinates = sets.inequalities, sets.inequalities.coordinates
    places, index = _read(sets, axes)
    points = np.zeros((len(index), len(coordinates)))
    points[:, places] = index.to_frame().to_numpy() / coordinates.scale[places]
    theta_of = np.unique(points[:, coordinates.linear :], axis=0, return_inverse=True)[1].ravel()
    # A task has one theta, so that each market is inverted once for it.
    order = np.argsort(theta_of, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(theta_of))[:-1])
    if len(places) < len(coordinates):
        task, size = partial(_profiled, sets.minima, places), SEARCHES_PER_TASK
    else:
        task, size = partial(_direct, inequalities), POINTS_PER_TASK
    parts = [part for group in groups for part in _batches(points[group], size)]
    ratios = np.empty(len(points))
    ratios[order] = np.concatenate(list(run_all(task, parts, jobs, "Grid")))
    return pd.Series(np.maximum(inequalities.statistic(ratios), 0), index, name="statistic")


def _batches(points: Array, size: int) -> list[Array]:
    return np.array_split(points, -(-len(points) // size))


def _direct(inequalities: Inequalities, points: Array) -> Array:
    batches = _batches(points, max(BATCH_ENTRIES // len(inequalities.W), 16))
    return np.concatenate([inequalities.largest_of_many(batch) for batch in batches])


def _profiled(minima: LocalMinima, places: list[int], points: Array) -> Array:
    """Descend from the best of the scan's minima, each moved to the point, and of the last point's minimum."""
    inequalities, coordinates = minima.inequalities, minima.coordinates
    held = np.isin(np.arange(len(coordinates)), places)
    offsets = np.eye(len(coordinates))[:, places]
    free = np.flatnonzero(~held[: coordinates.linear])
    for column, k in enumerate(places):
        if k < coordinates.linear:
            offsets[free, column] = -np.linalg.lstsq(inequalities.design[:, free], inequalities.design[:, k])[0]
    values, known = [], [x for x, _ in minima.scan]
    for point in points:
        box = np.where(held, point, coordinates.lower), np.where(held, point, coordinates.upper)
        starts = [np.clip(x + offsets @ (point - x)[places], *box) for x in known]
        best = distinct_best(starts, [-inequalities.largest(x) for x in starts], coordinates.linear, most=1)[0]
        x, value = minima.search.minimise_violation(best, box, TOLERANCE)
        known[len(minima.scan) :] = [x]
        values.append(value)
    return np.array(values)


def _read(sets: Sets, axes: Mapping[str, Any]) -> tuple[list[int], pd.MultiIndex]:
    if not hasattr(axes, "items") or not len(axes):
        raise InputError("A grid maps parameter names to values, such as {'prices': np.linspace(-5, 0, 50)}.")
    places, levels = [], {}
    for name, given in axes.items():
        if (place := sets.inequalities.coordinates.position(name)) is None:
            raise InputError(f"The model holds '{name}' fixed. Leave it out of the grid.")
        values = pd.to_numeric(np.ravel(given), errors="coerce").astype(float)
        if not len(values) or not np.isfinite(values).all():
            raise InputError(f"The grid's values of '{name}' must be finite numbers, not {given!r}.")
        places.append(place)
        levels[name] = values
    if (size := np.prod([float(len(values)) for values in levels.values()])) > MOST_POINTS:
        raise InputError(f"The grid has {size:,.0f} points, above the limit of {MOST_POINTS:,}. Use fewer values.")
    return places, pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
