"""The entry point: a model and a formulation go in, and a result comes out."""

from collections.abc import Mapping
from typing import Any

from mpecdemand.errors import InputError, require_count, require_seed_and_jobs
from mpecdemand.formulations.base import Formulation
from mpecdemand.formulations.mpec import MPEC
from mpecdemand.formulations.starts import off_the_saddle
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
    if model.nest_of is not None and model.theta.upper[-1] >= 1 and not formulation._allows_any_rho:
        raise InputError(
            "This formulation needs rho below 1. Give it an upper bound such as 0.99, or use MPEC() or "
            "NestedFixedPoint() for an estimate without one."
        )
    model = model.starting_at(start)
    with interruptible(), single_threaded_blas():
        return formulation.estimate(off_the_saddle(model), Search(solver, starts, seed, jobs))
