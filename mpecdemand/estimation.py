"""The entry point: a model and a formulation go in, and a result comes out."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeVar, overload

from mpecdemand.errors import InputError
from mpecdemand.formulations.common.base import Formulation, new_search, run
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.mpec import fastest_form
from mpecdemand.model.model import Model
from mpecdemand.results.result import Result
from mpecdemand.solvers.base import Solver

Answer = TypeVar("Answer")
Answer_co = TypeVar("Answer_co", covariant=True)


class Estimator(Protocol[Answer_co]):
    """A formulation as a type checker sees it, so that `fit` returns what its `estimate` does."""

    def estimate(self, model: Model, search: Search) -> Answer_co:
        """Return the result."""
        ...


@overload
def fit(
    model: Model,
    formulation: None = None,
    *,
    solver: Solver | None = None,
    start: Mapping[str, float] | None = None,
    starts: int = 1,
    seed: int = 0,
    jobs: int = -1,
    accelerate: bool = True,
) -> Result: ...


@overload
def fit(
    model: Model,
    formulation: Estimator[Answer],
    *,
    solver: Solver | None = None,
    start: Mapping[str, float] | None = None,
    starts: int = 1,
    seed: int = 0,
    jobs: int = -1,
    accelerate: bool = True,
) -> Answer: ...


def fit(
    model: Model,
    formulation: Estimator[Any] | None = None,
    *,
    solver: Solver | None = None,
    start: Mapping[str, float] | None = None,
    starts: int = 1,
    seed: int = 0,
    jobs: int = -1,
    accelerate: bool = True,
) -> Any:
    """Estimate a model.

    Args:
        model: What to estimate.
        formulation: The estimator. By default BLP's, as `MPEC()` or, where markets have so many products that it is
            faster, as `NestedFixedPoint()`. The result's `method` says which.
        solver: What solves the estimator's programs, by default `Ipopt()`.
        start: Starting values of nonlinear parameters, by name. Beta starts at its best value given them.
        starts: How many starts to try: `start`, then random ones around it. The best is returned.
        seed: Seeds everything random in the fit.
        jobs: Processes for independent solves, or -1 for every core. Results do not depend on it.
        accelerate: Let specialised methods supply the solver's starts, and run repeated solves such as a bootstrap.
            False leaves all of that to the solver, which is slower and meant for studying solvers.

    Returns:
        A `Result` for a point estimator, or a `SetResult` for a set. Check its `converged`, and read its `notes`.
    """
    if not isinstance(model, Model):
        raise InputError(f"fit needs a model such as Model(data, ...), not {model!r}.")
    formulation = fastest_form(model) if formulation is None else formulation
    if not isinstance(formulation, Formulation):
        raise InputError(f"fit needs a formulation such as MPEC(), not {formulation!r}.")
    search = new_search(solver, starts, seed, jobs, accelerate)
    if not len(model.parameters):
        raise InputError("The model has no parameters. Add terms to `linear` or `random`.")
    if (model.theta.upper[model.tastes.rho_slice] >= 1).any() and not formulation._allows_any_rho:
        raise InputError(
            "This formulation needs rho below 1. Give it an upper bound such as 0.99, or use MPEC() or "
            "NestedFixedPoint() for an estimate without one."
        )
    return run(formulation, model.starting_at(start), search)
