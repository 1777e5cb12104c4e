"""Fit each formulation with each solver, and keep going when one fails."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, Field, fields, is_dataclass
from typing import Any

import numpy as np

from mpecdemand.errors import InputError, require_count, require_flag, require_seed_and_jobs
from mpecdemand.estimation import fit
from mpecdemand.formulations.common.base import Formulation
from mpecdemand.model.model import Model
from mpecdemand.reporting.comparison.columns import Column
from mpecdemand.reporting.comparison.comparison import Comparison
from mpecdemand.results.outcome import Outcome
from mpecdemand.solvers.base import Solver

LONGEST_LABEL = 40


def compare(
    model: Model,
    formulations: Iterable[Formulation | Outcome] | Mapping[str, Formulation | Outcome],
    *,
    solvers: Solver | Iterable[Solver] | Mapping[str, Solver] | None = None,
    start: Mapping[str, float] | None = None,
    starts: int = 1,
    seed: int = 0,
    jobs: int = -1,
    accelerate: bool = True,
) -> Comparison:
    """Estimate a model in several ways, and return one table. A failure shows in its own column.

    The fits run one after another, so that their times can be compared.

    Args:
        model: What to estimate.
        formulations: A list, or a mapping from the columns' labels. A result among them is shown as it is.
        solvers: A solver, a list or a mapping from labels. Each formulation goes through each of them.
        start: As in `fit`.
        starts: As in `fit`.
        seed: As in `fit`.
        jobs: As in `fit`.
        accelerate: As in `fit`.

    Returns:
        The table, which prints as text. Its `results` and `errors` hold each column's outcome.
    """
    if not isinstance(model, Model):
        raise InputError(f"compare needs a model such as Model(data, ...) first, not a {type(model).__name__}.")
    entries = _labelled("formulations", formulations, (Formulation, Outcome), "[MPEC(), EZMPEC()]")
    named = [("", None)] if solvers is None else _labelled("solvers", solvers, (Solver,), "[Ipopt(), Pyomo()]")
    # A mistake that every column would repeat is raised once.
    model.starting_at(start)
    require_count("starts", starts)
    require_seed_and_jobs(seed, jobs)
    require_flag("accelerate", accelerate)
    tasks: list[tuple[str, Any, Solver | None]] = []
    for label, entry in entries:
        if isinstance(entry, Outcome):
            tasks.append((label, entry, None))
        else:
            tasks += [(f"{label} / {name}" if len(named) > 1 else label, entry, solver) for name, solver in named]
    settings = {"start": start, "starts": starts, "seed": seed, "jobs": jobs, "accelerate": accelerate}
    labels = _distinct([label for label, _, _ in tasks])
    return Comparison(
        tuple(
            Column(label, entry) if isinstance(entry, Outcome) else _run(label, model, entry, solver, settings)
            for label, (_, entry, solver) in zip(labels, tasks, strict=True)
        )
    )


def _run(label: str, model: Model, formulation: Formulation, solver: Solver | None, settings: dict[str, Any]) -> Column:
    began = time.perf_counter()
    try:
        result = fit(model, formulation, solver=solver, **settings)
        column = Column(label, result, seconds=time.perf_counter() - began)
        _ = column.estimates, column.facts  # Computed now, so that an error in them also stays in this column.
    except Exception as error:  # A user's own formulation can raise anything.
        return Column(label, None, error, time.perf_counter() - began)
    return column


def _labelled(argument: str, given: Any, kinds: tuple[type, ...], example: str) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping):
        pairs = [(str(label), item) for label, item in given.items()]
    else:
        items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        pairs = [("", item) for item in items]
    for _, item in pairs:
        if not isinstance(item, kinds):
            raise InputError(f"`{argument}` must be a list such as {example}, and cannot hold {item!r}.")
    if not pairs:
        raise InputError(f"`{argument}` is empty. Give a list such as {example}.")
    return [(label or _short_name(item), item) for label, item in pairs]


def _short_name(item: Any) -> str:
    """The class, with the arguments that differ from their defaults if they fit in a heading."""
    if isinstance(item, Outcome):
        return item.method.partition("(")[0]
    name = type(item).__name__
    changed = [
        f"{f.name}={getattr(item, f.name)!r}" for f in _fields(item) if not _is_default(f, getattr(item, f.name))
    ]
    label = f"{name}({', '.join(changed)})"
    return label if changed and len(label) <= LONGEST_LABEL else name


def _fields(item: Any) -> list[Field[Any]]:
    return [field for field in fields(item) if field.repr] if is_dataclass(item) else []


def _is_default(field: Field[Any], value: Any) -> bool:
    default = field.default if field.default_factory is MISSING else field.default_factory()
    return type(value) is type(default) and np.array_equal(np.array(value, object), np.array(default, object))


def _distinct(labels: list[str]) -> list[str]:
    """Number repeated labels by their column."""
    while max((counts := Counter(labels)).values()) > 1:
        labels = [f"{label} ({place})" if counts[label] > 1 else label for place, label in enumerate(labels, start=1)]
    return labels
