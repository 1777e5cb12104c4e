"""Linear programs with few variables and thousands of inequalities: maximise c'd subject to A d <= b, in a box.

A fit solves hundreds. In most, a few pivots reach an optimal vertex in less time than it takes to call HiGHS. Such a
vertex is used only if its residuals and multipliers prove it optimal, and HiGHS gets every other program.
"""

import numpy as np

from mpecdemand.algebra.linear import solve_linear
from mpecdemand.errors import SolveError
from mpecdemand.runtime.arrays import Array

FEASIBLE = 1e-8
# A small cost on a step's length, which keeps a variable that changes nothing at zero.
STEP_COST = 1e-6
PIVOTS_PER_VARIABLE = 12
# With more variables than this, the pivots take longer than HiGHS does.
FEW_VARIABLES = 14
FAILURE = "A linear program failed, so the sets are unknown"


def maximise_linear(
    c: Array, A: Array, b: Array, lower: Array, upper: Array, near: Array | float = 0.0, likely: Array | None = None
) -> Array | None:
    """Return an optimal d, or None if there is no feasible one. The box is finite and holds zero.

    Of several optima it is the shortest, or any whose entries are all smaller than `near`. A large program starts
    with the rows that are marked as `likely` to bind.
    """
    sizes = np.abs(A).max(axis=0)
    # Every comparison with NaN is false, so such a row would count as met and such a column as empty.
    if np.isnan(b).any() or not np.isfinite(sizes[lower < upper]).all():
        raise SolveError(f"{FAILURE}: some inequalities are not finite. Narrow the parameters' `bounds` in the Model.")
    d, moving = np.zeros(len(c)), (lower < upper) & ((c != 0) | (sizes > 1e-12))
    if not moving.any():
        return d if b.min() >= -FEASIBLE else None
    program = c[moving] / (np.abs(c[moving]).max() or 1), A[:, moving], b, lower[moving], upper[moving]
    vertex, tight = None, np.zeros(len(b), bool) if likely is None else likely
    if moving.sum() <= FEW_VARIABLES:
        vertex, tight = by_pivoting(*program, np.broadcast_to(near, len(c))[moving])
    if vertex is None and (vertex := by_highs(*program, tight)) is None:
        return None
    d[moving] = vertex
    return d


def by_pivoting(c: Array, A: Array, b: Array, lower: Array, upper: Array, near: Array) -> tuple[Array | None, Array]:
    """Return an optimal vertex, if the dual simplex method finds one, and the rows of A that it visited."""
    n = len(c)
    rows, room = np.vstack([np.eye(n), -np.eye(n), A]), np.concatenate([upper, -lower, b])
    lengths, visited = np.sqrt(np.einsum("ij,ij->i", rows, rows)) + 1e-12, np.zeros(len(room), bool)
    # The corner of the box is dual feasible, and the tilt breaks ties.
    tilted = np.where(c == 0, 1e-10 * np.sqrt(np.arange(2, n + 2)), c)
    basis = np.arange(n) + n * (tilted < 0)
    for _ in range(PIVOTS_PER_VARIABLE * n):
        visited[basis] = True
        try:
            inverse = np.linalg.inv(rows[basis])
        except np.linalg.LinAlgError:
            break
        d = inverse @ room[basis]
        excess = rows @ d - room
        if excess.max() <= FEASIBLE:
            least = -FEASIBLE if np.all(np.abs(d) < near) else 10 * STEP_COST
            proven = np.min(c @ inverse * lengths[basis]) > least and excess[basis].min() >= -FEASIBLE
            return d if proven else None, visited[2 * n :]
        entering = np.argmax((excess - FEASIBLE) / lengths)
        weights, visited[entering] = rows[entering] @ inverse, True
        if not len(able := np.flatnonzero(weights > 1e-9 * np.abs(weights).max())):
            break
        basis[able[np.argmin((tilted @ inverse)[able] / weights[able])]] = entering
    return None, visited[2 * n :]


def by_highs(c: Array, A: Array, b: Array, lower: Array, upper: Array, first: Array) -> Array | None:
    """Solve with the rows marked `first`, and add violated rows until there are none."""
    used, batch = first.copy(), 4 * len(c) + 12
    used[np.argsort(b)[:batch]] = True
    cost, bounds = np.append(-c, c) + STEP_COST, (0, np.append(upper, -lower))
    while True:
        answer = solve_linear(cost, np.hstack([A[used], -A[used]]), (-np.inf, b[used]), bounds, presolve=False)
        if answer.status == "infeasible":
            return None
        x = answer.optimum(FAILURE)
        d = x[: len(c)] - x[len(c) :]
        excess = A @ d - b
        if not len(violated := np.flatnonzero((excess > FEASIBLE) & ~used)):
            return d
        # Those that the step meets first are the likeliest to bind.
        used[violated[np.argsort(-excess[violated] / (np.abs(b[violated]) + 1e-3))[:batch]]] = True
