"""The bound estimator of Gandhi, Lu and Shi (2023)."""

from mpecdemand.formulations.bounds.estimator import Bounds

__all__ = ["Bounds"]
