"""A column of periods as positions in time, for standard errors that allow for dependence between periods."""

import datetime
import re
from numbers import Real

import numpy as np
import pandas as pd

from mpecdemand.data.columns import column, groups
from mpecdemand.errors import InputError, shown
from mpecdemand.runtime.arrays import Array

ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([T ].*)?)?")
# What follows the year in a number such as 20011, 200112 or 20011231: its power of ten, and its greatest value.
CALENDAR_CODES = (10, 4), (100, 53), (10_000, 1231)
REMEDY = "Use consecutive numbers, dates (as text, only in the form 2020-01-31), or an ordered categorical."


def periods(table: pd.DataFrame, name: str) -> tuple[Array, Array]:
    """Number each row's period in time order, and return each period's time since the first.

    Time is in units of the median distance between one period and the next, so a missing period leaves a gap.
    """
    values = column(table, name)
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered and not _is_time(values.cat.categories):
        by_row = values.cat.codes.to_numpy()
    else:
        codes, labels = groups(table, [name])
        by_row = _times(labels, name)[codes]
    times, period_of = np.unique(by_row, return_inverse=True)
    times = (times - times[0]).astype(float)
    step = np.quantile(np.diff(times), 0.5, method="lower") if len(times) > 1 else 1.0
    # Rounding makes whole numbers of fractions such as twelfths of a year.
    return period_of, np.round(times / step, 6)


def _is_time(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iufMm" or isinstance(labels, pd.PeriodIndex)


def _times(labels: pd.Index, name: str) -> Array:
    if isinstance(labels, pd.PeriodIndex | pd.TimedeltaIndex):
        return np.asarray(labels.asi8)
    if all(isinstance(label, Real) and not isinstance(label, bool) for label in labels):
        return _numbers(np.array(labels.tolist()), name)
    for label in labels:
        if not isinstance(label, datetime.date) and not (isinstance(label, str) and ISO_DATE.fullmatch(label)):
            raise InputError(
                f"`lags` needs the order of the periods in time, and '{name}' has {shown(label)}, which does not give "
                f"it. {REMEDY}"
            )
    try:
        dates = pd.DatetimeIndex([pd.Timestamp(label).tz_localize(None) for label in labels])
    except ValueError as error:
        raise InputError(f"Cannot read the periods of '{name}' as dates: {error}. {REMEDY}") from error
    # Months, quarters and years differ in length, so they are counted in months. Every fourth week is not.
    months, days = np.asarray(12 * dates.year + dates.month), np.diff(dates.sort_values()) / np.timedelta64(1, "D")
    is_monthly = len(set(months)) == len(months) and (days >= 25).all() and (days % 28 != 0).any()
    return months if is_monthly else np.asarray(dates.asi8)


def _numbers(values: Array, name: str) -> Array:
    """Refuse codes such as 200112, after which the next month would seem to be 89 periods away."""
    for power, most in CALENDAR_CODES:
        years, rest = np.divmod(values, power)
        is_code = np.all((years >= 1900) & (years <= 2100) & (rest >= 1) & (rest <= most) & (rest % 1 == 0))
        if is_code and (np.ptp(years) > 0 or np.ptp(rest // 100) > 0):
            raise InputError(
                f"The periods of '{name}', such as {int(values[0])}, look like a year followed by a quarter, month, "
                f"week or day, so their differences are not distances in time. {REMEDY}"
            )
    return values
