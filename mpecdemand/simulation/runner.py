"""Run the replications of an experiment that are not yet done."""

from collections import Counter
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

from mpecdemand.designs.base import Design
from mpecdemand.errors import InputError, require_count, require_seed_and_jobs, require_type
from mpecdemand.formulations.common.base import Formulation
from mpecdemand.runtime.parallel import run_unordered
from mpecdemand.simulation.checkpoint import Checkpoint
from mpecdemand.simulation.description import describe
from mpecdemand.simulation.experiment import Estimator, Experiment, Measure, SampleMeasure
from mpecdemand.simulation.result import SAMPLE, MonteCarloResult
from mpecdemand.solvers.base import Solver


def monte_carlo(
    design: Design,
    estimators: Formulation | Iterable[Formulation] | Mapping[str, Estimator],
    *,
    replications: int = 100,
    seed: int = 0,
    measures: Mapping[str, Measure] | None = None,
    sample_measures: Mapping[str, SampleMeasure] | None = None,
    solver: Solver | None = None,
    jobs: int = -1,
    checkpoint: str | PathLike[str] | None = None,
    title: str = "Replications",
) -> MonteCarloResult:
    """Run estimators on the same simulated samples, and compare them with the truth.

    Args:
        design: The data-generating process.
        estimators: Formulations, or a mapping from labels to formulations or to functions `(sample, fit) -> result`.
            That `fit` carries the solver and the replication's seed.
        replications: The number of samples.
        seed: With a replication's number, this decides all that is random in it.
        measures: By name, functions `(sample, result) -> number` to record for each estimator.
        sample_measures: By name, functions `(sample) -> number`, such as `share_of_zeros`.
        solver: By default `Ipopt()`.
        jobs: Processes, or -1 for every core. Results do not depend on it.
        checkpoint: A file that keeps each finished replication. The same call resumes from it, or extends it.
        title: The progress bar's label.

    Returns:
        The run. Print it, or use its `summary()`, `figure(...)`, `records` and `failures`.
    """
    if not isinstance(design, Design):
        raise InputError(f"monte_carlo needs an instance of a Design, with a method `simulate`, not {design!r}.")
    if not isinstance(solver, Solver | None):
        raise InputError(f"`solver` must be a solver such as Ipopt(), not {solver!r}.")
    require_count("replications", replications)
    require_seed_and_jobs(seed, jobs)
    require_type("checkpoint", checkpoint, str | PathLike | None, "a file's path")
    functions = _functions("measures", measures), _functions("sample_measures", sample_measures)
    experiment = Experiment(design, _labelled(estimators), *functions, solver, int(seed))
    if not (experiment.estimators or experiment.sample_measures):
        raise InputError("There is nothing to simulate. Give `estimators`, such as [MPEC()].")

    file = None if checkpoint is None else Checkpoint(checkpoint, experiment)
    records = {} if file is None else file.resume()
    missing = [number for number in range(replications) if number not in records]
    for position, record in run_unordered(experiment.run, missing, jobs, title):
        records[missing[position]] = record
        if file is not None:
            file.add(record)
    return MonteCarloResult(describe(design), int(seed), tuple(records[number] for number in range(replications)))


def _labelled(estimators: Any) -> dict[str, Estimator]:
    if isinstance(estimators, Mapping):
        for label, estimator in estimators.items():
            if not isinstance(label, str) or label in ("", SAMPLE):
                raise InputError(f"{label!r} cannot label an estimator. Use other text.")
            if isinstance(estimator, type) or not (isinstance(estimator, Formulation) or callable(estimator)):
                raise InputError(
                    f"The estimator '{label}' must be a formulation such as MPEC(), or a function of (sample, fit), "
                    f"not {estimator!r}."
                )
        return dict(estimators)
    formulations = list(estimators) if isinstance(estimators, Iterable) else [estimators]
    for formulation in formulations:
        if not isinstance(formulation, Formulation):
            raise InputError(
                f"`estimators` must list formulations such as MPEC(), not {formulation!r}. To use a function, give a "
                "mapping from labels."
            )
    kinds = Counter(type(formulation).__name__ for formulation in formulations)
    labelled = {describe(f) if kinds[type(f).__name__] > 1 else type(f).__name__: f for f in formulations}
    if len(labelled) < len(formulations):
        raise InputError("`estimators` lists the same formulation twice. Remove one.")
    return labelled


def _functions(argument: str, given: Any) -> dict[str, Any]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(k, str) and k and callable(v) for k, v in given.items()):
        raise InputError(f"`{argument}` must map names to functions, not {given!r}.")
    return dict(given)
