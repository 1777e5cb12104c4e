"""Several estimators of one model, side by side."""

from mpecdemand.comparison.comparison import Comparison
from mpecdemand.comparison.running import compare

__all__ = ["Comparison", "compare"]
