"""How far an estimate would move under a finer integration rule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mpecdemand.errors import InputError
from mpecdemand.model.model import Model
from mpecdemand.model.refinement import has_normal_nodes, refined
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.tall import orthonormal

# A bias of this many standard errors lowers the coverage of a 95% interval by one point.
TOLERABLE_MOVE = 0.3
# A smaller change in utility matters to nobody, however exactly the model fits.
NEGLIGIBLE_UTILITY = 1e-4
LABEL = "Integration check"


@dataclass(frozen=True)
class Check:
    """What a check adds to a result's `details` and `notes`."""

    details: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Move:
    """One Newton step in every parameter, when `integrals` are computed by `rule`."""

    integrals: str
    rule: str
    remedy: str
    step: Array


def judge(model: Model, moves: Sequence[Move], errors: Array, unchecked: Sequence[str] = ()) -> Check:
    """Set each move against the standard errors. `unchecked` says which integrals have no move, and why."""
    parameters, sizes, notes = model.parameters, [], []
    for move in moves:
        matters = np.isfinite(errors) & (np.abs(move.step) > NEGLIGIBLE_UTILITY * parameters.scale)
        with np.errstate(all="ignore"):
            ratios = np.where(matters, np.abs(move.step) / errors, 0)
        worst = int(np.argmax(ratios))
        sizes.append(f"{ratios[worst]:.2f} ({move.integrals})")
        if ratios[worst] > TOLERABLE_MOVE:
            notes.append(
                f"Integration error matters: with {move.rule} for the {move.integrals}, one Newton step moves "
                f"{parameters.names[worst]} by {move.step[worst]:+.3g}, or {ratios[worst]:.2f} standard errors, and "
                f"the whole move can be larger or smaller. {move.remedy}"
            )
    lines = [f"not made for the {reason}" for reason in unchecked]
    if sizes:
        lines.insert(0, f"largest step under finer rules, in std. errors: {', '.join(sizes)}")
    return Check(((LABEL, "; ".join(lines)),) if lines else (), tuple(notes))


def check_shares(
    model: Model,
    theta: Array,
    delta: Array,
    respond: Callable[[Model, Array], Array],
    errors: Array,
    traits: Array | None = None,
) -> Check:
    """Check an estimator that inverts the shares, at the cost of computing them once under a finer rule.

    `respond(finer_model, change)` is the step in every parameter when delta changes so as to keep the same shares.
    `traits` are those of `refined`.
    """
    if not model.tastes.dimensions:
        return Check()
    try:
        finer = refined(model, traits)
        if model.node_columns and not has_normal_nodes(model):
            raise InputError("the agents' own nodes are not standard normal")
        with np.errstate(all="ignore"):
            # To first order, this is the same as inverting under the finer rule, and it is far cheaper.
            change = -model.demand.step_towards(finer.model.demand.shares(theta, delta), theta, delta)
        if not np.isfinite(change).all():
            raise InputError("those of a finer rule cannot be inverted")
    except InputError as reason:
        return judge(model, [], errors, [f"market shares: {reason}"])
    return judge(model, [Move("market shares", finer.rule, finer.remedy, respond(finer.model, change))], errors)


def check_by_regression(model: Model, beta: Array, theta: Array, delta: Array, errors: Array | None = None) -> Check:
    """Check an estimator that is not smooth in delta, by how far 2SLS would move from the same point.

    The standard errors are those of that regression, or the estimator's own `errors` where they are larger.
    """
    if not model.tastes.dimensions or not np.isfinite(np.concatenate([beta, theta, delta])).all():
        return Check()
    with np.errstate(all="ignore"):
        slopes = model.demand.slopes(theta, delta)
    if not np.isfinite(slopes).all():
        return Check(((LABEL, "not made for the market shares: they cannot be inverted here"),))
    parameters = model.parameters
    columns = np.hstack([-model.absorbed_linear, model.effects.absorb(slopes)]) * (parameters.scale * parameters.free)
    # With too few instruments for 2SLS, as the cubes of Bounds allow, least squares stands in.
    has_enough = len(model.instruments) >= parameters.free.sum()
    basis = model.instrument_basis if has_enough else orthonormal(columns[:, parameters.free])
    influence = parameters.scale[:, None] * np.linalg.pinv(basis.T @ columns, rcond=1e-6)
    nominal = model.xi(delta, beta).std() * np.linalg.norm(influence, axis=1)
    errors = nominal if errors is None else np.fmax(nominal, errors)
    return check_shares(model, theta, delta, partial(step_of_moments, influence, basis), errors)


def errors_of_sets(model: Model, quantities: Sequence[str], intervals: Any) -> Array:
    """Return the standard errors that would give intervals as wide as these, and NaN for a parameter with none."""
    widths = {name: upper - lower for name, (lower, upper) in zip(quantities, intervals, strict=True)}
    errors = np.array([widths.get(name, np.nan) / 4 for name in model.parameters.names])
    return np.where(np.isfinite(errors), errors, np.nan)


def step_of_moments(influence: Array, basis: Array, _: Model, change: Array) -> Array:
    """Return GMM's step when delta changes, given the (parameters, moments) `influence` of the moments basis'xi."""
    return np.asarray(-influence @ (basis.T @ change))
