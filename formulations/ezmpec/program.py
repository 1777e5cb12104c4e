"""The paper's program, and the way to choose among its minimisers."""

import casadi as ca

from mpecdemand.formulations.common.bands import Bands
from mpecdemand.formulations.common.base import starting_delta
from mpecdemand.formulations.common.zeros import laplace_shares
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.runtime.arrays import Array

# The weight on the paper's objective, in units of the variance of xi, against a tie-breaker of order one.
PRIORITY = 1e7


def declare(model: Model, bands: Bands, basis: Array | None = None, name: str = "EZ-MPEC") -> Program:
    """Return equation 5, with the weighted instruments `basis` (by default those of 2SLS)."""
    basis = model.instrument_basis if basis is None else basis
    program, rows = Program(name), model.data.row_labels
    delta_start = starting_delta(model, laplace_shares(model.data))
    beta_start, ZX = model.fit_beta(delta_start, basis), basis.T @ model.linear.values

    theta = program.parameters("theta", model.theta)
    beta = program.parameters("beta", model.beta, start=beta_start)
    delta = program.variables("delta", rows, start=delta_start)
    g = program.variables("g", basis.shape[1], start=basis.T @ delta_start - ZX @ beta_start)

    log_s, _ = program.log_shares(model, theta, delta)
    lower, upper = program.data("log_lower", bands.logs[0]), program.data("log_upper", bands.logs[1])
    program.constrain("bands", log_s, lower=lower, upper=upper, labels=rows)
    program.constrain("moments", g - program.times("Z'", basis.T, delta) + program.times("Z'X", ZX, beta), equals=0)
    program.minimize(ca.sumsqr(g))
    return program


def break_ties(program: Program, by: ca.MX, spread: float) -> Program:
    """Make a program minimise `by` among its minimisers. `spread` is the standard deviation of xi.

    A constraint that the objective be minimal would leave no interior, so the objective gets a great weight instead.
    """
    program.minimize(PRIORITY / spread**2 * program.objective + by)
    return program
