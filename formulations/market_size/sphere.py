"""Directions that the user asks for: spread over the sphere, as in the paper, or given as weights on products."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from mpecdemand.errors import InputError, shown
from mpecdemand.runtime.arrays import Array

DEFAULT = "default"
MOST_DIRECTIONS = 10_000
CANDIDATES = 20_000

# The default directions, a number to spread over the sphere, or one direction's weights by product.
Source = str | int | Mapping[Any, float]


class Weights(dict[Any, float]):
    """One direction's weights by product. It has a hash, so that the options that hold it have one."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def read_directions(given: Any) -> tuple[Source, ...] | None:
    """Return the sources of directions that an argument lists, or None for the default alone."""
    if given is None:
        return None
    sources: list[Source] = []
    for item in given if isinstance(given, list | tuple) and given else [given]:
        if isinstance(item, pd.DataFrame) and len(item):
            sources += [_weights(row) for _, row in item.iterrows()]
        elif isinstance(item, Mapping | pd.Series):
            sources.append(_weights(item))
        elif isinstance(item, str) and item == DEFAULT:
            sources.append(DEFAULT)
        elif isinstance(item, Integral) and 2 <= int(item) <= MOST_DIRECTIONS and int(item) % 2 == 0:
            sources.append(int(item))
        else:
            raise InputError(
                f"`directions` takes an even number, up to {MOST_DIRECTIONS:,}, to spread over the sphere; weights by "
                f"product id, such as {{'a': 1, 'b': -1}}; a table with a row for each direction and a column for each "
                f"product; {DEFAULT!r}; or a list of these. It cannot take {shown(item)}."
            )
    if sum(isinstance(source, int) for source in sources) > 1:
        raise InputError("`directions` takes one number at most. Write a direction by product id, as {'a': 2, 'b': 4}.")
    distinct = tuple(dict.fromkeys(sources))
    return None if distinct == (DEFAULT,) else distinct


def as_written(sources: tuple[Source, ...]) -> str:
    """Return the argument for a result's heading. A long list is cut short."""
    text = repr(sources[0] if len(sources) == 1 else list(sources))
    return text if len(text) <= 100 else f"{text[:80]}... ({len(sources):,} in the list)"


def _weights(given: Mapping[Any, Any] | pd.Series) -> Weights:
    pairs = list(given.items())
    if not all(isinstance(weight, Real) and np.isfinite(float(weight)) for _, weight in pairs):
        raise InputError(f"A direction's weights must be finite numbers, not {shown(dict(pairs))}. Write 0 for none.")
    if len(dict(pairs)) < len(pairs):
        raise InputError("A direction in `directions` names a product twice. Give each product one weight.")
    if not (weights := Weights((product, float(weight)) for product, weight in pairs if weight)):
        raise InputError("A direction in `directions` has no weight other than zero. Remove it.")
    return weights


def spread(count: int, products: int, sums_to_zero: bool) -> Array:
    """Return `count` unit vectors, as rows, that are far from each other and from each other's opposites.

    The first are perpendicular contrasts between products and then their mean, since contrasts say the most when little
    is known of the outside share. With `sums_to_zero` all are contrasts. A single dimension has only one such vector.
    """
    frame = np.roll(helmert(products, full=True), -1, axis=0)[: products - sums_to_zero]
    if len(frame) <= 1:
        return frame
    if len(frame) == 2:
        angles = np.pi * np.arange(count) / count
        return np.column_stack([np.cos(angles), np.sin(angles)]) @ frame
    # NumPy keeps this generator's stream for ever, and a saved result must rebuild the same directions.
    candidates = np.random.RandomState(0).normal(size=(CANDIDATES, len(frame)))
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    chosen, nearest = list(np.eye(len(frame))[:count]), np.abs(candidates).max(axis=1)
    while len(chosen) < count:
        chosen.append(candidates[np.argmin(nearest)])
        nearest = np.maximum(nearest, np.abs(candidates @ chosen[-1]))
    return np.array(chosen) @ frame
