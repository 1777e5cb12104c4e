"""Single values that JSON has no type for, such as the dates and decimals that users have as ids."""

import datetime as dt
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

import pandas as pd


def _write_timestamp(stamp: dt.datetime) -> list[Any]:
    return [stamp.isoformat(), getattr(stamp, "unit", "us"), stamp.tzinfo and str(stamp.tzinfo)]


def _read_timestamp(parts: list[Any]) -> pd.Timestamp:
    text, unit, zone = parts
    stamp = pd.Timestamp(text).as_unit(unit)
    # The text holds the offset, so the instant is right even where the zone's name is not known.
    with suppress(LookupError, ValueError):
        return stamp.tz_convert(zone) if zone else stamp
    return stamp


def _write_duration(duration: pd.Timedelta) -> list[Any]:
    return [int(duration.to_timedelta64().astype("int64")), duration.unit]


# By kind: the class, a function to JSON, and a function back. A subclass comes before its base.
SCALARS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, repr, float),
    "NA": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "timestamp": (pd.Timestamp, _write_timestamp, _read_timestamp),
    "datetime": (dt.datetime, _write_timestamp, lambda parts: _read_timestamp(parts).to_pydatetime()),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "duration": (pd.Timedelta, _write_duration, lambda parts: pd.Timedelta(*parts)),
    "timedelta": (dt.timedelta, lambda t: [t.days, t.seconds, t.microseconds], lambda parts: dt.timedelta(*parts)),
    "period": (pd.Period, lambda p: [p.ordinal, p.freqstr], lambda parts: pd.Period(ordinal=parts[0], freq=parts[1])),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}
