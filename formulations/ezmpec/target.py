"""The argument `select`: another estimate, or values by name, for the selected minimiser to be near."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mpecdemand.algebra.evidence import Evidence
from mpecdemand.demand.parameters import named_values
from mpecdemand.errors import InputError, listing, shown
from mpecdemand.formulations.common.base import Formulation
from mpecdemand.formulations.common.flags import model_notes
from mpecdemand.formulations.common.search import Search
from mpecdemand.model.model import Model
from mpecdemand.results.outcome import Outcome
from mpecdemand.results.result import Result
from mpecdemand.results.sets import SetResult

Select: TypeAlias = Formulation | Mapping[str, float] | pd.Series | None


@dataclass(frozen=True)
class Target:
    """Values for free parameters, what a summary calls them, and what the fit that gave them has to pass on."""

    values: dict[str, float]
    label: str
    solves: tuple[Evidence, ...] = ()
    notes: tuple[str, ...] = ()
    failures: tuple[str, ...] = ()


def checked_select(select: Any) -> Formulation | dict[str, float] | None:
    """Return the argument as it is kept. Its names are checked once there is a model."""
    if select is None:
        return None
    if isinstance(select, Formulation):
        kind = inspect.signature(select.estimate).return_annotation
        if isinstance(kind, type) and issubclass(kind, SetResult):
            raise _no_point(select)
        return select
    if isinstance(select, Outcome):
        raise InputError("`select` takes a result's values, not the result itself. Pass select=result.params.")
    if isinstance(select, type) and issubclass(select, Formulation):
        raise InputError(f"`select` needs the brackets, as in select={select.__name__}().")
    if not isinstance(select, Mapping | pd.Series) or not len(select):
        raise InputError(
            "`select` must be a point formulation such as CountGMM(), or values by name such as {'prices': -3}, not "
            f"{shown(select)}."
        )
    if isinstance(select, pd.Series) and select.index.has_duplicates:
        raise InputError(
            f"`select` has several values for {listing(select.index[select.index.duplicated()])}. Keep one."
        )
    return named_values("select", select, list(select.keys()))


def given_target(model: Model, select: Mapping[str, float] | pd.Series) -> Target:
    """Return the target that these values make. The model's fixed parameters are no part of it."""
    parameters = model.parameters
    values = named_values("select", select, parameters.names)
    fixed = dict(zip(np.array(parameters.names)[~parameters.free], parameters.lower[~parameters.free], strict=True))
    if values.keys() <= fixed.keys():
        raise InputError(
            f"The model fixes {listing(values)}, so `select` has nothing to choose. Name a free parameter."
        )
    notes = []
    if ignored := [name for name in fixed if name in values and values[name] != fixed[name]]:
        notes.append(f"`select` cannot move {listing(ignored)}, which the model fixes at another value.")
    free = {name: value for name, value in values.items() if name not in fixed}
    return Target(free, "the values in `select`", notes=tuple(notes))


def fitted_target(model: Model, select: Formulation, search: Search) -> Target:
    """Fit the other estimator. If it did not converge, the target has a failure and no values."""
    label = f"the estimate of {type(select).__name__}"
    try:
        other = select.estimate(model, search)
    except InputError as error:
        raise InputError(f"{type(select).__name__}, in `select`, cannot be fitted. {error}") from error
    if not isinstance(other, Result):
        raise _no_point(select)
    if other.link != "logit":
        raise InputError(f"The coefficients of {other.method} are not on the logit's scale. Select with link='logit'.")
    # The model's own notes will be in this result anyway.
    notes = tuple(f"From {type(select).__name__}: {note}" for note in other.notes if note not in model_notes(model))
    if not other.converged:
        failure = f"{other.method}, in `select`, did not converge, so the point shown is the default rule's."
        return Target({}, label, other.solves, notes, (failure, *other.failures))
    return Target(given_target(model, other.params).values, label, other.solves, notes)


def _no_point(select: Formulation) -> InputError:
    return InputError(
        f"{type(select).__name__} gives no point for `select` to come near. Pass a point formulation such as "
        "CountGMM(), or values by name."
    )
