"""Demand without the market size: identified sets and confidence sets from the shares among buyers."""

from mpecdemand.formulations.market_size.estimator import UnknownMarketSize
from mpecdemand.formulations.market_size.result import MarketSizeResult
from mpecdemand.formulations.market_size.sensitivity import Sensitivity

__all__ = ["MarketSizeResult", "Sensitivity", "UnknownMarketSize"]
