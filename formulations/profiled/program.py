"""The least violation of the moment inequalities, as a program."""

import casadi as ca
import numpy as np

from mpecdemand.errors import SolveError
from mpecdemand.formulations.profiled.criterion import Moments
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program


def declare(model: Model, moments: Moments) -> Program:
    """Return T times the minimum of Q over every parameter (5.7). G' sums over the cubes, with their weights."""
    program, bounds, cubes = Program("Profiled bounds"), moments.inequalities, len(moments.cubes)
    if (start := bounds.tangent(model.theta.start)) is None:
        raise SolveError("The shares cannot be inverted at the starting values. Pass another `start`.")
    # In these units a cube's sampling error is about one.
    size = np.sqrt(cubes / moments.noise)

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

    v_l, v_u = program.variables("v_l", cubes), program.variables("v_u", cubes)
    program.constrain("lower", program.define("m_l", m_l) + v_l, lower=0)
    program.constrain("upper", program.define("m_u", m_u) + v_u, lower=0)
    weight = moments.to_statistic / size**2
    program.minimize(program.data("w", weight) * (ca.sumsqr(v_l) + ca.sumsqr(v_u)), scale=weight)
    return program
