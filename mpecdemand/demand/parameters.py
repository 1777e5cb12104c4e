"""A named vector of parameters, with its bounds, starting values and natural scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from mpecdemand.errors import InputError, suggestion
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Parameters:
    """`scale` is the change in each parameter that moves utility by about one. A fixed one has equal bounds."""

    names: tuple[str, ...]
    start: Array
    lower: Array
    upper: Array
    scale: Array

    @classmethod
    def unbounded(cls, names: Sequence[str], start: Any, scale: Any) -> "Parameters":
        """Return parameters that may take any value."""
        infinite = np.full(len(names), np.inf)
        return cls(tuple(names), np.array(start, float), -infinite, infinite, np.array(scale, float))

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: "Parameters") -> "Parameters":
        fields = ("start", "lower", "upper", "scale")
        return Parameters(self.names + other.names, *(np.append(getattr(self, f), getattr(other, f)) for f in fields))

    @property
    def free(self) -> Array:
        """Mark the parameters that are not fixed."""
        return self.lower < self.upper

    @property
    def restricted(self) -> Array:
        """Mark the parameters that are fixed or bounded."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def at_bound(self, values: Array) -> Array:
        """Mark the free parameters that these values put at a bound."""
        return self.free & (np.minimum(values - self.lower, self.upper - values) < 1e-4 * self.scale)

    def bounded(self, bounds: Mapping[str, tuple[float, float]]) -> "Parameters":
        """Apply those of the bounds that concern these parameters."""
        pairs = [bounds.get(name, pair) for name, *pair in zip(self.names, self.lower, self.upper, strict=True)]
        lower, upper = np.array(pairs, float).reshape(-1, 2).T
        return replace(self, lower=lower, upper=upper).starting_at({})

    def starting_at(self, values: Mapping[str, float]) -> "Parameters":
        """Apply those of the starting values that concern these parameters, moved inside the bounds."""
        start = [values.get(name, default) for name, default in zip(self.names, self.start, strict=True)]
        return replace(self, start=np.clip(np.array(start, float), self.lower, self.upper))


def named_values(argument: str, given: Any, names: Sequence[str]) -> dict[str, float]:
    """Check a mapping from parameter names to finite numbers."""
    values = _by_name(argument, given, names)
    for name, value in values.items():
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{argument}['{name}'] must be a finite number, not {value!r}.")
    return {name: float(value) for name, value in values.items()}


def named_bounds(fixed: Any, bounds: Any, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Check the user's fixed values and bounds, and return both as bounds."""
    limits = {name: (value, value) for name, value in named_values("fixed", fixed, names).items()}
    for name, pair in _by_name("bounds", bounds, names).items():
        if name in limits:
            raise InputError(f"'{name}' is in both `fixed` and `bounds`. Keep one.")
        try:
            low, high = pair
            low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = np.nan
        if not (low <= high and low < np.inf and high > -np.inf):
            raise InputError(
                f"bounds['{name}'] must be (lower, upper) in that order, with None for no bound: {pair!r}."
            )
        limits[name] = (low, high)
    return limits


def _by_name(argument: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise InputError(f"`{argument}` must map parameter names to values, such as {{'prices': -1}}.")
    for name in given.keys():  # noqa: SIM118 (iterating a Series gives its values)
        if name not in names:
            raise InputError(f"`{argument}` names '{name}', which is not a parameter. {suggestion(name, names)}")
    return dict(given.items())
