"""The result of EZ-MPEC."""

from dataclasses import dataclass

from mpecdemand.results.result import Result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EZResult(Result):
    """One minimiser of EZ-MPEC, and the range of all of them. It has no standard errors.

    Attributes:
        bounds: The kind of band, "binomial" or "hoeffding".
        alpha: The chance that some choice probability lies outside its band.
    """

    bounds: str
    alpha: float
