"""The programs: the least violation of the moment inequalities, the same under a null, and a resample's."""

import casadi as ca
import numpy as np
from scipy import sparse

from mpecdemand.errors import SolveError
from mpecdemand.formulations.common.symbols import new_program
from mpecdemand.formulations.profiled.criterion import Moments
from mpecdemand.inference.hinge import Hinge, Region
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.runtime.arrays import Array

PAPER = "Gandhi, Lu and Shi (2013)"
MEANINGS = {
    "m_l": "each cube's weighted sum of fitted mean utility less its lower bound, which should not be negative",
    "m_u": "each cube's weighted sum of the upper bound less fitted mean utility, which should not be negative",
    "v_l": "how far m_l falls below zero",
    "v_u": "how far m_u falls below zero",
    "w": "the factor that turns the squared violations into the paper's statistic",
    "G'": "sums the rows in each cube of the instruments, with the cube's weight",
    "G'X": "each cube's weighted sum of the characteristics",
    "G'D": "each cube's weighted sum of the fixed effects' dummies",
    "G'delta": "each cube's weighted sum of the mean utilities at the adjusted shares",
    "G'lower": "each cube's weighted sum of the part of the lower bounds that no parameter moves",
    "G'upper": "the same for the upper bounds",
    "G'L": "each cube's weighted sum of the lower bounds' derivative in rho",
    "G'U": "the same for the upper bounds",
    "inverse_s": "the mean utilities at which the model gives the adjusted shares",
    "slopes": "the derivatives of the own-price elasticity in the parameters, at the start",
    "scales": "the change in each parameter that moves utility by about one",
    "x": "beta, the fixed effects and theta, each over its scale",
    "A": "the derivatives in x of the cubes' weighted sums in this resample",
    "a_l": "each cube's weighted sum of the lower bounds in this resample",
    "a_u": "the same for the upper bounds",
    "normal": "the derivatives in x of the elasticity or the formula that is tested",
}


def declare(model: Model, moments: Moments, with_slacks: bool = True) -> Program:
    """Return T times the minimum of Q over every parameter (5.7)."""
    about = f"{PAPER}, equation 5.7: the least violation of the moment inequalities, over every parameter."
    return criterion(new_program("Profiled bounds", about, MEANINGS), model, moments, with_slacks)


def under_null(model: Model, moments: Moments, with_slacks: bool = True) -> Program:
    """Return the statistic of a test (5.3), for a model that holds the tested parameter at its value."""
    about = (
        f"{PAPER}, equation 5.3: the same with one quantity held at a tested value. An end of its confidence set is "
        "the value at which this minimum reaches the critical value."
    )
    return criterion(new_program("Profiled bounds, a test", about, MEANINGS), model, moments, with_slacks)


def criterion(program: Program, model: Model, moments: Moments, with_slacks: bool) -> Program:
    """Declare the criterion. Slack variables make it smooth, and without them it is far smaller."""
    bounds = moments.inequalities
    if (start := bounds.tangent(model.theta.start)) is None:
        raise SolveError("The shares cannot be inverted at the starting values. Pass another `start`.")
    # In these units a cube's sampling error is about one.
    size = np.sqrt(len(moments.cubes) / moments.noise)

    theta = program.parameters("theta", model.theta)
    beta = program.parameters("beta", model.beta, start=model.fit_beta(start.delta))
    fitted = program.times("G'X", size * moments.sums(model.linear.values), beta)
    if model.effects:
        effects = program.variables("effects", model.effects.labels)
        fitted += program.times("G'D", size * moments.sums(model.effects.dummies), effects)
    lower, upper = (size * moments.sums(side.reshape(len(side), -1)) for side in (bounds.lower, bounds.upper))
    m_l, m_u = fitted - program.data("G'lower", lower[:, 0]), program.data("G'upper", upper[:, 0]) - fitted
    if not model.demand.is_closed_form:
        G = moments.cubes.matrix * moments.row_weights * (size * moments.cube_weights[:, None])
        inverse = program.define("G'delta", program.times("G'", G, program.inverse_shares(model, theta, bounds.shares)))
        m_l, m_u = m_l - inverse, m_u + inverse
    elif len(model.theta):
        m_l, m_u = m_l - program.times("G'L", lower[:, 1:], theta), m_u + program.times("G'U", upper[:, 1:], theta)

    weight = moments.to_statistic / size**2
    # The solver sees a sum over the cubes with slacks, to match its barrier, and otherwise a mean.
    scale = weight if with_slacks else weight * len(moments.cubes)
    program.minimize(program.data("w", weight) * _violations(program, m_l, m_u, with_slacks), scale=scale)
    return program


def of_resample(hinge: Hinge, x: Array, region: Region, noise: float) -> Program:
    """Return one of the convex minimisations behind a critical value, as a program."""
    about = (
        f"{PAPER}, equation 5.14: the test's program in one resample, with the bounds linear in theta. The critical "
        "value is a quantile of these minima. Newton steps solve them, unless accelerate=False."
    )
    program, size = new_program("Profiled bounds, a resample", about, MEANINGS), np.sqrt(len(hinge.lower) / noise)
    lower, upper = np.where(region.free, region.lower, x), np.where(region.free, region.upper, x)
    variables = program.variables("x", len(x), start=x, lower=lower, upper=upper)
    A = size * sparse.csr_array(hinge.columns.T)
    below, above = np.isfinite(hinge.lower), np.isfinite(hinge.upper)
    m_l = program.times("A", A[below], variables) - program.data("a_l", size * hinge.lower[below])
    m_u = program.data("a_u", size * hinge.upper[above]) - program.times("A", A[above], variables)
    if region.normal is not None:
        program.constrain("null", ca.dot(program.data("normal", region.normal), variables), equals=region.normal @ x)
    program.describe({"A2": "the same for the upper bounds"})
    program.minimize(_violations(program, m_l, m_u, True))
    return program


def _violations(program: Program, m_l: ca.MX, m_u: ca.MX, with_slacks: bool) -> ca.MX:
    m_l, m_u = program.define("m_l", m_l), program.define("m_u", m_u)
    if not with_slacks:
        return ca.sumsqr(ca.fmin(m_l, 0)) + ca.sumsqr(ca.fmin(m_u, 0))
    v_l, v_u = program.variables("v_l", m_l.numel()), program.variables("v_u", m_u.numel())
    program.constrain("lower", m_l + v_l, lower=0)
    program.constrain("upper", m_u + v_u, lower=0)
    return ca.sumsqr(v_l) + ca.sumsqr(v_u)
