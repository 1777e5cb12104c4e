"""The moments m = g(z) (v'X beta - sup v'delta), whose means are at most zero in the identified set (theorem 1).

A moment is measured by the ratio sum(m) / sqrt(sum(m^2)). It is an increasing function of the paper's
sqrt(n) mean(m) / sd(m), and its denominator is convex in beta.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpecdemand.errors import SolveError, listing
from mpecdemand.formulations.market_size.coordinates import Coordinates
from mpecdemand.formulations.market_size.directions import Moments
from mpecdemand.formulations.market_size.outside import Curve
from mpecdemand.formulations.market_size.sums import WeightedSums, weighted_sums
from mpecdemand.runtime.arrays import Array

# Inversions and tangents are kept, since the searches for different ends start at the same points.
MOST_CACHED_BYTES, MOST_TANGENT_BYTES = 300_000_000, 10_000_000
# Keeps the ratio defined, and near zero, for a moment that fits exactly.
TINY_SQUARES = 1e-16


class InversionError(SolveError):
    """Some market's shares have no inverse at a theta that the search tried."""


@dataclass(frozen=True)
class Support:
    """One theta's inversions, as (rows, nodes), and h = sup v'delta in each cell. Slopes add an axis for theta."""

    theta: Array
    delta: Array
    delta_slopes: Array
    h: Array
    h_slopes: Array


class Inequalities:
    """The moments as functions of the x of `coordinates`."""

    def __init__(self, curve: Curve, moments: Moments, theta_limit: float) -> None:
        self.model, self.curve, self.moments = curve.model, curve, moments
        effects = moments.selection.effects
        self.coordinates, self.markets = Coordinates(curve.model, effects, theta_limit), len(curve.low)
        self.dummies = self.model.effects.dummies[:, effects]
        self.leaves_effects_out = len(effects) < self.model.effects.dummies.shape[1]
        self.X = np.hstack([self.model.linear.values, self.dummies.toarray()])
        self.inversions = 0
        self._supports: dict[bytes, Support] = {}
        self._tangents: dict[tuple[bytes, float, bool], tuple[Array, Array]] = {}
        coordinates = self.coordinates
        design = self.X[:, coordinates.free[: coordinates.linear]] * coordinates.scale[: coordinates.linear]
        self.W, self.design = moments.V @ design, self.as_weighed(design)
        self._held = moments.V @ (self.X @ coordinates.split(np.zeros(len(coordinates)))[0])
        self._sums_of_W = WeightedSums(moments, self.W)
        self._GW = self._sums_of_W(np.ones(len(self.W)))

    def up_to(self, theta_limit: float) -> "Inequalities":
        """Return these inequalities with another limit on theta. Both share their inversions."""
        other = copy.copy(self)
        other.coordinates = Coordinates(self.model, self.moments.selection.effects, theta_limit)
        return other

    def as_weighed(self, values: Array) -> Array:
        """Return what the directions can see of each row's values. `design` is the regressors in this form."""
        selection = self.moments.selection
        values, market_of = values[selection.rows], self.model.data.market_of[selection.rows]
        if not selection.sums_to_zero:
            return values
        counts = np.bincount(market_of)[market_of]
        return np.apply_along_axis(lambda v: v - np.bincount(market_of, v)[market_of] / counts, 0, values)

    def statistic(self, ratio: Array | float) -> Array:
        """Convert a ratio to the paper's scale."""
        with np.errstate(divide="ignore"):
            return ratio / np.sqrt(np.maximum(1 - np.square(ratio) / self.markets, 0))

    def ratio(self, statistic: float) -> float:
        """Convert a positive value on the paper's scale to a ratio."""
        return float((statistic**-2 + 1 / self.markets) ** -0.5) if statistic else 0.0

    def support(self, x: Array) -> Support:
        """Return the inversions at the theta of x."""
        return self.support_at(self.coordinates.split(x)[1])

    def support_at(self, theta: Array) -> Support:
        """Return the inversions at theta. They are made once, from the nearest ones already made."""
        if (key := theta.tobytes()) not in self._supports:
            self._supports[key] = new = self._invert(theta.copy())
            size = new.delta.nbytes + new.delta_slopes.nbytes + new.h.nbytes + new.h_slopes.nbytes
            if len(self._supports) > max(MOST_CACHED_BYTES // size, 3):
                del self._supports[next(iter(self._supports))]
        return self._supports[key]

    def cells(self, x: Array) -> Array:
        """Return v'X beta - h in each cell."""
        return self.W @ x[: self.coordinates.linear] + self._held - self.support(x).h

    def ratios(self, x: Array) -> Array:
        """Return every moment's ratio."""
        m, G = self.cells(x), self.moments.G
        return np.asarray(G @ m / np.sqrt(G @ m**2 + TINY_SQUARES))

    def largest(self, x: Array) -> float:
        """Return the largest ratio."""
        return float(self.ratios(x).max())

    def largest_of_many(self, xs: Array) -> Array:
        """Return the largest ratio at each of several points that share their theta."""
        m = self.W @ xs[:, : self.coordinates.linear].T + (self._held - self.support(xs[0]).h)[:, None]
        sums = self.moments.G @ m
        return np.max(sums / np.sqrt(self.moments.G @ np.square(m, out=m) + TINY_SQUARES), axis=0)

    def tangent(self, x: Array, level: float, with_theta: bool = True) -> tuple[Array, Array]:
        """Return the value and the Jacobian of sum(m) - level sqrt(sum(m^2)), each row over its root at x.

        That function is concave in beta, so at one theta every point that the tangent accepts is in the set.
        """
        key = x.tobytes(), level, with_theta
        if key not in self._tangents:
            self._tangents[key] = self._tangent(x, level, with_theta)
            if len(self._tangents) > MOST_TANGENT_BYTES // max(self._tangents[key][1].nbytes, 1) + 1:
                del self._tangents[next(iter(self._tangents))]
        return self._tangents[key]

    def _tangent(self, x: Array, level: float, with_theta: bool) -> tuple[Array, Array]:
        m, G, coordinates = self.cells(x), self.moments.G, self.coordinates
        root = np.sqrt(G @ m**2 + TINY_SQUARES)
        jacobian = np.zeros((len(root), len(coordinates)), order="F")
        jacobian[:, : coordinates.linear] = self._GW - (level / root)[:, None] * self._sums_of_W(m)
        if with_theta and coordinates.is_theta.any():
            slopes = self.support(x).h_slopes[:, coordinates.free[coordinates.linear :] - coordinates.coefficients]
            by_theta = (level / root)[:, None] * weighted_sums(G, m, slopes) - G @ slopes
            jacobian[:, coordinates.linear :] = by_theta * coordinates.scale[coordinates.linear :]
        return G @ m / root - level, jacobian / root[:, None]

    def by_market(self, x: Array) -> Array:
        """Return the (markets, moments) matrix of m."""
        cells = np.arange(len(self.W))
        m = sparse.csr_array((self.cells(x), (cells, self.moments.market_of)), (len(cells), self.markets))
        return (self.moments.G @ m).toarray().T

    def _invert(self, theta: Array) -> Support:
        curve, V, start = self.curve, self.moments.V, None
        if self._supports:
            near = min(self._supports.values(), key=lambda s: np.sum(((s.theta - theta) / self.model.theta.scale) ** 2))
            start = (near.delta + near.delta_slopes @ (theta - near.theta)).ravel()
        with np.errstate(all="ignore"):
            delta, slopes = curve.system.invert(theta, curve.shares, start)
        self.inversions += 1
        shape = len(self.X), curve.nodes.shape[1]
        delta, slopes = delta.reshape(shape), slopes.reshape(*shape, len(theta))
        if (failed := ~np.isfinite(delta.sum(axis=1) + slopes.sum(axis=(1, 2)))).any():
            data, where = self.model.data, zip(self.model.theta.names, theta, strict=True)
            raise InversionError(
                f"The shares of markets {listing(data.markets[data.market_totals(failed) > 0])} cannot be inverted at "
                f"{listing(f'{name} = {value:.4g}' for name, value in where)}, so the sets are unknown there. Narrow "
                "the search with Model(bounds=...)."
            )
        values = V @ delta
        best = np.arange(len(values)), values.argmax(axis=1)
        by_node = (V @ slopes.reshape(len(slopes), -1)).reshape(*values.shape, len(theta))
        return Support(theta, delta, slopes, values[best], by_node[best])


def regression(inequalities: Inequalities, theta: Array) -> Array:
    """Return the x that two-stage least squares gives at this theta, over its scale, and at average outside shares."""
    coordinates, x = inequalities.coordinates, np.append(np.zeros(inequalities.coordinates.linear), theta)
    delta, endogenous = inequalities.support(x).delta.mean(axis=1), coordinates.endogenous
    x[endogenous] = coordinates.model.fit_beta(delta)[coordinates.free[endogenous]] / coordinates.scale[endogenous]
    others = np.delete(np.arange(coordinates.linear), endogenous)
    residuals = inequalities.as_weighed(delta - inequalities.X @ coordinates.split(x)[0])
    x[others] = np.linalg.lstsq(inequalities.design[:, others], residuals)[0]
    return np.clip(x, coordinates.lower, coordinates.upper)
