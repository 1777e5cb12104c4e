"""Where CountGMM's program starts."""

import numpy as np

from mpecdemand.data.sales import Shares
from mpecdemand.formulations.common.base import starting_delta
from mpecdemand.formulations.counts.problem import Problem
from mpecdemand.formulations.counts.program import tau
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

# With a smaller spread the sales would hardly move the expected shocks.
LEAST_SPREAD = 0.3


def plain_start(problem: Problem, model: Model) -> dict[str, Array]:
    """Add half a sale to every good, invert the shares at the model's starting theta, and regress."""
    data = model.data
    sizes = data.sizes("CountGMM")
    total = sizes + (data.product_counts + 1) / 2
    outside = (data.shares("CountGMM").outside * sizes + 0.5) / total
    return _regressed(problem, model, Shares((problem.rows.sales + 0.5) / total[data.market_of], outside))


def _regressed(problem: Problem, model: Model, shares: Shares) -> dict[str, Array]:
    delta = starting_delta(model, shares)
    beta = model.fit_beta(delta, problem.basis)
    xi = model.xi(delta, beta)
    control = np.linalg.lstsq(problem.controls, xi)[0]
    gamma, c = np.zeros(len(problem.variance)), np.empty(problem.cell_of.max() + 1)
    gamma[0] = np.log(max(float(np.std(xi - problem.controls @ control)), LEAST_SPREAD))
    c[problem.cell_of] = np.log(shares.inside) - delta / tau(model, model.theta.start)
    return {
        "beta": beta,
        "lambda": control,
        "effects": model.effects.coefficients(delta - model.linear.values @ beta),
        "gamma": gamma,
        "g": problem.basis.T @ xi,
        "c": c,
        "delta": delta,
        "log_s0": np.log(shares.outside),
    }
