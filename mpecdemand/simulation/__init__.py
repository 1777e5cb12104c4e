"""Monte Carlo experiments: any design, any estimators, and every figure with its simulation error."""

from mpecdemand.simulation.experiment import share_of_zeros
from mpecdemand.simulation.result import MonteCarloResult
from mpecdemand.simulation.runner import monte_carlo
from mpecdemand.simulation.statistics import Figure

__all__ = ["Figure", "MonteCarloResult", "monte_carlo", "share_of_zeros"]
