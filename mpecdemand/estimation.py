"""The entry point: a model and a formulation go in, and a result comes out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpecdemand.errors import InputError, require_count, require_seed_and_jobs
from mpecdemand.formulations.base import Formulation, zero_sigmas
from mpecdemand.formulations.mpec import MPEC
from mpecdemand.interrupts import interruptible
from mpecdemand.model.model import Model
from mpecdemand.search import Search
from mpecdemand.solvers.base import Solver
from mpecdemand.solvers.ipopt import Ipopt
from mpecdemand.threads import single_threaded_blas


def fit(
    model: Model,
    formulation: Formulation | None = None,
    *,
    solver: Solver | None = None,
    start: Mapping[str, float] | None = None,
    starts: int = 1,
    seed: int = 0,
    jobs: int = -1,
) -> Any:
    """Estimate a model, and return the formulation's result.

    Args:
        model: What to estimate.
        formulation: The estimator, by default `MPEC()`.
        solver: By default `Ipopt()`.
        start: Starting values of nonlinear parameters, by name. Beta starts at its best value given them.
        starts: How many starts to try: `start`, then random ones around it. The best is returned.
        seed: Seeds everything random in the fit.
        jobs: Processes for independent solves, or -1 for every core. Results do not depend on it.
    """
    formulation, solver = MPEC() if formulation is None else formulation, Ipopt() if solver is None else solver
    expected = (model, Model, "Model(data, ...)"), (formulation, Formulation, "MPEC()"), (solver, Solver, "Ipopt()")
    for value, kind, example in expected:
        if not isinstance(value, kind):
            raise InputError(f"fit needs a {kind.__name__.lower()} such as {example}, not {value!r}.")
    require_count("starts", starts)
    require_seed_and_jobs(seed, jobs)
    if not len(model.parameters):
        raise InputError("The model has no parameters. Add terms to `linear` or `random`.")
    with interruptible(), single_threaded_blas():
        return formulation.estimate(_off_the_saddle(model.starting_at(start)), Search(solver, starts, seed, jobs))


def _off_the_saddle(model: Model) -> Model:
    """The gradient vanishes at a sigma of zero, whether or not that is a minimum, so start a little way from it."""
    theta = model.theta
    stuck = np.flatnonzero(zero_sigmas(model, theta.start)[: len(model.tastes)] & model.tastes.is_own_sigma)
    return model.starting_at({theta.names[p]: 0.1 * theta.scale[p] * (1 if theta.upper[p] > 0 else -1) for p in stuck})
