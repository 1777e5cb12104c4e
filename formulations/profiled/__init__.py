"""Profiled confidence sets from bounds on the mean utilities (Gandhi, Lu and Shi 2013)."""

from mpecdemand.formulations.profiled.estimator import ProfiledBounds

__all__ = ["ProfiledBounds"]
