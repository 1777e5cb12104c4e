"""The terms that the likelihood programs are put together from."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from mpecdemand.demand.likelihood_atoms import ConsumerLikelihood
from mpecdemand.formulations.common.symbols import new_program
from mpecdemand.formulations.likelihood.observations import Observations
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.runtime.arrays import Array

PAPER = "Grieco, Murry, Pinkse and Sagl (2025)"
MEANINGS = {
    "log_L_macro": "the log-likelihood of the consumers outside the sample, n' log(s / S) in equation 8. The "
    "terms in m sum to zero wherever the share equations hold, and only help the solver",
    "log_L_micro": "the first term of equation 8",
    "gap": "the log of the model's share of each row over its observed share",
    "gap0": "the same for each market's outside good",
    "log_S0": "the logs of the observed outside shares",
    "n": "how many consumers outside the sample chose each row",
    "n0": "how many of them chose each market's outside good",
    "m": "how many would choose each row at the observed shares",
    "m0": "the same for each outside good",
    "chi": "the GMM term: half the weighted sum of squared moments",
    "B": "the 2SLS estimator, which gives beta for any delta",
    "beta_fixed": "what the coefficients that are held fixed add to that estimate",
}


def objective_scale(observed: Observations) -> float:
    """Return the typical size of a score, so that the solver's tolerance is a fraction of a standard error."""
    return float(np.sqrt(observed.sampled + len(observed.model.data)))


def consumer_term(program: Program, observed: Observations, theta: ca.MX, delta: ca.MX) -> ca.MX:
    """Return the log-likelihood of the sampled consumers: the first term of equation 8."""
    if observed.sample is None:
        return ca.MX(0)
    atom = ConsumerLikelihood(observed.sample, theta.numel())
    meaning = "the log-likelihood of the sampled consumers' choices, given their demographics"
    return program.define("log_L_micro", program.apply(atom, [theta, delta], ["micro"], [meaning])[0])


def market_term(program: Program, observed: Observations, theta: ca.MX, delta: ca.MX) -> ca.MX:
    """Return the log-likelihood of the other consumers, n' log s, less its value at the observed shares S.

    In (theta, delta) alone it is badly conditioned, and Newton's method takes tiny steps. So the gaps log(s / S) are
    variables, tied to the shares by constraints. With m = N S, the terms m (exp(gap) - 1) sum to zero wherever that
    constraint holds, and give each gap its curvature.
    """
    counts, total = observed.counts, ca.MX(0)
    assert counts is not None
    gaps = share_gaps(program, observed, theta, delta)
    for name, n, (gap, m) in zip(("n", "n0"), (counts.inside, counts.outside), gaps, strict=True):
        total += ca.dot(program.data(name, n), gap) - ca.dot(m, ca.expm1(gap))
    return program.define("log_L_macro", total)


def share_gaps(program: Program, observed: Observations, theta: ca.MX, delta: ca.MX) -> Iterator[tuple[ca.MX, ca.MX]]:
    """Add the gaps log(s / S) as variables. Yield them with m = N S, for the rows and then for the outside goods."""
    counts, data = observed.counts, observed.model.data
    assert counts is not None
    log_s, log_s0 = program.log_shares(observed.counted, theta, delta)
    for suffix, log_share, N, S, labels in (
        ("", log_s, counts.sizes[data.market_of], counts.shares.inside, data.row_labels),
        ("0", log_s0, counts.sizes, counts.shares.outside, data.markets),
    ):
        scale = 1 / np.sqrt(1 + N * S / objective_scale(observed))
        gap = program.variables(f"gap{suffix}", labels, scale=scale)
        log_S = program.data(f"log_S{suffix}", np.log(S))
        program.constrain(f"shares{suffix}", log_share - gap, equals=log_S, labels=labels)
        yield gap, program.data(f"m{suffix}", N * S)


def define_beta(program: Program, model: Model, delta: ca.MX) -> None:
    """Define `beta` as the 2SLS regression of delta on X, for a program that beta plays no part in."""
    beta, Z = model.beta, model.instrument_basis
    if not len(beta):
        return
    held, ZX = np.where(beta.free, 0, beta.start), Z.T @ model.linear.values
    estimator = np.linalg.pinv(ZX * beta.scale * beta.free) * beta.scale[:, None]
    fitted = program.times("B", estimator @ Z.T, delta)
    program.define(
        "beta", fitted + program.data("beta_fixed", held - estimator @ ZX @ held) if held.any() else fitted, beta.names
    )


def second_stage(model: Model, basis: Array, delta: Array) -> Program:
    """Return the linear GMM program for beta, given the first stage's delta."""
    about = "Second stage: linear GMM for beta at the first stage's delta, by 2SLS and then with efficient weights."
    program = new_program("Second stage", about, {"Z'delta": "Z' times the first stage's mean utilities"})
    beta = program.parameters("beta", model.beta, start=model.fit_beta(delta, basis))
    g = program.data("Z'delta", basis.T @ delta) - program.times("Z'X", basis.T @ model.linear.values, beta)
    program.minimize(ca.sumsqr(program.define("g", g)))
    return program
