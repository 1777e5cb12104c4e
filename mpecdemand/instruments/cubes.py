"""Hypercube instrument functions (Andrews and Shi 2013), which turn conditional moments into unconditional ones.

Continuous instruments are centred, whitened and sent into [0, 1] by the normal distribution function. For each r, every
side is cut into 2r equal parts, and g marks the rows in one cube that share one value of a discrete instrument.

A row lies in one cube for each r, so the matrix of all g is large. It is held as two factors: rows into cells, within
which no g varies, and cells into cubes.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from mpecdemand.errors import InputError, listing, require_count
from mpecdemand.runtime.arrays import Array

MOST_CUBES = 2_000_000
MOST_MEMBERSHIPS = 60_000_000
# Without an r_max, the finest cubes average at least this many rows, and r stops here.
ROWS_PER_CUBE = 10
LARGEST_R = 50
# By default, more continuous instruments than this are cut one at a time.
MOST_IN_PAIRS = 6


class TooManyCubes(InputError):
    """The cubes that were asked for do not fit in memory."""


@dataclass(frozen=True)
class Cubes:
    """Indicator functions g of the rows. None is empty, and no two mark the same rows.

    Attributes:
        weights: mu(g). It sums to one over the cubes before the empty ones are left out, and cubes that mark the same
            rows pool theirs.
        counts: The number of rows in each cube.
        r: The coarsest r at which each cube appears, or 0 where no continuous instrument is cut.
        dimensions: The number of continuous instruments that each cube cuts.
        description: The instruments and the sizes, for a summary.
        notes: What a result should say about them.
    """

    weights: Array
    counts: Array
    r: Array
    dimensions: Array
    description: str
    _cubes_of_cells: sparse.csr_array
    _cells_of_rows: sparse.csc_array
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.weights)

    def sums(self, values: Any) -> Any:
        """Sum a vector, or each column of a dense or sparse matrix, over the rows of each cube."""
        by_cell = self._cells_of_rows @ values
        return self._cubes_of_cells @ (sparse.csr_array(by_cell) if sparse.issparse(by_cell) else by_cell)

    @property
    def factors(self) -> tuple[sparse.csr_array, sparse.csc_array]:
        """The (cubes, cells) and (cells, rows) matrices whose product is `matrix`."""
        return self._cubes_of_cells, self._cells_of_rows

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The (cubes, rows) matrix of zeros and ones. `sums` needs far less memory."""
        if (entries := int(self.counts.sum())) > MOST_MEMBERSHIPS:
            raise _too_many(f"The cubes hold {entries:,} rows between them", MOST_MEMBERSHIPS)
        return sparse.csr_array(self._cubes_of_cells @ self._cells_of_rows)

    def select(self, keep: Array) -> "Cubes":
        """Return the cubes that a mask or an index picks, with their weights unchanged."""
        fields = {name: getattr(self, name)[keep] for name in ("weights", "counts", "r", "dimensions")}
        return replace(self, **fields, _cubes_of_cells=self._cubes_of_cells[keep])


def hypercubes(
    rows: int,
    continuous: Mapping[str, Array],
    discrete: Mapping[str, Array],
    *,
    r_max: int | None = None,
    interact: bool | Collection[str] = True,
    projections: int | None = None,
    rows_per_cube: int = ROWS_PER_CUBE,
    largest_r: int = LARGEST_R,
) -> Cubes:
    """Build the cubes that hold at least one row. With no instrument at all, there is one: the constant.

    Args:
        rows: The number of observations, whether products in markets or whole markets.
        continuous: Each continuous instrument's values, by name.
        discrete: Each discrete instrument's values, by name. They are not crossed with one another.
        r_max: The largest r. By default, the largest up to `largest_r` at which a cube averages `rows_per_cube` rows.
        interact: Cross the cubes with each discrete instrument, or those named. The others enter as indicators.
        projections: 1 cuts each continuous instrument alone, and 2 each pair too. By default, up to two instruments
            are cut jointly, up to six get 2, and more get 1. Their own number, or more, cuts them all jointly.
        rows_per_cube, largest_r: See `r_max`.
    """
    for argument, value in (("r_max", r_max), ("projections", projections)):
        if value is not None:
            require_count(argument, value)
    subsets = _projected(list(continuous), projections)
    codes = {name: pd.factorize(np.asarray(values), sort=True)[0] for name, values in discrete.items()}
    if not isinstance(interact, Collection):
        interact = list(discrete) if interact else []
    crossed = [name for name in discrete if name in interact and subsets]
    uncrossed, pooled = [name for name in discrete if name not in crossed], np.zeros(rows, int)
    # Each family of cubes has some continuous instruments, and one grouping of the rows.
    groupings = [codes[name] for name in crossed] or [pooled]
    plan = [(names, groups) for names in subsets for groups in groupings] + [((), codes[name]) for name in uncrossed]
    if not plan:
        plan = [((), pooled)]
    points = {names: _unit_cube(rows, {name: continuous[name] for name in names}) for names in {(), *subsets}}
    families, cubes, memberships = [], 0, 0
    for names, groups in plan:
        families.append(family := _Family(points[names], groups, r_max, rows_per_cube, largest_r))
        cubes, memberships = cubes + family.most_cubes, memberships + rows + family.memberships
        if memberships > MOST_MEMBERSHIPS:
            raise _too_many(f"The cubes need more than {memberships:,} entries", MOST_MEMBERSHIPS)
        if cubes > MOST_CUBES:
            raise _too_many(f"There could be more than {cubes:,} cubes with a row in them", MOST_CUBES)
    distinct = _distinct(_joined([family.cubes() for family in families]))
    largest = [family.r_max for family in families if family.r_max]
    return replace(distinct, description=_describe(len(distinct), subsets, crossed, uncrossed, largest))


class _Family:
    """The cubes of every r over some continuous instruments, crossed with one discrete instrument."""

    def __init__(self, points: Array, groups: Array, r_max: int | None, rows_per_cube: int, largest_r: int) -> None:
        self.dimensions, self.levels = points.shape[1], int(groups.max()) + 1
        if not self.dimensions:
            r_max = 0
        elif r_max is None:
            sides = (len(points) / self.levels / rows_per_cube) ** (1 / self.dimensions)
            r_max = int(np.clip(sides / 2 + 1e-9, 1, largest_r))
        if r_max**2 > MOST_CUBES:
            raise _too_many(f"r_max={r_max:,} cuts one instrument into {r_max * (r_max + 1):,} cubes", MOST_CUBES)
        self.r_max, self.rs = r_max, np.arange(1, r_max + 1) if r_max else np.array([0])
        edges = np.unique(np.concatenate([[0, 1], *(np.arange(2 * r) / (2 * r) for r in self.rs)]))
        slots = np.searchsorted(edges[1:-1], points)
        self.cell_of = _number(groups, slots, len(edges))
        member = np.empty(self.cell_of.max() + 1, int)
        member[self.cell_of] = np.arange(len(points))
        self.groups, self.centres = groups[member], ((edges[:-1] + edges[1:]) / 2)[slots[member]]
        self.memberships = len(member) * len(self.rs)
        self.most_cubes = int(np.minimum(self.levels * (2.0 * self.rs) ** self.dimensions, len(member)).sum())

    def cubes(self) -> Cubes:
        cells, rows = len(self.groups), len(self.cell_of)
        cube_of, sizes = np.empty((len(self.rs), cells), np.int32), np.zeros(len(self.rs), int)
        for level, r in enumerate(self.rs):
            numbers = _number(self.groups, (self.centres * (2 * r)).astype(int), 2 * int(r))
            cube_of[level], sizes[level] = numbers + sizes.sum(), numbers.max() + 1
        starts = np.arange(0, cube_of.size + 1, len(self.rs), dtype=np.int32)
        of_cells = sparse.csc_array((np.ones(cube_of.size), cube_of.T.ravel(), starts), (sizes.sum(), cells)).tocsr()
        each_row = np.arange(rows + 1, dtype=np.int32)
        of_rows = sparse.csc_array((np.ones(rows), self.cell_of.astype(np.int32), each_row), (cells, rows))
        mass = (100.0 + self.rs) ** -2
        weights = mass / mass.sum() / (2.0 * self.rs) ** self.dimensions / self.levels
        counts = (of_cells @ np.bincount(self.cell_of)).astype(int)
        dimensions = np.full(len(counts), self.dimensions)
        return Cubes(np.repeat(weights, sizes), counts, np.repeat(self.rs, sizes), dimensions, "", of_cells, of_rows)


def _number(groups: Array, positions: Array, sides: int) -> Array:
    """Number the occupied combinations of a group and a position on each axis, in their natural order."""
    for position in positions.T:
        keys = groups * sides + position
        if keys.max() < 8 * len(keys):
            occupied = np.zeros(keys.max() + 1, bool)
            occupied[keys] = True
            groups = (np.cumsum(occupied) - 1)[keys]
        else:
            groups = np.unique(keys, return_inverse=True)[1]
    return groups


def _projected(names: list[str], projections: int | None) -> list[tuple[str, ...]]:
    projections = projections or (2 if len(names) <= MOST_IN_PAIRS else 1)
    if projections >= len(names):
        return [tuple(names)] if names else []
    return [subset for size in range(1, projections + 1) for subset in combinations(names, size)]


def _unit_cube(rows: int, instruments: Mapping[str, Array]) -> Array:
    """Whiten by the symmetric root of the correlations, so that neither units nor order matter."""
    if not instruments:
        return np.empty((rows, 0))
    z, names = np.column_stack([np.asarray(values, float) for values in instruments.values()]), list(instruments)
    if (bad := ~np.isfinite(z).all(axis=0)).any():
        raise InputError(f"The instrument '{names[np.argmax(bad)]}' has missing or infinite values. Fill them in.")
    if (constant := np.ptp(z, axis=0) <= 1e-12 * np.abs(z).max(axis=0)).any():
        raise InputError(f"The continuous instrument '{names[np.argmax(constant)]}' is constant. Remove it.")
    z = (z - z.mean(axis=0)) / z.std(axis=0, ddof=1)
    variances, axes = np.linalg.eigh(z.T @ z / (rows - 1))
    if variances[0] < 1e-12:
        raise InputError(f"The continuous instruments {listing(names)} are collinear. Remove one.")
    return ndtr(z @ (axes / np.sqrt(variances)) @ axes.T)


def _joined(parts: list[Cubes]) -> Cubes:
    """Give each family an equal part of the weight."""
    if len(parts) == 1:
        return parts[0]
    weights, counts, r, dimensions = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("weights", "counts", "r", "dimensions")
    )
    of_cells = sparse.csr_array(sparse.block_diag([part.factors[0] for part in parts], format="csr"))
    of_rows = sparse.csc_array(sparse.vstack([part.factors[1] for part in parts], format="csc"))
    return Cubes(weights / len(parts), counts, r, dimensions, "", of_cells, of_rows)


def _distinct(cubes: Cubes) -> Cubes:
    """Merge cubes that mark the same rows, which are found by comparing two sums of random integers."""
    rows = cubes.factors[1].shape[1]
    tags = np.random.default_rng(0).integers(2**53 // rows, size=(rows, 2)).astype(float)
    sums = cubes.sums(tags).astype(np.int64)
    low, high = pd.factorize(sums[:, 0])[0], pd.factorize(sums[:, 1])[0]
    kind = pd.factorize(low * len(cubes) + high)[0]
    if kind.max() + 1 == len(cubes):
        return cubes
    first = np.flatnonzero(np.diff(np.maximum.accumulate(kind), prepend=-1))
    return replace(cubes.select(first), weights=np.bincount(kind, cubes.weights))


def _describe(
    cubes: int, subsets: list[tuple[str, ...]], crossed: list[str], uncrossed: list[str], rs: list[int]
) -> str:
    parts = []
    if subsets:
        names = listing(dict.fromkeys(name for subset in subsets for name in subset), 8)
        depth = max(map(len, subsets))
        way = ""
        if len(subsets) > 1:
            way = f" in projections on up to {depth}" if depth > 1 else ", one at a time,"
        reach = f"{min(rs)}" if min(rs) == max(rs) else f"between {min(rs)} and {max(rs)}"
        parts.append(f"cubes of {names}{way} with r up to {reach}")
    if crossed:
        parts[0] += f", crossed with indicators of {listing(crossed, 8)}"
    if uncrossed:
        parts.append(f"indicators of {listing(uncrossed, 8)}")
    return f"{cubes:,} distinct: " + (", plus ".join(parts) or "the constant")


def _too_many(found: str, limit: int) -> TooManyCubes:
    return TooManyCubes(
        f"{found}, above the limit of {limit:,} that fits in memory. Lower `r_max`, use fewer instruments, or pass "
        "projections=1 or interact=False."
    )
