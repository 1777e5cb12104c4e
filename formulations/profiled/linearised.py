"""Resamples for models with many rare fixed effects, where the paper's own give too low a critical value.

A resample's moments are their sampling error plus a shrunk copy of the sample's. The paper lets the parameters move
both. But an effect with few rows changes the sampling error as much as it changes the moments, in a new direction in
each resample, so hundreds of them fit away noise that they cannot fit in the sample, and a true model is rejected.
Here the sampling error is held at the statistic's minimiser. All resamples then share one matrix.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from mpecdemand.formulations.profiled.criterion import Criteria, Moments, require_memory
from mpecdemand.formulations.profiled.inequalities import Tangent
from mpecdemand.inference.hinge import Hinge, Region, newton_steps
from mpecdemand.inference.newton import Gram
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

# An effect is rare if it is in fewer independent units than the first number, and it matters beyond the second.
FEW_UNITS, MANY_EFFECTS = 20, 40
# Resamples are taken in groups of about this many moments, which stay in the processor's cache.
GROUP = 200_000


def rare_effects(model: Model, unit_of: Array) -> int:
    """Count the rare effects if they are many, or return zero. One within a single unit moves alike in any resample."""
    if len(model.effects.labels) <= MANY_EFFECTS:
        return 0
    of_units = sparse.csr_array((np.ones(len(unit_of)), (unit_of, np.arange(len(unit_of)))))
    units = np.diff(sparse.csc_array(of_units @ model.effects.dummies).indptr)
    count = int(np.sum((units > 1) & (units < FEW_UNITS)))
    return count if count > MANY_EFFECTS else 0


class Linearised:
    """One `Hinge` for each row of `weights`, as in `Criteria`. Call `move_to` first."""

    def __init__(self, moments: Moments, weights: Array) -> None:
        require_memory(4 * len(weights) * len(moments.cubes))
        self.moments, self._sample = moments, Criteria(moments, np.ones((1, moments.units)))
        self._shrinkage = float(weights.mean())
        self._errors = weights - self._shrinkage

    def __len__(self) -> int:
        return len(self._errors)

    def __getitem__(self, draw: int) -> Hinge:
        return replace(self._shared, lower=self._lower[draw], upper=self._upper[draw])

    def move_to(self, tangent: Tangent, x: Array) -> None:
        """Take the bounds from this tangent, and their sampling error at these coordinates."""
        moments, model = self.moments, self.moments.inequalities.model
        self._sample.move_to(tangent)
        sample, edges = self._sample[0], np.cumsum([len(model.beta), len(model.effects.labels)])
        columns = self._shrinkage * sample.columns
        self._gram = Gram(columns)
        self._shared = Hinge(columns, sample.lower, sample.upper, self._gram)
        beta, effects, theta = np.split(x * moments.coordinates.scale, edges)
        lower, upper = (
            side @ np.append(1, theta) - model.linear.values @ beta for side in (tangent.lower, tangent.upper)
        )
        fitted = model.effects.dummies @ self._within_own_bounds(effects, lower, upper)
        below, above = (moments.weighted_sums(side - fitted, self._errors) for side in (lower, upper))
        if len(sample.lower) > len(moments.cubes):
            below = above = np.hstack([below, above])
        self._lower, self._upper = self._shrinkage * sample.lower + below, self._shrinkage * sample.upper + above

    def values(self, points: Array) -> Array:
        """Return each criterion's value at its own row of `points`."""
        parts = (self._violations(points, group) for group in self._groups())
        return np.concatenate([np.vecdot(above, above) + np.vecdot(below, below) for above, below in parts])

    def improved(self, points: Array, region: Region, allowed: Callable[[Array], Array]) -> Array:
        """Take a Newton step in every resample at once, as if one side of each cube were binding.

        `allowed` returns the nearest points of the region. Where that changes a step, the other coordinates adjust.
        """
        columns, ridge = self._shared.columns, self._gram.ridge
        gradients = np.hstack([columns @ np.subtract(*self._violations(points, group)).T for group in self._groups()])
        gram = self._gram(np.full(columns.shape[1], len(self.moments.cubes) / columns.shape[1]))
        moved = points + newton_steps(gram, ridge, gradients, region).T
        is_held = ((moved < region.lower) | (moved > region.upper)).any(axis=0)
        rest = replace(region, free=region.free & ~is_held)
        if not is_held.any() or not rest.free.any() or (rest.normal is not None and not rest.normal[rest.free].any()):
            return np.asarray(moved)
        moved = allowed(moved)
        return np.asarray(moved + newton_steps(gram, ridge, gradients + gram @ (moved - points).T, rest).T)

    def _within_own_bounds(self, effects: Array, lower: Array, upper: Array) -> Array:
        """Move the effects until each one's own rows meet their bounds on average.

        A rare effect has little weight, so the statistic's minimiser spends it on fitting large cubes. Its rows'
        residuals there would overstate the sampling error.
        """
        dummies = self.moments.inequalities.model.effects.dummies
        totals = sparse.csr_array(dummies.T * self.moments.row_weights)
        means = sparse.diags_array(1 / totals.sum(axis=1)) @ totals
        hinge, far = (
            Hinge(sparse.csr_array((means @ dummies).T), means @ lower, means @ upper),
            np.full(len(effects), np.inf),
        )
        return hinge.minimise(effects, Region(far > 0, -far, far))[1]

    def _groups(self) -> list[slice]:
        size = max(GROUP // self._lower.shape[1], 1)
        return [slice(first, first + size) for first in range(0, len(self), size)]

    def _violations(self, points: Array, group: slice) -> tuple[Array, Array]:
        fitted = np.ascontiguousarray(points[group] @ self._shared.columns)
        return np.maximum(fitted - self._upper[group], 0), np.maximum(self._lower[group] - fitted, 0)
