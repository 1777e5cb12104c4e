"""Likelihoods of consumers' choices and of market shares, after Grieco, Murry, Pinkse and Sagl (2025)."""

from mpecdemand.formulations.likelihood.cleer import CLEER
from mpecdemand.formulations.likelihood.relatives import MDLE, MixedLogit, ShareConstrained
from mpecdemand.formulations.likelihood.score import ScoreGMM

__all__ = ["CLEER", "MDLE", "MixedLogit", "ScoreGMM", "ShareConstrained"]
