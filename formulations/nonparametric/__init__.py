"""Bounds on counterfactual shares that assume no distribution of tastes (Lieber and Wiemann 2025, appendix A.4)."""

from mpecdemand.formulations.nonparametric.bounds import ShareBounds, nonparametric_bounds

__all__ = ["ShareBounds", "nonparametric_bounds"]
