"""The symbols that mean the same in every estimator's printed program."""

from collections.abc import Mapping

from mpecdemand.model.program import Program

MEANINGS = {
    "theta": "the nonlinear parameters: the spread of tastes, their loadings on demographics, and rho",
    "beta": "the linear coefficients of mean utility",
    "delta": "the mean utility of each row, which is one product in one market",
    "xi": "the demand shock of each row",
    "effects": "the fixed effects",
    "X": "the characteristics that enter mean utility",
    "D": "the dummies of the fixed effects",
    "S": "the observed shares",
    "log_S": "the logs of the observed shares",
    "Z'": "the instruments, transposed and weighted, so that |Z' xi|^2 is the GMM objective",
    "Z'X": "Z' times the characteristics X",
    "g": "the weighted moments of the demand shocks, Z' xi",
}


def new_program(name: str, about: str, meanings: Mapping[str, str] | None = None) -> Program:
    """Return an empty program that explains the common symbols, and these."""
    return Program(name, about).describe({**MEANINGS, **(meanings or {})})
