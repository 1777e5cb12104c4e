"""The program that users write: the general one, with a model's parameters and shares."""

import casadi as ca
from numpy.typing import ArrayLike

from mpecdemand.algebra.program import Program as GeneralProgram
from mpecdemand.data.sales import Shares
from mpecdemand.demand.parameters import Parameters
from mpecdemand.demand.share_atoms import InverseShares, LogShares
from mpecdemand.model.model import Model


class Program(GeneralProgram):
    """An optimisation problem: named blocks of variables and constraints, and an objective.

    Build one in a formulation's `build`, or give one straight to a solver. Every method that adds something returns a
    CasADi column vector, for use in CasADi's arithmetic and functions, and `program[name]` gives it again. The results
    of `log_shares`, `inverse_shares`, `times` and `apply` are bare symbols, so `casadi.jacobian` and
    `casadi.substitute` do not reach their inputs.

    Args:
        name: The title of the printed program, and its name in a result's `solves`.
        about: A sentence or two to print under the title, such as the paper's equation.
    """

    def parameters(self, name: str, parameters: Parameters, *, start: ArrayLike | None = None) -> ca.MX:
        """Add `model.theta` or `model.beta` as variables, with the model's names, bounds and starting values."""
        start = parameters.start if start is None else start
        lower, upper = parameters.lower, parameters.upper
        return self.variables(name, parameters.names, start=start, lower=lower, upper=upper, scale=parameters.scale)

    def log_shares(self, model: Model, theta: ca.MX, delta: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Return the model's log share of each row, and log outside share of each market."""
        atom = LogShares(model.demand, len(model.theta))
        names = [self._unused("log_s"), self._unused("log_s0")]
        meanings = ["the log of the model's share of each row", "the log of the model's outside share in each market"]
        inside, outside = self.apply(atom, [theta, delta], names, meanings)
        return inside, outside

    def inverse_shares(self, model: Model, theta: ca.MX, shares: Shares | None = None) -> ca.MX:
        """Return the delta at which the model gives these shares, by default the observed ones."""
        atom = InverseShares(model.demand, len(model.theta), shares or model.data.shares("Inverting shares"))
        meaning = "the mean utility of each row at which the model gives the shares that are fitted"
        return self.apply(atom, [theta], [self._unused("inverse_s")], [meaning])[0]
