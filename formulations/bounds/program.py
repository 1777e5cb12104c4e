"""The criterion of equations 26 and 27, as a program in either of two forms."""

import casadi as ca
import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.formulations.bounds.moments import Moments, Point
from mpecdemand.formulations.common.symbols import new_program
from mpecdemand.model.program import Program

SOURCE = "Gandhi, Lu and Shi (2023), equations 26 and 27, with the bounds on mean utility of equation 23."
MEANINGS = {
    "gamma": "the fixed effects",
    "delta": "each row's mean utility at the adjusted shares, (sales + 1 / J) / n",
    "inverse_s": "the mean utilities at which the model gives the adjusted shares",
    "log_S": "the logs of the adjusted shares",
    "xi_bar": "the mean demand shock in each cube of the instruments, at the adjusted shares",
    "m_lower": "the moment of the lower bounds, which should not be positive",
    "m_upper": "the moment of the upper bounds, which should not be negative",
    "lower": "the mean distance, in each cube, from delta to its lower bound",
    "upper": "the mean distance, in each cube, from delta to its upper bound",
    "mu": "the paper's weight on each cube, times the square of the cube's share of the rows",
    "r": "the point between each cube's two moments that is nearest to zero",
    "G_delta": "the mean of delta in each cube, at a rho of zero if there are nests",
    "GS": "the mean of delta's derivative in rho, in each cube",
    "GX": "the mean in each cube of the characteristics X, and of any fixed effects' dummies",
    "coefficients": "the linear coefficients, and then the fixed effects",
    "C": "sums the rows that lie in the same cubes",
    "G": "turns those sums into the mean in each cube",
}


def nested(moments: Moments, start: Point) -> Program:
    """Minimise the squared violations over the parameters alone, inverting the shares at every trial value."""
    program = new_program("Bounds", SOURCE, MEANINGS)
    xi = mean_shocks(program, moments, start)
    m_lower = program.define("m_lower", xi + program.data("lower", moments.lower))
    m_upper = program.define("m_upper", xi + program.data("upper", moments.upper))
    violations = ca.fmin(m_upper, 0) ** 2 + ca.fmax(m_lower, 0) ** 2
    program.minimize(ca.dot(program.data("mu", moments.weights), violations), scale=moments.scale)
    return program


def constrained(moments: Moments, start: Point) -> Program:
    """Minimise the squares of residuals r that lie between the two moments, subject to the share equations."""
    program = new_program("Bounds, constrained", f"{SOURCE} The violations are variables.", MEANINGS)
    xi = mean_shocks(program, moments, start, share_equations=True)
    at_start = np.nan_to_num(moments.violations(moments.shocks(start, moments.inverse(start.theta)[0])))
    r = program.variables("r", len(at_start), start=at_start)
    program.constrain(
        "moments", r - xi, lower=program.data("lower", moments.lower), upper=program.data("upper", moments.upper)
    )
    # IPOPT's barrier has a term for each moment, so scale the objective by their number.
    program.minimize(ca.dot(program.data("mu", moments.weights), r**2), scale=moments.scale / len(at_start))
    return program


FORMS = {"nested": nested, "constrained": constrained}


def mean_shocks(program: Program, moments: Moments, start: Point, *, share_equations: bool = False) -> ca.MX:
    """Add `beta`, `theta`, `gamma` and `delta` to a program, and return the mean of xi in each cube."""
    model = moments.model
    beta = program.parameters("beta", model.beta, start=start.beta)
    theta = program.parameters("theta", model.theta, start=start.theta)
    if model.effects:
        gamma = program.variables("gamma", model.effects.labels, start=start.gamma, scale=moments.gamma_scale)
    if model.demand.is_closed_form:
        xi = _affine_utility(program, moments, theta)
    else:
        of_cells, of_rows = moments.factors
        delta = _delta(program, moments, theta, start, share_equations)
        xi = program.times("G", of_cells, program.times("C", of_rows, delta))
    if model.effects:
        # One product, since each further one would add to the blocks of the Hessian that CasADi works out.
        xi -= program.times("GX", moments.regressors, program.define("coefficients", ca.vertcat(beta, gamma)))
    elif beta.numel():
        xi -= program.times("GX", moments.regressors, beta)
    return program.define("xi_bar", xi)


def point_of(solution: Solution) -> Point:
    """Read the parameters from a solution."""
    return Point(solution["beta"], solution["theta"], solution.arrays.get("gamma", np.empty(0)))


def _affine_utility(program: Program, moments: Moments, theta: ca.MX) -> ca.MX:
    """Without random coefficients, delta is linear in rho, so its means are taken once and the rows are not needed."""
    delta, slopes = moments.inverse(np.zeros(theta.numel()))
    labels = moments.model.data.row_labels
    means = program.data("G_delta", moments.means(delta))
    if not theta.numel():
        program.define("delta", program.data("inverse_s", delta), labels)
        return means
    program.define("delta", program.inverse_shares(moments.model, theta, moments.bounds.shares), labels)
    return means + program.times("GS", moments.means(slopes), theta)


def _delta(program: Program, moments: Moments, theta: ca.MX, start: Point, share_equations: bool) -> ca.MX:
    model, shares, rows = moments.model, moments.bounds.shares, moments.model.data.row_labels
    if not share_equations:
        return program.define("delta", program.apply(moments.inverse.atom, [theta], ["inverse_s"])[0], rows)
    at_start = moments.inverse(start.theta)[0]
    delta = program.variables(
        "delta", rows, start=np.where(np.isfinite(at_start), at_start, model.demand.log_odds(shares))
    )
    log_s, _ = program.log_shares(model, theta, delta)
    program.constrain("shares", log_s, equals=program.data("log_S", np.log(shares.inside)), labels=rows)
    return delta
