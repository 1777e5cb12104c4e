"""An end of a set, and how it was found."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum, StrEnum

import numpy as np
import pandas as pd

from mpecdemand.algebra.evidence import Evidence
from mpecdemand.algebra.solution import Solution
from mpecdemand.errors import listing
from mpecdemand.runtime.arrays import Array


class Found(StrEnum):
    """How an end was found. The manual's page on results says what each means."""

    ATTAINED = "attained"
    AT_BOUND = "at a bound"
    UNBOUNDED = "proved unbounded"
    SEARCH_LIMIT = "search limit"
    FAILED = "failed"
    EMPTY = "empty set"
    NOT_SOUGHT = "not sought"


@dataclass(frozen=True)
class End:
    """One end of a set.

    Attributes:
        value: What is reported. At the limit of the search it is the parameter's own bound, usually infinite.
        reached: The farthest value that is known to be in the set, or NaN.
        solution: The solve that found or confirmed it.
    """

    value: float
    found: Found
    reached: float = np.nan
    solution: Solution | None = None


class Side(IntEnum):
    """The lower or the upper end. As a number, it is the direction in which that end lies."""

    LOWER = -1
    UPPER = 1

    @property
    def index(self) -> int:
        """Its position in a (lower, upper) pair."""
        return int(self is Side.UPPER)

    @property
    def word(self) -> str:
        """Its name in a message."""
        return self.name.lower()

    def outermost(self, *ends: End) -> End:
        """Return the end that lies farthest to this side. A failed one counts only if all have failed."""
        return max(ends, key=lambda end: -np.inf if np.isnan(end.value) else self * end.value)


# The ends of one set, by quantity and side.
Ends = Mapping[tuple[str, Side], End]


def intervals_of(ends: Ends, names: Iterable[str]) -> Array:
    """Return the (lower, upper) values of each name."""
    return np.array([[ends[name, side].value for side in Side] for name in names], float).reshape(-1, 2)


def solves_of(*sets: Ends) -> tuple[Evidence, ...]:
    """Return the record of each solve that an end rests on."""
    solutions = (end.solution for ends in sets for end in ends.values() if end.found is not Found.FAILED)
    return tuple({id(one): one.evidence for one in solutions if one is not None}.values())


def table_of(confidence: Ends | None = None, ranges: Ends | None = None) -> pd.DataFrame:
    """Return the table that a result keeps. Each end has the name of its column in `tidy`."""
    rows = [
        (name, prefix + side.word, float(end.value), str(end.found), float(end.reached))
        for prefix, ends in (("", confidence), ("range_", ranges))
        for (name, side), end in (ends or {}).items()
    ]
    return pd.DataFrame(rows, columns=["parameter", "end", "value", "found", "reached"]).set_index(["parameter", "end"])


def describe_ends(table: pd.DataFrame) -> str:
    """Count the ends that were attained, and name the others."""
    parts = []
    for found in Found:
        if labels := [f"{name} {end.replace('_', ' ')}" for name, end in table.index[table.found == found]]:
            is_named = found not in (Found.ATTAINED, Found.EMPTY, Found.NOT_SOUGHT)
            parts.append(f"{found}: {listing(labels, 6) if is_named else len(labels)}")
    return "; ".join(parts)


def unconfirmed(ends: Ends, kind: str) -> tuple[str, ...]:
    """Return the failure to report if an accelerator found ends of this kind of set that the solver did not confirm."""
    failed = [f"{name} ({side.word})" for (name, side), end in ends.items() if end.found is Found.FAILED]
    return (f"The solver did not confirm these ends of the {kind}: {listing(failed)}.",) if failed else ()
