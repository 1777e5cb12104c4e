"""Keep the default cubes to a number that the estimators can afford.

Every step of an estimator works on the cubes' sums of the regressors and of the fixed effects' dummies. A dozen
instruments, each cut finely and crossed with a discrete one, give that matrix millions of entries on a table of ten
thousand rows. The finest cubes are most of them and have the least weight, so they go first.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from mpecdemand.algebra.regression import least_squares
from mpecdemand.instruments.cubes import LARGEST_R, Cubes, TooManyCubes
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

LEAST_BUDGET, ENTRIES_PER_ROW = 200_000, 10
# Where coarse cubes do not identify the parameters, r is raised again as far as this.
LAST_RESORT = 10
SAVINGS = {
    "projections": "each instrument is cut alone",
    "interact": "the cubes are not crossed with discrete instruments",
}


def budget_of(model: Model) -> int:
    """Return the default limit on the sum of `entries`."""
    return max(LEAST_BUDGET, ENTRIES_PER_ROW * len(model.data))


def entries(model: Model, cubes: Cubes) -> Array:
    """Count what each cube's moment depends on: every parameter, and the fixed effects of its rows."""
    effects = np.diff(cubes.sums(model.effects.dummies).indptr) if model.effects else np.zeros(len(cubes), int)
    return np.asarray(len(model.parameters) + effects.astype(int))


def affordable(model: Model, build: Callable[..., Cubes], savings: Mapping[str, object], budget: int) -> Cubes:
    """Return the first cubes within the budget that identify the parameters, or else the fewest that do.

    Args:
        model: Its regressors and fixed effects set the cost of a cube.
        build: `hypercubes`, with the arguments that it would have if there were no budget.
        savings: Arguments of `build` that give fewer cubes. They are added in turn, if lowering r is not enough.
        budget: The limit on the sum of `entries`.
    """
    best: tuple[int, Cubes] | None = None
    for count in range(len(savings) + 1):
        used = dict(list(savings.items())[:count])
        for size, cubes, is_capped in _coarser(model, partial(build, **used), budget):
            changes = [SAVINGS[name] for name in used] + ([f"r stops at {cubes.r.max()}"] if is_capped else [])
            # If nothing identifies the model, the estimator gets the first cubes and says what is wrong with them.
            if best is None or (size < best[0] and _identifies(model, cubes)):
                best = size, _with_note(cubes, changes)
        if best is not None and best[0] <= budget:
            break
    return build(largest_r=1, **savings) if best is None else best[1]


def _coarser(model: Model, build: Callable[..., Cubes], budget: int) -> Iterator[tuple[int, Cubes, bool]]:
    """Yield the usual cubes and then some with a lower r, each with its size and whether r was lowered."""
    least, largest = 1, LARGEST_R
    while largest >= least:
        try:
            cubes = build(largest_r=largest)
        except TooManyCubes:
            largest //= 3
            continue
        sizes = np.cumsum(np.bincount(cubes.r, entries(model, cubes))).astype(int)
        is_capped, reached = largest < LARGEST_R, len(sizes) - 1
        if is_capped and reached == largest < LAST_RESORT and not _identifies(model, cubes):
            least = largest = largest + 1
            continue
        yield int(sizes[-1]), cubes, is_capped
        if sizes[-1] <= budget or reached <= least:
            return
        largest = max(int(np.sum(sizes[1:] <= budget)), least)


def _identifies(model: Model, cubes: Cubes) -> bool:
    """Whether the cubes' means of the regressors have full rank, beside the effects and a moment for each theta.

    The effects need no check, since the cubes of every r add up to the same indicators.
    """
    arbitrary = np.random.default_rng(0).normal(size=(len(model.data), int(model.theta.free.sum())))
    columns = np.hstack([model.absorbed_linear[:, model.beta.free], arbitrary])
    roots = 1 / np.sqrt(cubes.counts)
    sums = roots[:, None] * cubes.sums(columns / np.maximum(columns.std(axis=0), np.abs(columns.mean(axis=0))))
    if model.effects:
        effects = sparse.diags_array(roots) @ cubes.sums(model.effects.dummies)
        sums -= effects @ least_squares(effects, sums)
    return bool(np.linalg.matrix_rank(sums, tol=1e-6) == sums.shape[1])


def _with_note(cubes: Cubes, changes: list[str]) -> Cubes:
    if not changes:
        return cubes
    note = (
        f"The usual cubes of these instruments would be too many to solve quickly, so there are fewer: "
        f"{', and '.join(changes)}. Coarser cubes are valid, but may lose precision. Pass `r_max`, such as "
        f"r_max={cubes.r.max() + 1}, to lift this limit and choose the cubes yourself."
    )
    return replace(cubes, notes=(note,))
