"""Bounds, on average, on the mean utility of a product that may have sold nothing (equation 23).

    delta_upper = delta(adjusted shares, theta) + log((sales + iota_upper) / n) - log(adjusted share),

and likewise delta_lower. Only the first term depends on the parameters, so the gap between the two is data.
"""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from mpecdemand.data import Data
from mpecdemand.data.sales import Shares
from mpecdemand.errors import InputError, listing, require_count, require_probability
from mpecdemand.runtime.arrays import Array

IOTA_LOWER = 2.0**-52
IOTA_UPPER = 2.0


@dataclass(frozen=True)
class DeltaBounds:
    """Each row's delta is bounded, on average, by the inverse of `shares` plus `lower`, and by it plus `upper`."""

    shares: Shares
    lower: Array
    upper: Array


def delta_bounds(
    data: Data, method: str, iota_lower: float = IOTA_LOWER, iota_upper: float = IOTA_UPPER
) -> DeltaBounds:
    """Return the adjusted shares s + 1 / (n J), and the two offsets. `method` is named in refusals."""
    check_shifts(iota_lower, iota_upper)
    sales = data.counts(
        method, "Its bounds are those of a binomial count: give units sold as `quantity`, or shares to more digits."
    )
    sizes = data.sizes(method)
    unsold = np.round(sizes) - data.market_totals(sales)
    if (full := unsold <= 1).any():
        raise InputError(
            f"{method} moves one consumer from the outside good to the products, and that leaves no outside share in "
            f"markets {listing(data.markets[full])}, where at most one consumer bought nothing. Give a `size` that "
            "counts everyone who could buy, or remove these markets."
        )
    adjusted = sales + 1 / data.product_counts[data.market_of]
    shares = Shares(adjusted / sizes[data.market_of], (unsold - 1) / sizes)
    return DeltaBounds(shares, np.log((sales + iota_lower) / adjusted), np.log((sales + iota_upper) / adjusted))


def check_shifts(iota_lower: float, iota_upper: float) -> None:
    """Refuse shifts that cannot bound anything."""
    numbers = all(isinstance(value, Real) and not isinstance(value, bool) for value in (iota_lower, iota_upper))
    if not (numbers and 0 < iota_lower < iota_upper < np.inf):
        raise InputError(
            f"The shifts must be numbers with 0 < iota_lower < iota_upper, not {iota_lower!r} and {iota_upper!r}. "
            "Leave them out, or take them from Bounds.exact_shifts."
        )


def exact_shift(size: int, expected_sales: float) -> float:
    """Return the shift at which E log(sales + shift) = log(expected sales), for binomial sales (equation 10)."""
    from scipy.optimize import brentq
    from scipy.stats import binom

    reach = 12 * np.sqrt(expected_sales) + 40
    sales = np.arange(max(0, int(expected_sales - reach)), min(size, int(expected_sales + reach)) + 1)
    chances = binom.pmf(sales, size, expected_sales / size)
    log_shift = brentq(lambda t: chances @ np.log((sales + np.exp(t)) / expected_sales), -700, 1, xtol=1e-13)
    return float(np.exp(log_shift))


def exact_shifts(least_sales: float, sizes: tuple[int, int], largest_share: float) -> tuple[float, float]:
    """Return the least and the largest `exact_shift` over the expected sales that are allowed (equation 11)."""
    from scipy.optimize import minimize_scalar

    require_probability("largest_share", largest_share)
    if np.shape(sizes) != (2,):
        raise InputError(f"`sizes` must be the smallest and the largest market size, as (100, 40_000), not {sizes!r}.")
    for size in sizes:
        require_count("Each of `sizes`", size)
    if not (isinstance(least_sales, Real) and 1e-200 < least_sales < largest_share * min(sizes)):
        raise InputError(
            f"`least_sales` must be a positive number of units, below the largest share of the smallest market "
            f"({largest_share * min(sizes):g}), not {least_sales!r}."
        )
    # The shift rises with the size, and in expected sales it rises to one peak and then falls.
    large = max(sizes)
    ends = [(size, sales) for size in sizes for sales in (least_sales, largest_share * size)]
    lowest = min(exact_shift(size, sales) for size, sales in ends)
    reach = np.log([least_sales, largest_share * large])
    peak = minimize_scalar(lambda t: -exact_shift(large, np.exp(t)), bounds=reach, options={"xatol": 1e-8})
    return lowest, float(-peak.fun)
