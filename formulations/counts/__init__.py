"""GMM on expected shocks, for sales that are counts."""

from mpecdemand.formulations.counts.estimator import CountGMM

__all__ = ["CountGMM"]
