"""Several estimators of one model, side by side."""

from mpecdemand.reporting.comparison.comparison import Comparison
from mpecdemand.reporting.comparison.running import compare

__all__ = ["Comparison", "compare"]
