"""The terms that the likelihood programs are put together from."""

import casadi as ca
import numpy as np

from mpecdemand.demand.likelihood_atoms import ConsumerLikelihood
from mpecdemand.errors import SolveError
from mpecdemand.formulations.likelihood.observations import Observations
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.runtime.arrays import Array

STEPS_EACH = 100


def objective_scale(observed: Observations) -> float:
    """Return the typical size of a score, so that the solver's tolerance is a fraction of a standard error."""
    return float(np.sqrt(observed.sampled + len(observed.model.data)))


def consumer_term(program: Program, observed: Observations, theta: ca.MX, delta: ca.MX) -> ca.MX:
    """Return the log-likelihood of the sampled consumers: the first term of equation 8."""
    if observed.sample is None:
        return ca.MX(0)
    atom = ConsumerLikelihood(observed.sample, theta.numel())
    meaning = "the log-likelihood of the sampled consumers' choices, given their demographics"
    return program.apply(atom, [theta, delta], ["micro"], [meaning])[0]


def market_term(program: Program, observed: Observations, theta: ca.MX, delta: ca.MX) -> ca.MX:
    """Return the log-likelihood of the other consumers, n' log s, less its value at the observed shares S.

    In (theta, delta) alone it is a narrow, curved ridge, along which Newton's method crawls. So the gaps log(s / S)
    are variables, and the ridge is a constraint. With m = N S, the terms m (exp(gap) - 1) sum to zero wherever that
    constraint holds, and give each gap its curvature.
    """
    counts, data, total = observed.counts, observed.model.data, ca.MX(0)
    assert counts is not None
    log_s, log_s0 = program.log_shares(observed.counted, theta, delta)
    for suffix, log_share, n, N, S, labels in (
        ("", log_s, counts.inside, counts.sizes[data.market_of], counts.shares.inside, data.row_labels),
        ("0", log_s0, counts.outside, counts.sizes, counts.shares.outside, data.markets),
    ):
        scale = 1 / np.sqrt(1 + N * S / objective_scale(observed))
        gap = program.variables(f"gap{suffix}", labels, scale=scale)
        log_S = program.data(f"log_S{suffix}", np.log(S))
        program.constrain(f"shares{suffix}", log_share - gap, equals=log_S, labels=labels)
        total += ca.dot(program.data(f"n{suffix}", n), gap) - ca.dot(program.data(f"m{suffix}", N * S), ca.expm1(gap))
    return total


def define_beta(program: Program, model: Model, delta: ca.MX) -> None:
    """Define `beta` as the 2SLS regression of delta on X, for a program that beta plays no part in."""
    beta, Z = model.beta, model.instrument_basis
    if not len(beta):
        return
    held, ZX = np.where(beta.free, 0, beta.start), Z.T @ model.linear.values
    estimator = np.linalg.pinv(ZX * beta.scale * beta.free) * beta.scale[:, None]
    fitted = program.times("B", estimator @ Z.T, delta)
    program.define("beta", fitted + (held - estimator @ ZX @ held) if held.any() else fitted, beta.names)


def regress(model: Model, basis: Array, delta: Array) -> Array:
    """Return the beta that minimises the moments' objective within its bounds, given delta."""
    beta = model.beta
    if not (beta.restricted & beta.free).any() or not np.isfinite(delta).all():
        return model.fit_beta(np.nan_to_num(delta, posinf=0, neginf=0), basis)
    from scipy.optimize import lsq_linear

    fitted, ZX, scale = np.where(beta.free, 0, beta.start), basis.T @ model.linear.values, beta.scale[beta.free]
    limits = beta.lower[beta.free] / scale, beta.upper[beta.free] / scale
    # SciPy allows one step for each coefficient, which is too few when several reach and leave their bounds.
    found = lsq_linear(
        ZX[:, beta.free] * scale, basis.T @ delta - ZX @ fitted, limits, "bvls", max_iter=STEPS_EACH * len(scale)
    )
    if not found.success:
        raise SolveError(
            "The linear coefficients that fit best within their `bounds` were not found. Remove some of those bounds, "
            "or hold a coefficient `fixed`."
        )
    fitted[beta.free] = scale * found.x
    return fitted
