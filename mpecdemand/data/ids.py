"""Match ids across tables that type them differently, such as 7, 7.0 and "007"."""

import datetime
from collections import defaultdict
from collections.abc import Hashable, Iterable
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.errors import InputError, listing, shown
from mpecdemand.runtime.arrays import Array


def match_ids(wanted: Iterable[Any], known: Iterable[Any], kind: str) -> Array:
    """Return the position in `known` of each wanted id, or -1. Refuse a match that is ambiguous."""
    wanted, known = list(wanted), list(known)
    exact = {label: position for position, label in enumerate(known)}
    try:
        positions = np.array([exact.get(label, -1) for label in wanted], dtype=int)
    except TypeError as error:
        given = shown(wanted[0] if len(wanted) == 1 else wanted)
        raise InputError(
            f"A {kind} is named by one id, such as {listing(map(repr, known[:1]))}, not {given}."
        ) from error
    if (positions >= 0).all():
        return positions
    by_meaning = defaultdict(list)
    for position, label in enumerate(known):
        by_meaning[_meaning(label)].append(position)
    claimed = {position: label for label, position in zip(wanted, positions, strict=True) if position >= 0}
    for i in np.flatnonzero(positions < 0):
        candidates = by_meaning.get(_meaning(wanted[i]), [])
        if not candidates:
            continue
        rival = claimed.setdefault(candidates[0], wanted[i])
        if len(candidates) > 1 or rival != wanted[i]:
            alike = dict.fromkeys(map(repr, [wanted[i], rival, *(known[c] for c in candidates)]))
            raise InputError(f"The {kind} ids {listing(alike)} are ambiguous. Write them the same way everywhere.")
        positions[i] = candidates[0]
    return positions


def _meaning(label: Any) -> Hashable:
    if isinstance(label, tuple):
        return tuple(_meaning(part) for part in label)
    if isinstance(label, datetime.date | np.datetime64):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    text = str(label).strip().removesuffix(" 00:00:00")
    try:
        number = Decimal(text)
    except InvalidOperation:
        return text
    return number if number.is_finite() and "_" not in text else text
