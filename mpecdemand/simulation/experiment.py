"""One replication: draw a sample, run every estimator on it, and keep the numbers as plain data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from mpecdemand.designs.base import Design, Sample
from mpecdemand.errors import InputError, SolveError
from mpecdemand.estimation import fit
from mpecdemand.formulations.common.base import Formulation
from mpecdemand.results.outcome import Outcome
from mpecdemand.runtime.threads import single_threaded_blas
from mpecdemand.solvers.base import Solver

Estimator: TypeAlias = Formulation | Callable[[Sample, Callable[..., Any]], Outcome]
Measure: TypeAlias = Callable[[Sample, Any], float]
SampleMeasure: TypeAlias = Callable[[Sample], float]
Record: TypeAlias = dict[str, Any]

COLUMNS = ("estimate", "std_error", "lower", "upper", "range_lower", "range_upper")


def share_of_zeros(sample: Sample) -> float:
    """Return the fraction of a sample's rows that sold nothing."""
    return float(np.mean(sample.model.data.sales.amounts == 0))


@dataclass(frozen=True)
class Experiment:
    """The settings that decide a replication's results. The numbers of replications and of workers do not."""

    design: Design
    estimators: Mapping[str, Estimator]
    measures: Mapping[str, Measure]
    sample_measures: Mapping[str, SampleMeasure]
    solver: Solver | None
    seed: int

    def sample(self, replication: int) -> Sample:
        """Draw a replication's data."""
        sample = self.design.simulate(np.random.SeedSequence(self.seed, spawn_key=(replication, 0)))
        if not isinstance(sample, Sample):
            raise InputError(f"A design's `simulate` must return a Sample, not a {type(sample).__name__}.")
        if clash := set(sample.model.parameters.names).union(sample.truth.index).intersection(self.measures):
            raise InputError(f"The measure '{min(clash)}' has the name of a parameter. Choose another name.")
        return sample

    def run(self, replication: int) -> Record:
        """Return a replication's record, which can be written as JSON."""
        seed = int(np.random.SeedSequence(self.seed, spawn_key=(replication, 1)).generate_state(1)[0])
        seeded_fit = partial(fit, solver=self.solver, seed=seed, jobs=1)
        # The order of a threaded sum would otherwise depend on where the replication runs.
        with single_threaded_blas():
            sample = self.sample(replication)
            return {
                "replication": replication,
                "signature": signature(sample),
                "truth": {name: float(value) for name, value in sample.truth.items()},
                "measures": {name: float(measure(sample)) for name, measure in self.sample_measures.items()},
                "fits": {label: self._estimate(label, sample, seeded_fit) for label in self.estimators},
            }

    def _estimate(self, label: str, sample: Sample, seeded_fit: Callable[..., Any]) -> Record:
        """Record an estimator's numbers, or why it refused the data or failed. Any other exception is raised."""
        estimator = self.estimators[label]
        try:
            if isinstance(estimator, Formulation):
                result = seeded_fit(sample.model, estimator)
            else:
                result = estimator(sample, seeded_fit)
        except (InputError, SolveError, np.linalg.LinAlgError) as error:
            return {"failure": f"{type(error).__name__}: {error}"}
        if not isinstance(result, Outcome):
            raise InputError(f"The estimator '{label}' must return the result of a fit, not a {type(result).__name__}.")
        if not result.converged:
            reasons = [f"{solve.program}: {solve.reason}." for solve in result.solves if not solve.converged]
            return {"failure": " ".join(["Not converged.", *dict.fromkeys(reasons), *result.failures])}
        table = result.tidy().filter(COLUMNS).astype(float)
        measures = {name: {"estimate": float(measure(sample, result))} for name, measure in self.measures.items()}
        return {"quantities": table.to_dict("index") | measures}


def signature(sample: Sample) -> list[float]:
    """Return a few numbers that change with a sample's data, and differ between machines by rounding at most."""
    model = sample.model
    parts = model.data.sales.amounts, model.linear.values, model.instruments.values, model.draws.values, sample.truth
    return [len(model.parameters), *(float(np.nansum(np.abs(np.asarray(part, float)))) for part in parts)]
