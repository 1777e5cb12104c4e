"""GMM with micro moments, under the share constraints."""

from mpecdemand.formulations.micro.conformant import ConformantGMM
from mpecdemand.formulations.micro.estimator import MicroGMM
from mpecdemand.formulations.micro.moments import MicroMoment

__all__ = ["ConformantGMM", "MicroGMM", "MicroMoment"]
