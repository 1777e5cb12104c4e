"""EZ-MPEC: the share equations relaxed to finite-sample confidence bands (Lieber and Wiemann)."""

from mpecdemand.formulations.ezmpec.estimator import EZMPEC

__all__ = ["EZMPEC"]
