"""Chamberlain's (1987) optimal instruments, approximated at xi = 0 as in Berry, Levinsohn and Pakes (1999)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.counterfactuals.rows import row_numbers
from mpecdemand.data.columns import numbers
from mpecdemand.data.terms import Terms
from mpecdemand.errors import InputError, SolveError, listing, suggestion
from mpecdemand.instruments.builders import column_names, least_squares_prediction
from mpecdemand.model.model import Model
from mpecdemand.model.space import ParameterSpace
from mpecdemand.results.result import Result
from mpecdemand.runtime.arrays import Array


def optimal_instruments(result: Result, *, expected: Mapping[str, Any] | None = None) -> Model:
    """Return a result's model with approximately optimal instruments, started at its estimates and ready to `fit`.

    The excluded instruments become the derivatives of xi in the free parameters, where xi is zero and each endogenous
    column takes its expected value. They are the `optimal_*` columns of the new model's `data.products`, which has
    the rows that the result used. The new model is exactly identified.

    Args:
        result: A consistent first estimate.
        expected: By endogenous column, its expected value in each row. By default, its linear prediction from the
            instruments and the fixed effects.
    """
    beta, theta = _estimates(result)
    model = result.model
    table = model.data.products.assign(**_expected_columns(model, expected))
    linear, characteristics = (_at_expected(model, t, table) for t in (model.linear, model.tastes.characteristics))
    delta = result.products.delta.to_numpy()[model.input_rows]
    delta = delta - model.xi(delta, beta) + (linear - model.linear.values) @ beta
    tastes = replace(model.tastes, characteristics=replace(model.tastes.characteristics, values=characteristics))
    slopes = model._replace(tastes=tastes).demand.slopes(theta, delta)
    if not np.isfinite(slopes).all():
        raise SolveError("The shares at xi = 0 cannot be inverted. Check the estimates and the expected values.")

    wanted = model.parameters.free & np.append(model.endogenous, np.ones(len(theta), bool))
    names = column_names([f"optimal_{name}" for name in np.array(model.parameters.names)[wanted]])
    instruments = dict(zip(names, np.hstack([linear, slopes])[:, wanted].T, strict=True))
    data = model.data._replace(products=model.data.products.assign(**instruments))
    arguments: dict[str, Any] = model.arguments | {"instruments": " + ".join(names)}
    return Model(data, **arguments).starting_at_theta(theta)


def _estimates(result: Result) -> list[Array]:
    if not isinstance(result, Result) or result.link != "logit" or result.params.isna().any():
        raise InputError("optimal_instruments needs point estimates of a logit model, such as fit(model, MPEC()).")
    if not result.converged:
        raise InputError("optimal_instruments needs a converged result. Try other starts first.")
    beta, theta = np.split(result.params.to_numpy(), [len(result.model.beta)])
    if (at_zero := ParameterSpace(result.model).zero_sigmas(theta)).any():
        raise InputError(
            f"These are estimated at zero, where their optimal instruments vanish: "
            f"{listing(np.array(result.model.theta.names)[at_zero])}. Remove them from `random`, or hold them `fixed`."
        )
    return [beta, theta]


def _expected_columns(model: Model, given: Mapping[str, Any] | None) -> dict[str, Array]:
    used = set().union(*model.linear.sources, *model.tastes.characteristics.sources)
    endogenous = sorted(model.endogenous_columns & used)
    if not isinstance(given, Mapping | None):
        raise InputError("`expected` must map endogenous columns to their values, such as {'prices': values}.")
    given = given or {}
    for name in given:
        if name not in endogenous:
            raise InputError(f"`expected` names '{name}', which is not endogenous. {suggestion(name, endogenous)}")
    return {
        name: row_numbers(model, f"expected['{name}']", given[name])
        if name in given
        else least_squares_prediction(numbers(model.data.products, name), model.instruments.values, model.effects)
        for name in endogenous
    }


def _at_expected(model: Model, terms: Terms, table: pd.DataFrame) -> Array:
    """Evaluate terms at the expected columns. A term that `endogenous` names as a whole is predicted directly."""
    values = terms.values.copy()
    follows = np.array([bool(sources & model.endogenous_columns) for sources in terms.sources], bool)
    if follows.any():
        try:
            values[:, follows] = terms.evaluate(table)[:, follows]
        except InputError as error:
            raise InputError(f"At the expected values: {error} Or pass your own as `expected`.") from error
    if (named := np.isin(terms.names, np.array(model.linear.names)[model.endogenous]) & ~follows).any():
        values[:, named] = least_squares_prediction(values[:, named], model.instruments.values, model.effects)
    return values
