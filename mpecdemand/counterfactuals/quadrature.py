"""An integral for every market at once, each to its own relative accuracy.

This uses the Clenshaw-Curtis rule, which has nodes at both ends of an interval. SciPy's rules have none there, so when
a large price rise loses all sales before their first node, they report an integral of zero with no error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mpecdemand.errors import SolveError
from mpecdemand.runtime.arrays import Array

TOLERANCE = 1e-9
MOST_PANELS = 1_000
ORDER = 32


def _weights(order: int) -> Array:
    """The weights on [0, 1] that are exact for polynomials of this degree."""
    degrees = np.arange(order + 1)
    integrals = np.zeros(order + 1)
    integrals[::2] = 1 / (1 - degrees[::2] ** 2)
    return np.linalg.solve(np.cos(np.outer(degrees, degrees) * np.pi / order), integrals)


NODES = np.sin(np.arange(ORDER + 1) * np.pi / (2 * ORDER)) ** 2
FINE, COARSE = _weights(ORDER), _weights(ORDER // 2)


@dataclass(frozen=True)
class _Panel:
    """An interval's integral, its error in each market, and its (lower end, point to split at, upper end)."""

    value: Array
    error: Array
    cuts: tuple[float, float, float]


def integrate(function: Callable[[float], Array], breaks: list[float]) -> Array:
    """Integrate a function from the first of `breaks` to the last, or raise `SolveError`.

    `function` returns a (parts, markets) array, and no part changes sign. The error is relative to the sum of the
    parts' absolute values, so gains and losses may cancel.
    """
    panels = [_panel(function, low, high) for low, high in pairwise(breaks)]
    while len(panels) < MOST_PANELS:
        value = np.sum([panel.value for panel in panels], axis=0)
        errors = np.array([panel.error for panel in panels]) / (np.abs(value).sum(axis=0) + 1e-290)
        if errors.sum(axis=0).max() <= TOLERANCE:
            return value
        worst = panels.pop(int(errors.max(axis=1).argmax()))
        panels += [_panel(function, low, high) for low, high in pairwise(worst.cuts)]
    raise SolveError(
        "The area under the demand curves could not be computed accurately, as when utility jumps at some price. "
        "Write the price's terms as smooth functions, or move prices less far."
    )


def _panel(function: Callable[[float], Array], low: float, high: float) -> _Panel:
    width = high - low
    values = np.stack([function(low + width * node) for node in NODES], axis=-1)
    if not np.isfinite(values).all():
        raise SolveError("The shares cannot be computed at some intermediate prices. Move prices less far.")
    fine, coarse = width * (values @ FINE), width * (values[..., ::2] @ COARSE)
    # Where all the change comes before the second node, cutting in half would take hundreds of steps to reach it.
    steps = np.abs(np.diff(values)).sum(axis=(0, 1))
    cut = NODES[1] if steps[0] > 0.99 * steps.sum() else 0.5
    return _Panel(fine, np.abs(fine - coarse).sum(axis=0), (low, low + width * cut, high))
