"""The paper's program, and the way to choose among its minimisers."""

import casadi as ca

from mpecdemand.algebra.solution import Solution
from mpecdemand.formulations.common.bands import Bands
from mpecdemand.formulations.common.base import starting_delta
from mpecdemand.formulations.common.gmm import lifted
from mpecdemand.formulations.common.inclusive import log_shares
from mpecdemand.formulations.common.symbols import new_program
from mpecdemand.formulations.common.zeros import laplace_shares
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.runtime.arrays import Array

# The weight on the paper's objective, in units of the variance of xi, against a tie-breaker of order one.
PRIORITY = 1e7
# With fewer rows, a plain solve is quick however it goes.
MANY_ROWS = 2_000
SOURCE = "Lieber and Wiemann (2025), equation 5: GMM with each share held in a confidence band."
MEANINGS = {
    "log_lower": "the log of the lower end of each row's band, which is minus infinity for a row with no sales",
    "log_upper": "the log of the upper end of each row's band",
    "Q": "the objective of Lieber and Wiemann's equation 5",
    "priority": "a weight on Q so large that the other terms only choose among its minimisers",
}


def declare(
    model: Model,
    bands: Bands,
    inclusive_values: bool | None,
    basis: Array | None = None,
    name: str = "EZ-MPEC",
    about: str = SOURCE,
) -> Program:
    """Return equation 5, with the weighted instruments `basis` (by default those of 2SLS)."""
    basis = model.instrument_basis if basis is None else basis
    program, rows = new_program(name, about, MEANINGS), model.data.row_labels
    delta_start = starting_delta(model, laplace_shares(model.data))
    beta_start, ZX = model.fit_beta(delta_start, basis), basis.T @ model.linear.values

    theta = program.parameters("theta", model.theta)
    beta = program.parameters("beta", model.beta, start=beta_start)
    delta = program.variables("delta", rows, start=delta_start)

    log_s, _ = log_shares(program, model, theta, delta, delta_start, inclusive_values)
    lower, upper = program.data("log_lower", bands.logs[0]), program.data("log_upper", bands.logs[1])
    program.constrain("bands", log_s, lower=lower, upper=upper, labels=rows)
    moments = program.times("Z'", basis.T, delta) - program.times("Z'X", ZX, beta)
    program.minimize(ca.sumsqr(lifted(program, moments, basis.T @ delta_start - ZX @ beta_start)))
    return program


def has_inclusive_values(solution: Solution | None) -> bool | None:
    """Return the form of a solved program, for those that follow it to take."""
    return None if solution is None else "inclusive" in solution.arrays


def among_minimisers(program: Program, spread: float) -> Program:
    """Weight a program's objective so heavily that a term added to it only breaks ties. `spread` is that of xi.

    A constraint that the objective be minimal would leave the solver no interior.
    """
    program.minimize(program.data("priority", PRIORITY / spread**2) * program.define("Q", program.objective))
    return program
