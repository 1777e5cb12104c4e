"""Speed up a fixed-point iteration in prices, in each market separately, from its last few steps."""

from collections import deque
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from mpecdemand.algebra.krylov import solve_each
from mpecdemand.runtime.arrays import Array, largest_by_group

MEMORY = 4
# An error that falls below this part of the last one shows that the fixed point ahead attracts the iteration.
CONTRACTING = 0.5


class Steps:
    """The history of an iteration. After each call of `extrapolated`, set `taken` to the step that was taken."""

    def __init__(self, market_of: Array) -> None:
        rows = np.arange(len(market_of))
        self.taken = np.zeros(len(rows))
        self._market_of, self._adding = market_of, sparse.csr_array((np.ones(len(rows)), (market_of, rows)))
        self._last: tuple[Array, Array] | None = None
        self._history: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)

    def extrapolated(self, step: Array, error: Array) -> Array:
        """Improve the iteration's own step. `error` is each market's largest, in units of utility."""
        last, self._last = self._last, (step, error)
        if last is None:
            return step
        change, market_of = last[0] - step, self._market_of
        self._history.append((self.taken, change))
        # Extrapolation may move utility by one at most, so that it does not jump to another equilibrium.
        longest, agreement = np.maximum(1, 1 / error), self._adding @ (self.taken * change)
        length = np.where(agreement > 0, np.clip(agreement / (self._adding @ change**2), 0.1, longest), 1)
        spectral, mixed = step * length[market_of], self._mixed(step)
        is_safe = largest_by_group(np.abs(mixed - step), market_of) <= largest_by_group(np.abs(step), market_of)
        return np.where((is_safe & (error < CONTRACTING * last[1]))[market_of], mixed, spectral)

    def _mixed(self, step: Array) -> Array:
        """Anderson's (1965) step: explain this one by the changes in the last few, and move as they did."""
        changes = [change for _, change in self._history]
        gram = np.empty((self._adding.shape[0], len(changes), len(changes)))
        for i, k in combinations_with_replacement(range(len(changes)), 2):
            gram[:, i, k] = gram[:, k, i] = self._adding @ (changes[i] * changes[k])
        # The ridge allows for markets with fewer products than steps.
        gram += np.eye(len(self._history)) * (1e-10 * gram + np.finfo(float).tiny)
        right = np.column_stack([self._adding @ (change * step) for change in changes])
        weights = solve_each(gram, right[..., None])[..., 0].T
        pairs = zip(weights, self._history, strict=True)
        return step + sum(weight[self._market_of] * (taken - change) for weight, (taken, change) in pairs)
