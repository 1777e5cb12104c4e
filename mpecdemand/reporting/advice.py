"""The one course that the package recommends for zero sales, and what takes its place where the data rule it out."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.data import Data
from mpecdemand.data.columns import groups
from mpecdemand.errors import InputError
from mpecdemand.runtime.arrays import Array

SETS = "Bounds()", "ProfiledBounds()"
# With about this many rows, ProfiledBounds takes a minute.
MANY_ROWS = 25_000


@dataclass(frozen=True)
class Advice:
    """What to do, and the formulations to compare, as written in Python. There are none if the data need more first."""

    text: str
    formulations: tuple[str, ...] = ()

    @property
    def call(self) -> str:
        """The comparison as a line of Python, or nothing."""
        listed = ", ".join(f"md.{one}" for one in self.formulations)
        return f"print(md.compare(model, [{listed}]))" if listed else ""


def advise(data: Data) -> Advice | None:
    """Return the course for these data, or None if they have no zeros."""
    if not (data.sales.amounts == 0).any():
        return None
    if (sizes := data.sales.sizes) is None:
        return _without_size(data)
    if (np.abs(sizes - np.round(sizes)) > 1e-6).any():
        return Advice(
            "Round the market size to a whole number of consumers, and check again. CountGMM, Bounds and "
            "ProfiledBounds need sales and sizes that are counts."
        )
    try:
        counts = data.counts("CountGMM")
    except InputError:
        return Advice(
            "The sales are not whole numbers, and CountGMM, Bounds and ProfiledBounds need counts. If you have the "
            "number of purchases, give it as `quantity`. Otherwise use EZMPEC with Hoeffding's bands, which hold if no "
            "consumer buys more than one unit. Read its range before its point, since the range can be infinite.",
            ("EZMPEC(bounds='hoeffding')",),
        )
    if counts.max() < 2:
        return Advice(
            "No row sold more than one unit, which is too little for CountGMM. Add up the sales over longer periods or "
            "more stores. Otherwise use Bounds and ProfiledBounds, and expect wide intervals.",
            SETS,
        )
    wait = " On so many rows ProfiledBounds takes minutes or more, so run the other two without it first."
    return Advice(
        "Estimate with CountGMM, beside Bounds and ProfiledBounds. CountGMM is sharp because it assumes that the "
        "demand shock is normal, and the other two show what the data say without that. If its specification test "
        f"rejects, let the shock's variance differ {_example(data, counts)}, and see how far the estimate moves."
        f"{wait if len(data) >= MANY_ROWS else ''}",
        ("CountGMM()", *SETS),
    )


def _example(data: Data, counts: Array) -> str:
    """A product's own variance is identified only if it ever sold more than one unit."""
    if (product := data.names.product) is not None and str(product).isidentifier():
        product_of, _ = groups(data.products, [product])
        if np.bincount(product_of, counts > 1).all():
            return f"by product, with CountGMM(variance='C({product})')"
    return "with a characteristic or between groups of products, through CountGMM's `variance`"


def _without_size(data: Data) -> Advice:
    opening = "Give the number of consumers as `size`, and check again."
    if data.names.quantity is None:
        return Advice(f"{opening} Shares alone do not say how many consumers a zero stands for.")
    return Advice(
        f"{opening} If you must guess it, try several guesses. In the logit, fixed effects for the markets take up a "
        "wrong guess, so CountGMM's coefficients do not depend on it, although diversion and the outside share do. "
        "UnknownMarketSize needs no guess, but it takes no zeros."
    )
