"""How one quantity's bounds widen with the radius around the benchmark."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mpecdemand.errors import InputError
from mpecdemand.results.summary import HEADINGS, format_table
from mpecdemand.runtime.arrays import Array, frozen
from mpecdemand.runtime.wrapping import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ["lower", "upper", "range_lower", "range_upper"]


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """A sensitivity curve.

    Each interval includes those at the smaller radii, as the sets that they estimate do.

    Attributes:
        quantity: Its name.
        level: The confidence level.
    """

    quantity: str
    level: float
    _radii: Array
    _ends: Array

    def __repr__(self) -> str:
        percent = f"{100 * self.level:g}%"
        headings = HEADINGS | {"lower": f"{percent} lower", "upper": f"{percent} upper"}
        lines = [f"{self.quantity}, by the radius around the benchmark outside share"]
        lines.append(format_table(self.table.rename(columns=headings)))
        if np.isnan(self._ends).any():
            lines.append("A dash marks a radius at which the model is rejected.")
        return printable("\n".join(lines))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each radius: the confidence interval, and the range over the estimated identified set."""
        return pd.DataFrame(self._ends.copy(), pd.Index(self._radii, name="radius"), COLUMNS)

    def plot(self) -> "Figure":
        """Draw both intervals against the radius."""
        from mpecdemand.formulations.market_size.pictures import curve

        return curve(self.table, self.quantity, self.level)


def read_radii(radii: Any) -> list[float]:
    """Return the distinct radii in increasing order."""
    values = pd.to_numeric(np.ravel(list(radii) if np.iterable(radii) else radii), errors="coerce").astype(float)
    if not len(values) or not np.all((values >= 0) & (values < np.inf)):
        raise InputError(f"`radii` must be numbers of at least 0, such as [0, 0.01, 0.05], not {radii!r}.")
    return np.unique(values).tolist()


def widening(quantity: str, level: float, radii: list[float], rows: list[Any]) -> Sensitivity:
    """Gather one row for each radius. A rejected model has no range."""
    rows = [row.iloc[0] if isinstance(row, pd.DataFrame) and len(row) == 1 else row for row in rows]
    if not all(isinstance(row, pd.Series) and set(COLUMNS) <= set(row.index) for row in rows):
        raise InputError("`quantity` must return one row of a result's table, as in lambda r: r.markups(0, [3]).")
    ends = np.array([row[COLUMNS] for row in rows], float)
    ends[np.isnan(ends[:, 0]), 2:] = np.nan
    outwards = np.array([-1, 1, -1, 1])
    return Sensitivity(quantity, level, frozen(radii), frozen(np.fmax.accumulate(ends * outwards) * outwards))
