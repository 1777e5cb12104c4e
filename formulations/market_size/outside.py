"""What is known of each market's outside share, and the curve of mean utilities that it leaves open.

The curve is followed in w = log((1 - s0) / s0). For the logit delta = log t + w, so its ends are all that matter. With
random coefficients delta - w bends, and has a limit on either side.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from mpecdemand.data import Data
from mpecdemand.data.columns import numbers, rows
from mpecdemand.data.sales import Shares
from mpecdemand.demand.system import DemandSystem
from mpecdemand.errors import InputError, listing
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

# Where a limit exists at an outside share of 0 or 1, it is taken this far away.
EDGE = 1e-9
NODES_PER_UNIT = 1.5

NumberOrColumn = float | str


def outside_limits(
    data: Data, outside: tuple[NumberOrColumn, NumberOrColumn], radius: float | None, benchmark: NumberOrColumn | None
) -> tuple[Array, Array]:
    """Return the least and the greatest outside share of each market."""
    low, high = (_by_market(data, end) for end in outside)
    if radius is not None:
        if benchmark is None and data.sales.shares is None:
            raise InputError("`radius` needs a benchmark. Pass benchmark='column', or Data(..., size=...).")
        centre = data.shares("`radius`").outside if benchmark is None else _by_market(data, benchmark)
        low, high = np.maximum(low, centre - radius), np.minimum(high, centre + radius)
    if (empty := (low > high) | (high < EDGE) | (low > 1 - EDGE)).any():
        first = np.argmax(empty)
        raise InputError(
            f"No outside share strictly between 0 and 1 is allowed in markets {listing(data.markets[empty])} (the "
            f"first: from {low[first]:.6g} to {high[first]:.6g}). Widen `outside` or `radius`."
        )
    return low, high


def _by_market(data: Data, end: NumberOrColumn) -> Array:
    if not isinstance(end, str):
        return np.full(len(data.markets), float(end))
    by_row, values = numbers(data.products, end), np.empty(len(data.markets))
    if (bad := (by_row < 0) | (by_row > 1)).any():
        raise InputError(f"The outside share '{end}' is not between 0 and 1 in {rows(data.products, bad)}. Correct it.")
    values[data.market_of] = by_row
    if (varying := data.market_totals(np.abs(by_row - values[data.market_of]) > 1e-9) > 0).any():
        raise InputError(
            f"The outside share '{end}' varies within markets {listing(data.markets[varying])}. Give every row of a "
            "market the same value."
        )
    return values


def inside_shares(data: Data) -> Array:
    """Return t, each row's share of its market's sales."""
    amounts = data.sales.amounts
    if (zero := amounts == 0).any():
        raise InputError(
            f"UnknownMarketSize inverts shares, and {zero.sum():,} are zero ({rows(data.products, zero)}). Remove "
            "these rows to treat the products as not offered, or give the market size and use CountGMM beside "
            "Bounds and ProfiledBounds."
        )
    return amounts / data.market_totals(amounts)[data.market_of]


@dataclass(frozen=True, eq=False)
class Curve:
    """Each market is inverted at `resolution` nodes from one end to the other, or at a number that suits the widest.

    Nothing is interpolated: where tastes vary widely the curve has steps, which a polynomial would overshoot.
    """

    model: Model
    low: Array
    high: Array
    resolution: int | None = None

    def __post_init__(self) -> None:
        for chunk in self.model.demand.chunks if self.model.data.importance_weights else []:
            if np.any(chunk.missing_weight):
                raise InputError(
                    "Agents' weights that do not sum to one fix part of the outside share, which UnknownMarketSize "
                    "treats as unknown. Scale them to sum to one."
                )

    @cached_property
    def inside(self) -> Array:
        """The inside shares."""
        return inside_shares(self.model.data)

    @cached_property
    def nodes(self) -> Array:
        """(markets, nodes) values of w."""
        span = np.ptp(self._ends, axis=0).max()
        if not span or self.model.demand.is_closed_form:
            return self.spread(2 if span else 1)
        return self.spread(self.resolution or 3 + int(NODES_PER_UNIT * span))

    def spread(self, count: int, markets: slice | int = slice(None)) -> Array:
        """Return this many values of w in each market."""
        first, last = self._ends[:, markets]
        return 2 * np.sinh(np.linspace(first, last, count, axis=-1))

    @cached_property
    def system(self) -> DemandSystem:
        """The demand system with one copy of every market for each node. Rows run (row, node)."""
        model, copies = self.model, self.nodes.shape[1]
        row, market = (np.repeat(np.arange(size), copies) for size in (len(model.data), len(self.low)))
        market_of = (model.data.market_of[:, None] * copies + np.arange(copies)).ravel()
        nests = None if model.nest_of is None else model.nest_of[row]
        return DemandSystem(market_of, model.tastes.subset(row), model.draws.subset(market), nests)

    @cached_property
    def shares(self) -> Shares:
        """The shares (1 - s0) t and s0 of `system`."""
        inside = self.inside[:, None] * expit(self.nodes)[self.model.data.market_of]
        return Shares(inside.ravel(), expit(-self.nodes).ravel())

    @cached_property
    def _ends(self) -> Array:
        """The ends on a scale that shrinks the tails, where the curve is straight."""
        return np.arcsinh(-logit(np.clip([self.high, self.low], EDGE, 1 - EDGE)) / 2)
