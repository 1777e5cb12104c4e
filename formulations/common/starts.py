"""Where a solve starts, and when to look again from elsewhere.

Two kinds of point are stationary whatever the data. One is a sigma of zero. The other is a pi of zero when all markets
have the same demographics, since beta then offsets its first-order effect. Near either, a solver cannot tell which way
to go, and the two ways can end at different optima.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.data.sales import Shares
from mpecdemand.demand.system import GuessedShares
from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.formulations.common.gauss_newton import GAUSS_NEWTON, Trial, descend, product_moments
from mpecdemand.formulations.common.search import Best, Search
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import ZERO, ParameterSpace
from mpecdemand.runtime.arrays import Array

# These are in units of `scale`: the change in a parameter that moves utility by about one.
SMALL, NEAR, WIDE = 0.1, 0.5, (1.5, 4.0)
MOST_RESTARTS = 3
RANDOM_STARTS = 4
MOST_STEPS = 12
# A start at which the shares are harder to invert than this is not worth following.
MOST_INVERSION_STEPS = 25
# With no sign of trouble, a start is worth following only if its objective is within this factor of the solution's.
PROMISING = 20
# With fewer random draws in a market, their noise gives the objective a slope at a sigma of zero.
MANY_DRAWS = 50
# With more choice probabilities than this, a solver's iteration costs much more than a Gauss-Newton step.
MANY_PROBABILITIES = 400_000
# Those steps end once the objective would fall by less than this.
LEAST_GAIN = 1e-2


@dataclass(frozen=True)
class Start:
    """Values for the blocks of variables, and any multipliers for the blocks of constraints."""

    values: dict[str, Array]
    multipliers: dict[str, Array] | None


def away_from_zero_sigmas(model: Model) -> Model:
    """Move a start a little way from a sigma of zero, which is stationary whether or not it is a minimum."""
    space, theta = ParameterSpace(model), model.theta.start
    at_zero = space.zero_sigmas(theta) & space.own_sigmas
    return model.starting_at_theta(np.where(at_zero, SMALL * _positive_scale(model), theta))


def approached(model: Model, shares: Shares, basis: Array) -> tuple[Model, Shares]:
    """Move a large problem's start to near a minimum of the GMM objective, from where a solver needs few iterations."""
    demand = model.demand
    is_large = demand.entries >= MANY_PROBABILITIES or demand.is_faster_inverted
    if demand.is_closed_form or not model.theta.free.any() or not is_large:
        return model, shares
    evaluate = partial(product_moments, model, shares, basis)
    with accelerator(GAUSS_NEWTON):
        end = descend(model, evaluate, evaluate(model.theta.start), LEAST_GAIN, MOST_STEPS)
    if np.isinf(end.objective):
        return model, shares
    return model.starting_at_theta(end.theta), GuessedShares(shares.inside, shares.outside, end.delta)


def best_solution(
    search: Search,
    build: Callable[[Model], Program],
    model: Model,
    *,
    fits_badly: Callable[[Solution], bool] | None = None,
    shares: Shares | None = None,
    signs_known: bool = False,
    mirrors: bool = True,
) -> Best:
    """Solve from every start that was asked for. Then try a few more, if the best solution may not be the optimum.

    A parameter whose start the user chose is not restarted.

    Args:
        search, build, model: As in `Search.best`.
        fits_badly: Says whether a solution is so far from fitting that it is probably not the best.
        shares: Screens the further starts by GMM on these shares, for an estimator that is close to that.
        signs_known: Whether the sign of each pi is beyond doubt, as with consumer data.
        mirrors: Whether to start from negative sigmas too. Those differ from positive ones only by the draws' noise.
    """
    best = search.best(build, model)
    movable = model.theta.free & (model.theta.start == _default_start(model))
    if not movable.any() or "theta" not in (solution := best.solution).arrays:
        return best
    is_poor = not solution.converged or (fits_badly is not None and fits_badly(solution))
    theta = solution["theta"] if solution.evidence.is_stationary else model.theta.start
    flippable = movable & _pi_of_common_demographics(model) & (is_poor or not signs_known)
    collapsed = movable & _collapsed_sigmas(model, theta)
    in_trouble = is_poor or collapsed.any() or (np.abs(theta) < ZERO * model.theta.scale)[flippable].any()

    reversed_pi = _other_signs(model, theta, flippable)
    starts = reversed_pi[:1]
    if in_trouble:
        starts += [*reversed_pi[1:2], *_wider(model, theta, collapsed), *reversed_pi[2:]]
    if is_poor:
        starts += _wider(model, model.theta.start, movable & ParameterSpace(model).own_sigmas)
        starts += search.random_starts(model, RANDOM_STARTS)
    if not mirrors:
        starts = [start * ParameterSpace(model).reversals(start, start < 0) for start in starts]
    starts = [_within_bounds(model, np.where(movable, start, theta)) for start in starts]
    if starts and shares is not None and search.accelerate:
        with accelerator(GAUSS_NEWTON):
            starts = _screened(model, shares, solution, starts, in_trouble)
    return best.joined(search.best_of(build, model, starts[:MOST_RESTARTS])) if starts else best


def start_past_zero_sigma(
    search: Search, model: Model, evaluate: Callable[[Array, Array], Trial], solution: Solution
) -> list[Array]:
    """Return a better start if a sigma of zero is no minimum, as can happen when a second step starts there."""
    space = ParameterSpace(model)
    at_zero = space.zero_sigmas(solution["theta"]) & space.own_sigmas
    if not (solution.evidence.is_stationary and at_zero.any()):
        return []
    here = evaluate(solution["theta"], solution["delta"])
    for p in np.flatnonzero(at_zero):
        moved = np.where(np.arange(len(at_zero)) == p, 10 * ZERO * _positive_scale(model), here.theta)
        if (trial := evaluate(_within_bounds(model, moved), here.delta)).objective < (1 - 1e-9) * here.objective:
            if search.accelerate:
                with accelerator(GAUSS_NEWTON):
                    trial = descend(model, evaluate, trial, 1e-6 * here.objective, MOST_STEPS)
            return [trial.theta]
    return []


def second_step(
    search: Search,
    build: Callable[[Model], Program],
    model: Model,
    first: Solution,
    evaluate: Callable[[Array, Array], Trial],
) -> Best:
    """Solve with new weights from the first step's estimate. `evaluate` gives the moments under those weights."""
    model = model.starting_at_theta(first["theta"])
    best = search.best(build, model)
    starts = start_past_zero_sigma(search, model, evaluate, best.solution)
    return best.joined(search.best_of(build, model, starts)) if starts else best


def listed_step(steps: Sequence[Best]) -> Best:
    """Return the step whose starts a result lists: the last of those that tried the most."""
    return max(reversed(steps), key=lambda step: len(step.optima))


def _screened(model: Model, shares: Shares, solution: Solution, starts: list[Array], in_trouble: bool) -> list[Array]:
    """Take Gauss-Newton steps from the best few starts, and keep the best end if it improves on the solution.

    From a bad start, those steps cost far less than a solver's hundreds of iterations.
    """
    evaluate = partial(product_moments, model, shares, model.instrument_basis, most_steps=MOST_INVERSION_STEPS)
    known = evaluate(solution["theta"], solution["delta"]) if solution.converged else None
    to_beat = np.inf if known is None else known.objective

    def has_returned(trial: Trial) -> bool:
        is_near = known is not None and np.all(np.abs(trial.theta - known.theta) < NEAR * model.theta.scale)
        return bool(is_near and trial.objective >= to_beat)

    ends = [
        descend(model, evaluate, trial, 1e-3 * min(to_beat, trial.objective), MOST_STEPS, has_returned)
        for trial in sorted(map(evaluate, starts), key=lambda trial: trial.objective)[:MOST_RESTARTS]
        if in_trouble or trial.objective < PROMISING * to_beat
    ]
    best = min(ends, key=lambda end: end.objective, default=None)
    return [best.theta] if best is not None and best.objective < (1 - 1e-6) * to_beat - 1e-12 else []


def _collapsed_sigmas(model: Model, theta: Array) -> Array:
    space = ParameterSpace(model)
    is_stationary_at_zero = model.draws.symmetric or model.draws.counts.max() >= MANY_DRAWS
    return space.own_sigmas & space.zero_sigmas(theta, SMALL if is_stationary_at_zero else ZERO)


def _other_signs(model: Model, theta: Array, flippable: Array) -> list[Array]:
    """Reverse the pi of all these demographics, and of each alone. A pi of zero is tried on both sides."""
    if not flippable.any():
        return []
    scale, variable_of = model.theta.scale, ParameterSpace(model).padded(model.tastes.variable_of, -1)
    at_zero = flippable & (np.abs(theta) < ZERO * scale)
    theta, variables = np.where(at_zero, scale, theta), np.unique(variable_of[flippable])
    groups = [flippable]
    if len(variables) > 1:
        groups += [flippable & (variable_of == variable) for variable in variables]
    flipped = [np.where(group, -theta, theta) for group in groups]
    return [theta, *flipped] if at_zero.any() else flipped


def _wider(model: Model, theta: Array, sigmas: Array) -> list[Array]:
    if not sigmas.any():
        return []
    return [np.where(sigmas, width * _positive_scale(model), theta) for width in WIDE]


def _pi_of_common_demographics(model: Model) -> Array:
    """Mark each pi whose demographic has about the same mean in every market, up to the noise of drawing agents."""
    tastes, agents, marks = model.tastes, model.input_data.agents, np.zeros(len(model.theta), bool)
    if agents is None or not len(tastes.demographics):
        return marks
    market_of, counts = agents.market_of, np.bincount(agents.market_of)
    weights = np.abs(agents.weights) / np.bincount(market_of, np.abs(agents.weights))[market_of]
    for d, values in enumerate(tastes.demographics.values.T):
        means = np.bincount(market_of, weights * values)
        within = np.bincount(market_of, weights * (values - means[market_of]) ** 2).mean()
        if means.var() < within * (0.02 + 1.5 / counts.mean()):
            marks[np.flatnonzero(tastes.variable_of == tastes.dimensions + d)] = True
    return marks


def _default_start(model: Model) -> Array:
    """The start of the tastes when none is given. NaN for rho, which is never restarted."""
    return _within_bounds(model, ParameterSpace(model).padded(model.tastes.parameters().start, np.nan))


def _positive_scale(model: Model) -> Array:
    """The scale, negative for a parameter whose bounds allow no positive value."""
    return np.where(model.theta.upper > 0, model.theta.scale, -model.theta.scale)


def _within_bounds(model: Model, theta: Array) -> Array:
    return np.clip(theta, model.theta.lower, model.theta.upper)
