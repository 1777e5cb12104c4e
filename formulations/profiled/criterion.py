"""The criterion of equations 5.7 and 5.11, for the sample and for its resamples.

Every statistic weights the markets' moments. The sample gives each a weight of one, a subsample gives sqrt(T / b) to
its members, and the bootstrap (5.14) gives a market drawn W times the weight W - 1 + sqrt(kappa / T).
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from mpecdemand.demand.parameters import Parameters
from mpecdemand.errors import InputError
from mpecdemand.formulations.profiled.inequalities import Inequalities, Tangent
from mpecdemand.inference.hinge import Hinge, squared_violations
from mpecdemand.inference.newton import FEW_UNKNOWNS, Gram
from mpecdemand.instruments.cubes import Cubes
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array

MOST_ENTRIES = 150_000_000
# Below this share of non-zeros, sparse matrices pay for their overhead.
SPARSE_BELOW = 0.05
# A matrix with more entries than this is held as a sparse one wherever that saves memory.
LARGEST_DENSE = 100_000


@dataclass(frozen=True)
class Moments:
    """Sums over the cubes, scaled so that one unit of utility in every row gives a vector of length one.

    Attributes:
        unit_of: Each row's independent observation, a market or a cluster of them, numbered in time order.
        row_weights: 1 / J for equation 4.16, or 1 for equation 4.18.
        cube_weights: The square root of mu, scaled.
        to_statistic: The factor that turns a sum of squared violations into T Q.
    """

    inequalities: Inequalities
    cubes: Cubes
    unit_of: Array
    row_weights: Array
    cube_weights: Array
    to_statistic: float

    @classmethod
    def of(cls, inequalities: Inequalities, cubes: Cubes, unit_of: Array, row_weights: Array) -> "Moments":
        """Scale the cubes' sums."""
        squared_length = cubes.weights @ cubes.sums(row_weights) ** 2
        cube_weights = np.sqrt(cubes.weights / squared_length)
        return cls(inequalities, cubes, unit_of, row_weights, cube_weights, squared_length / (unit_of.max() + 1))

    @property
    def units(self) -> int:
        """The number of independent observations, T."""
        return int(self.unit_of.max()) + 1

    @cached_property
    def noise(self) -> float:
        """The expected squared length of the sums of independent standard normal shocks."""
        return float(self.cube_weights**2 @ self.cubes.sums(self.row_weights**2))

    @property
    def coordinates(self) -> Parameters:
        """Beta, the fixed effects and theta, in that order."""
        return ParameterSpace(self.inequalities.model).coordinates

    @property
    def is_large(self) -> bool:
        """Whether a minimisation has so many unknowns that it pays to avoid one, or to start it well."""
        model = self.inequalities.model
        return len(model.parameters) + len(model.effects.labels) > FEW_UNKNOWNS

    def sums(self, columns: Array | sparse.sparray) -> Array | sparse.sparray:
        """Return the sample's sums of each column."""
        weighted = sparse.diags_array(self.row_weights) @ columns
        return sparse.diags_array(self.cube_weights) @ self.cubes.sums(weighted)

    def weighted_sums(self, values: Array, weights: Array) -> Array:
        """Return the cubes' sums of one value of each row, for each row of weights on the units."""
        if len(weights) == 1:
            sums = self.cube_weights * self.cubes.sums(values * self.row_weights * weights[0, self.unit_of])
            return np.asarray(sums[None])
        rows = np.flatnonzero(values)
        spread = sparse.csr_array((values[rows], (rows, self.unit_of[rows])), (len(values), self.units))
        by_unit = sparse.csr_array(self.sums(spread))
        return weights @ (by_unit.T.toarray() if by_unit.nnz > SPARSE_BELOW * np.prod(by_unit.shape) else by_unit.T)


class Criteria:
    """One `Hinge` for each row of `weights`, in the coordinates divided by their scales. Call `move_to` first.

    Where theta moves the two bounds differently, each cube has two rows: one for each side.
    """

    def __init__(self, moments: Moments, weights: Array) -> None:
        model, cubes = moments.inequalities.model, len(moments.cubes)
        self.moments, self.weights = moments, weights
        self._sides = 1 if moments.inequalities.share_slopes else 2
        dummies, every = sparse.csc_array(model.effects.dummies), np.arange(cubes)
        reached = sparse.csc_array(moments.cubes.sums(dummies)).sorted_indices()
        by_effect = np.split(reached.indices, reached.indptr[1:])[:-1]
        used = [every] * len(model.beta) + by_effect + [every] * len(model.theta)
        filled, whole = sum(map(len, used)), len(used) * cubes
        self._is_sparse = filled < SPARSE_BELOW * whole or (whole > LARGEST_DENSE and filled < whole / 2)
        used = used if self._is_sparse else [every] * len(used)
        self._shape = len(used), self._sides * cubes
        self._starts = np.append(0, self._sides * np.cumsum([len(rows) for rows in used])).astype(np.int32)
        require_memory(len(weights) * (int(self._starts[-1]) + 2 * self._shape[1]))
        self._rows = np.concatenate([rows + side * cubes for rows in used for side in range(self._sides)], dtype="i4")
        self._values = np.empty((len(weights), self._starts[-1]))
        for k, column in enumerate(model.linear.values.T * model.beta.scale[:, None]):
            self._fill(k, [moments.weighted_sums(column, weights)])
        if model.effects:
            self._fill_effects(used)
        self._tangent: Tangent | None = None
        self._gram: Gram | None = None

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, draw: int) -> Hinge:
        values = self._values[draw]
        if self._is_sparse:
            columns = sparse.csr_array((values, self._rows, self._starts), self._shape)
        else:
            columns = values.reshape(self._shape)
        if len(self) == 1 and self._gram is None:
            # The sample's criterion is minimised again and again at one tangent.
            self._gram = Gram(columns)
        return Hinge(columns, self._lower[draw], self._upper[draw], self._gram)

    def values(self, points: Array) -> Array:
        """Return each criterion's value at its own row of `points`."""
        if not self._is_sparse:
            return np.array([self[draw].value(x) for draw, x in enumerate(points)])
        # Making a sparse matrix costs more than using it once, so one is refilled.
        matrix, values = sparse.csc_array(self[0].columns.T), np.empty(len(points))
        for draw, x in enumerate(points):
            matrix.data = self._values[draw]
            values[draw] = squared_violations(matrix @ x, self._lower[draw], self._upper[draw])
        return values

    def move_to(self, tangent: Tangent) -> None:
        """Take the bounds, and their slopes in theta, from this tangent."""
        if self._tangent is not None and tangent.lower is self._tangent.lower:
            return
        self._tangent, theta = tangent, self.moments.inequalities.model.theta
        sides, self._gram = (tangent.lower, tangent.upper), None
        for p, scale in enumerate(theta.scale):
            slopes = [
                self.moments.weighted_sums(-scale * side[:, 1 + p], self.weights) for side in sides[: self._sides]
            ]
            self._fill(self._shape[0] - len(theta) + p, slopes)
        self._lower, self._upper = (self.moments.weighted_sums(side[:, 0], self.weights) for side in sides)
        if self._sides == 2:
            none = np.full_like(self._lower, np.inf)
            self._lower, self._upper = np.hstack([self._lower, -none]), np.hstack([none, self._upper])

    def _fill_effects(self, used: list[Array]) -> None:
        """Sum each effect's rows by cube and unit, all at once. `used` lists the cubes held for each column."""
        moments, first = self.moments, len(self.moments.inequalities.model.beta)
        dummies, units = sparse.coo_array(moments.inequalities.model.effects.dummies), moments.units
        unit_of, weights = moments.unit_of[dummies.row], self.weights
        values = dummies.data
        if len(weights) == 1:
            values, unit_of, units, weights = values * weights[0, unit_of], 0 * unit_of, 1, np.ones((1, 1))
        pairs, pair_of = np.unique(dummies.col.astype(int) * units + unit_of, return_inverse=True)
        spread = sparse.csr_array((values, (dummies.row, pair_of)), (dummies.shape[0], len(pairs)))
        sums, edges = sparse.csc_array(moments.sums(spread)), np.arange(dummies.shape[1] + 1) * units
        for k, (a, b) in enumerate(pairwise(np.searchsorted(pairs, edges)), start=first):
            held = slice(sums.indptr[a], sums.indptr[b])
            places = np.searchsorted(used[k], sums.indices[held])
            by_unit = sparse.csc_array(
                (sums.data[held], places, sums.indptr[a : b + 1] - held.start), (len(used[k]), b - a)
            )
            self._fill(k, [(by_unit @ weights[:, pairs[a:b] % units].T).T])

    def _fill(self, column: int, by_side: list[Array]) -> None:
        by_side = by_side * (self._sides // len(by_side))
        self._values[:, self._starts[column] : self._starts[column + 1]] = np.hstack(by_side)


def require_memory(entries: int) -> None:
    """Refuse resamples whose moments have too many numbers."""
    if entries > MOST_ENTRIES:
        raise InputError(
            f"The resamples' moments need {entries:,} numbers, above the limit of {MOST_ENTRIES:,} that fits in "
            "memory. Lower `r_max` or `draws`, or pass interact=False."
        )
