"""Intervals for anything that follows from a result, by computing it again at draws of the parameters."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mpecdemand.demand.parameters import Parameters
from mpecdemand.errors import (
    InputError,
    SolveError,
    collected_warnings,
    listing,
    require_count,
    require_probability,
    require_seed_and_jobs,
    warn,
)
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.parallel import run_all
from mpecdemand.runtime.threads import single_threaded_blas

if TYPE_CHECKING:
    from mpecdemand.results.result import Result

USUAL_DRAWS = 200
MOST_VALUES = 200_000_000
MOST_REDRAWS = 200


def bootstrap(
    result: "Result", statistic: Callable[["Result"], Any], draws: int | None, level: float, seed: int, jobs: int
) -> pd.DataFrame:
    """Return the table of `Result.bootstrap`."""
    if not callable(statistic):
        raise InputError("`statistic` must be a function of a result, such as lambda r: r.markups().mean().")
    require_probability("level", level)
    require_seed_and_jobs(seed, jobs)
    parameters = _parameter_draws(result, draws, seed)
    estimate = _flattened(statistic(result))
    if len(parameters) * len(estimate) > MOST_VALUES:
        raise InputError(
            f"{len(parameters):,} draws of {len(estimate):,} numbers are above the limit of {MOST_VALUES:,}. Use fewer "
            "draws, or a statistic that summarises the rows."
        )
    values, errors, caveats = np.full((len(parameters), len(estimate)), np.nan), [], []
    answers = run_all(partial(_replicate, result, statistic), parameters, jobs, "Bootstrap")
    for draw, (answer, messages) in enumerate(answers):
        caveats.append(messages)
        if isinstance(answer, str):
            errors.append(answer)
        elif not answer.index.equals(estimate.index):
            raise InputError("`statistic` must return the same labels, in the same order, at every draw.")
        else:
            values[draw] = answer
    if failed := int(np.isnan(values[:, estimate.notna()]).any(axis=1).sum()):
        message = f"{failed:,} of {len(values):,} draws failed" + (f", the first with: {errors[0]}" if errors else ".")
        if len(errors) > len(values) / 2:
            raise SolveError(message)
        warn(f"{message} They widen both ends of an interval, and are left out of the standard error.")
    _warn_once(caveats)
    return _intervals(estimate, values, level)


def _parameter_draws(result: "Result", draws: int | None, seed: int) -> Array:
    if draws is not None:
        require_count("draws", draws, least=2)
    if not result.converged:
        raise InputError(f"{result.method} did not converge, so its estimates have no distribution to draw from.")
    own = result._draws
    if own is not None and len(own) > 1:
        if draws is not None and draws > len(own):
            raise InputError(f"{result.method} kept {len(own):,} bootstrap draws. For {draws:,}, fit it with more.")
        return own[:draws]
    if not result.has_std_errors:
        raise InputError(
            f"{result.method} has neither standard errors nor bootstrap draws, so there is nothing to draw parameters "
            "from. Use an estimator that has them, such as MPEC() or Bounds(bootstrap=200)."
        )
    mean, covariance = result.params.to_numpy(), result.covariance.to_numpy()
    if (held := result.model.parameters.free & np.isnan(np.diag(covariance))).any():
        warn(
            f"There is no standard error for {listing(result.params.index[held])}, so every draw keeps the estimate, "
            "and the intervals leave that uncertainty out."
        )
    return _normal_draws(result.model.parameters, mean, covariance, draws or USUAL_DRAWS, seed)


def _normal_draws(parameters: Parameters, mean: Array, covariance: Array, count: int, seed: int) -> Array:
    """Draw from the estimates' normal distribution within the bounds. Those with no standard error are fixed."""
    errors = np.sqrt(np.diag(covariance))
    moving = errors > 0
    variances, axes = np.linalg.eigh(covariance[np.ix_(moving, moving)] / np.outer(errors[moving], errors[moving]))
    # The symmetric root is unique, so a seed gives the same draws on every machine.
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T * errors[moving]
    generator, kept = np.random.default_rng(seed), np.empty((0, len(mean)))
    for _ in range(MOST_REDRAWS):
        batch = np.tile(mean, (count, 1))
        batch[:, moving] += generator.standard_normal((count, moving.sum())) @ root
        inside = ((batch >= parameters.lower) & (batch <= parameters.upper))[:, moving].all(axis=1)
        if len(kept := np.vstack([kept, batch[inside]])) >= count:
            return kept[:count]
    raise SolveError("Nearly every draw of the parameters falls outside their bounds. Widen them, or fix a parameter.")


def _replicate(
    result: "Result", statistic: Callable[["Result"], Any], parameters: Array
) -> tuple[pd.Series | str, list[str]]:
    """Return the statistic at a draw, or why that failed, and the warnings that came with it."""
    with collected_warnings() as messages, single_threaded_blas(), np.errstate(all="ignore"):
        try:
            answer = _flattened(statistic(_moved(result, parameters)))
        except (InputError, SolveError) as error:
            return str(error), []
    return answer, messages


def _moved(result: "Result", parameters: Array) -> "Result":
    """Return the result at other parameters and the same fitted shares."""
    if (np.isnan(parameters) & result.params.notna().to_numpy()).any():
        raise SolveError("The estimator did not converge in this replication.")
    beta, theta = np.split(parameters, [len(result._beta)])
    return replace(result, _beta=beta, _theta=theta, _delta=result._fitted.at_parameters(beta, theta).delta)


def _warn_once(caveats: list[list[str]]) -> None:
    """Give each kind of warning once, with the number of draws that gave it. Its first four words tell its kind."""
    by_kind: defaultdict[tuple[str, ...], dict[int, str]] = defaultdict(dict)
    for draw, messages in enumerate(caveats):
        for message in messages:
            by_kind[tuple(re.findall(r"[A-Za-z]+", message)[:4])][draw] = message
    for alike in by_kind.values():
        warn(f"{len(alike):,} of {len(caveats):,} draws gave a warning like this: {next(iter(alike.values()))}")


def _flattened(answer: Any) -> pd.Series:
    """Return a number, array, mapping, Series or table as one labelled column."""
    try:
        if isinstance(answer, pd.DataFrame) or np.ndim(answer) == 2:
            table = pd.DataFrame(answer)
            down, across = np.indices(table.shape).reshape(2, -1)
            axes = [table.index[down], table.columns[across]]
            levels = [axis.get_level_values(level) for axis in axes for level in range(axis.nlevels)]
            return pd.Series(table.to_numpy(float).ravel(), pd.MultiIndex.from_arrays(levels))
        if answer is None:
            raise TypeError("it returned None")
        return pd.Series(answer, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`statistic` must return a number, or a mapping, Series or table of them: {error}") from error


def _intervals(estimate: pd.Series, values: Array, level: float) -> pd.DataFrame:
    failed = np.isnan(values)
    # Order statistics, rounded outward, stay defined where some draws are infinite.
    skipped = int((len(values) - 1) * (1 - level) / 2 + 1e-9)
    # A draw that failed could lie in either tail, so it never makes an interval narrower.
    ends = {
        "lower": np.sort(np.where(failed, -np.inf, values), axis=0)[skipped],
        "upper": np.sort(np.where(failed, np.inf, values), axis=0)[-1 - skipped],
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        spread = np.nanstd(values, axis=0, ddof=1)
    table = pd.DataFrame({"estimate": estimate.to_numpy(), "std_error": spread, **ends}, estimate.index)
    table.loc[estimate.isna().to_numpy(), ["lower", "upper"]] = np.nan
    return table.assign(draws=(~failed).sum(axis=0))
