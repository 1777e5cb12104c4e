"""The ends of a set on the line, {value: excess(value) <= 0}, found by stepping outwards and then by root search."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from mpecdemand.errors import SolveError
from mpecdemand.runtime.arrays import Array

Interval = tuple[float, float]
EMPTY: Interval = (np.nan, np.nan)

# An end is reported as infinite if the value this many steps away is accepted.
FAR = 1e6


def hull(intervals: Iterable[Interval]) -> Interval:
    """Return the smallest interval that holds these. Empty ones are ignored."""
    ends = np.array(list(intervals), float).reshape(-1, 2)
    ends = ends[~np.isnan(ends).all(axis=1)]
    return (float(ends[:, 0].min()), float(ends[:, 1].max())) if len(ends) else EMPTY


def invert_test(
    excess: Callable[[float], float],
    candidates: Iterable[float],
    step: float,
    limits: Interval = (-np.inf, np.inf),
    tolerance: float = 1e-3,
    far: float = FAR,
    resolution: float | None = None,
) -> Interval:
    """Return the hull of the values that a test accepts, or `EMPTY` if it accepts none of those tried.

    The set need not be connected. The search tests the candidates and a grid on each side of them, out to `far`
    steps, and then finds by root search where the outermost accepted values end.

    Args:
        excess: The statistic less its critical value. A NaN raises `SolveError`.
        candidates: Values that are likely to be accepted, such as the statistic's minimiser.
        step: About the half-width of the set.
        limits: The parameter space. An accepted limit is an end.
        tolerance: The precision of an end, in steps. The error makes the interval wider.
        far: An end is infinite if the value this many steps away is accepted.
        resolution: In steps, how closely to look for an accepted value between the grid's. By default, `tolerance`.
    """

    @cache
    def checked(value: float) -> float:
        if np.isnan(answer := float(excess(value))):
            raise SolveError(f"The test could not be computed at {value:.6g}, so its confidence set is unknown.")
        return answer

    inner = np.unique(np.clip(np.array(list(candidates), float), *limits))
    reach = step * _grid(far)
    values = np.unique(np.clip(np.concatenate([inner[0] - reach, inner, inner[-1] + reach]), *limits))
    # From the middle outwards, so that a test can start each solve from its last one.
    accepted = [v for v in sorted(values, key=lambda v: (v < inner[0], abs(v - inner[0]))) if checked(v) <= 0]
    if not (accepted := accepted or _between_grid_points(checked, values, (resolution or tolerance) * step)):
        return EMPTY
    low, high = min(accepted), max(accepted)
    below, above = values[values < low], values[values > high]
    return (
        crossing(checked, low, below[-1], tolerance * step) if len(below) else float(limits[0]),
        crossing(checked, high, above[0], tolerance * step) if len(above) else float(limits[1]),
    )


def crossing(excess: Callable[[float], float], inside: float, outside: float, tolerance: float) -> float:
    """Return a rejected value within `tolerance` of an accepted one, between `inside` and `outside`."""
    rejected = [outside]

    def signed(value: float) -> float:
        if (answer := excess(value)) > 0:
            rejected.append(value)
            return min(answer, 1e300)
        # An excess of exactly zero is accepted, and must not stop the search inside the set.
        return min(answer, -1e-300)

    root = brentq(signed, inside, outside, xtol=tolerance, maxiter=500)
    return float(min(rejected, key=lambda value: abs(value - root)))


def _between_grid_points(excess: Callable[[float], float], values: Array, tolerance: float) -> list[float]:
    """Look for a small set around the value that was closest to being accepted, before calling the set empty."""
    best = int(np.argmin([excess(value) for value in values]))
    low, high = values[max(best - 1, 0)], values[min(best + 1, len(values) - 1)]
    if low == high:
        return []
    # SciPy resolves only eight digits of its unknown, so search over the distance from `low`.
    least = minimize_scalar(
        lambda distance: min(excess(low + distance), 1e100), bounds=(0, high - low), options={"xatol": tolerance}
    )
    if least.fun <= 0:
        return [float(low + least.x)]
    if not least.success:
        raise SolveError(
            f"The search for an accepted value between {low:.6g} and {high:.6g} did not finish, so the confidence set "
            "may or may not be empty. Give the parameter `bounds` in the Model."
        )
    return []


def _grid(far: float) -> Array:
    """Distances in steps: dense where sets usually end, and sparse beyond."""
    distances = np.array([0.5, 1, 1.5, 2, 3, 5, 8, 16, 64, 1e3])
    return np.append(distances[distances < far], far)
