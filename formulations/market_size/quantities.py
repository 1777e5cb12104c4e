"""Ranges of one market's elasticities, markups, diversion ratios and demand shocks (theorem 4 and corollary 1).

Each is a range over the parameters in a set and over the outside share of that market.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from mpecdemand.counterfactuals.attributes import checked_slopes
from mpecdemand.counterfactuals.substitution import flows
from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.inversion import Inverse
from mpecdemand.demand.logit import Logit
from mpecdemand.demand.nested import choices
from mpecdemand.errors import InputError, SolveError, warn
from mpecdemand.formulations.market_size.global_search import SearchedSet
from mpecdemand.formulations.market_size.inequalities import Inequalities
from mpecdemand.formulations.market_size.local import Objective
from mpecdemand.inference.intervals import EMPTY, Interval
from mpecdemand.runtime.arrays import Array

DIFFERENCE = 1e-6
# A slope this small is the rounding error of a difference.
ROUNDING = 1e-8
# Outside shares to try in the one market.
POINTS = 49
# The part of a quantity that those points may miss without a warning.
COARSE = 1e-3

# From beta with the fixed effects, and the choices at each outside share, to (outside shares, entries).
Quantity = Callable[[Array, Logit], Array]


class Market:
    """One market at many outside shares. Products are in the order of `rows`."""

    def __init__(self, inequalities: Inequalities, position: int) -> None:
        self.inequalities, self.position, self.model = inequalities, position, inequalities.model
        curve = inequalities.curve
        w = curve.spread(1 if curve.low[position] == curve.high[position] else POINTS, position)
        alone, copies = self.model.demand.chunk_of(position), np.zeros(len(w), int)
        nests = None if alone.nests is None else alone.nests[copies]
        self.chunk: Chunk = replace(
            alone, markets=alone.markets[copies], rows=alone.rows[copies], x=alone.x[copies], nests=nests
        )
        self.rows = alone.rows[0]
        self._log_odds = np.log(curve.inside[self.rows]) + w[:, None]
        self.inverse = lru_cache(64)(self._invert)

    def elasticities(self, places: Array) -> Quantity:
        """Return the elasticity of j's share in k's price, at j n + k, for the n products at these places."""
        slope, prices = self._price_slope(places), self.model.data.prices("An elasticity")[self.rows[places]]

        def elasticities(beta: Array, point: Logit) -> Array:
            return (_among(point, places).responses(slope(beta, point))[:, :-1] * prices).reshape(len(point.delta), -1)

        return elasticities

    def diversion(self, places: Array, quality: bool = False) -> tuple[Quantity, Quantity]:
        """Return the part of j's lost sales that goes to k, at j (n + 1) + k, and the slope of each one's demand."""
        slope = None if quality else self._price_slope(places)
        # A marginal utility that all consumers share cancels, even where it is zero.
        if not self.model.tastes.characteristics.using(self.model.data.names.price).any():
            slope = None

        def moved(beta: Array, point: Logit) -> Array:
            part, marginal_utility = _among(point, places), -np.ones(1) if slope is None else slope(beta, point)
            outside = -(part.V[:, :-1] * marginal_utility) @ part.P[:, -1:].mT
            return np.concatenate([flows(part, marginal_utility), outside], axis=2)

        def ratios(beta: Array, point: Logit) -> Array:
            everywhere = moved(beta, point)
            with np.errstate(all="ignore"):
                return (-everywhere / np.diagonal(everywhere, 0, 1, 2)[..., None]).reshape(len(everywhere), -1)

        return ratios, lambda beta, point: np.diagonal(moved(beta, point), 0, 1, 2)

    def markups(self, places: Array, ownership: Array, relative: bool = True) -> tuple[Quantity, Quantity]:
        """Return (p - c) / p or p - c under Bertrand pricing, and the weakest slope of each one's firm's demand."""
        from scipy.sparse.csgraph import connected_components

        # Only the products that share an owner with these enter their markups.
        group_of = connected_components(ownership != 0, directed=False)[1]
        linked = np.flatnonzero(np.isin(group_of, group_of[places]))
        ownership, wanted = ownership[np.ix_(linked, linked)], np.searchsorted(linked, places)
        firms, firm_of = np.unique(ownership[wanted] != 0, axis=0, return_inverse=True)
        slope, prices = self._price_slope(linked), self.model.data.prices("A markup")[self.rows[linked]]

        def markups(beta: Array, point: Logit) -> Array:
            matrices = ownership * flows(_among(point, linked), slope(beta, point))
            matrices[np.linalg.slogdet(matrices).sign == 0] = np.nan
            return (np.linalg.solve(matrices, -np.ones(len(prices))) / (prices if relative else 1))[:, wanted]

        def slopes(beta: Array, point: Logit) -> Array:
            matrices = flows(_among(point, linked), slope(beta, point))
            weakest = [np.linalg.eigvals(matrices[:, own][:, :, own]).real.max(axis=1) for own in firms]
            return np.column_stack(weakest)[:, firm_of.ravel()]

        return markups, slopes

    def shocks(self, places: Array) -> Quantity:
        """Return xi."""
        X = self.inequalities.X[self.rows[places]]
        return lambda beta, point: point.delta[:, places] - X @ beta

    def _invert(self, theta: tuple[float, ...]) -> Inverse:
        with np.errstate(all="ignore"):
            inverse = Inverse(self.chunk, np.array(theta), self._log_odds)
        if not np.isfinite(inverse.delta).all():
            raise SolveError(
                "The market's shares cannot be inverted at some parameters in the set, so the range is unknown. "
                "Narrow the search with Model(bounds=...)."
            )
        return inverse

    def _price_slope(self, places: Array) -> Callable[[Array, Logit], Array]:
        """Return the function that gives each draw's marginal utility of the prices at these places."""
        model, price = self.model, self.model.data.require("price", "Computing price effects")
        terms = model.linear, model.tastes.characteristics
        if not any(part.using(price).any() for part in terms):
            raise InputError(
                f"No term of the model uses the price '{price}'. Write it in the formula, as in log({price})."
            )
        linear, varying = (checked_slopes(part, model.data.products, price)[self.rows[places]] for part in terms)
        return lambda beta, point: (linear @ beta[: linear.shape[1]])[:, None] + varying @ point.coefficients


def _among(point: Logit, places: Array) -> Logit:
    """Return these products alone, at every outside share, so that no matrix has the size of the whole market."""
    return point.among(np.arange(len(point.delta))[:, None], np.tile(places, (len(point.delta), 1)))


class Ranges:
    """The ends of a quantity's entries over one set. All entries share each evaluation."""

    def __init__(self, market: Market, quantity: Quantity, region: SearchedSet, least_unit: float = 0.0) -> None:
        self.market, self.quantity, self.region, self.least_unit = market, quantity, region, least_unit
        self._values, self._slopes = (lru_cache(16)(function) for function in (self._evaluate, self._differentiate))
        self.points = list({x.tobytes(): x for x in region.explore()}.values())

    def interval(self, entry: int) -> Interval:
        """Return the least and the greatest value of an entry."""
        return EMPTY if self.region.is_empty else (0.0 - self._end(entry, -1), self._end(entry, 1))

    def may_reach_zero(self, entry: int) -> bool:
        """Say whether an entry is anywhere not negative."""
        if self.region.is_empty:
            return False
        return bool(self._known[:, 1, entry].max() >= 0 or self._end(entry, 1) >= 0)

    def _end(self, entry: int, sign: int) -> float:
        """Return the greatest value of `sign` times an entry."""
        known = sign * self._known[:, (1 + sign) // 2, entry]
        if not np.isfinite(known).all():
            raise SolveError("A quantity cannot be computed at some parameters in the set, so its range is unknown.")
        unit = max(float(np.median(np.abs(self._known[..., entry]).max(axis=1))), self.least_unit, 1e-300)

        def value(x: Array) -> float:
            return float(np.max(sign * self._values(x.tobytes())[:, entry])) / unit

        def gradient(x: Array) -> Array:
            best = np.argmax(sign * self._values(x.tobytes())[:, entry])
            slopes = sign * self._slopes(x.tobytes())[:, best, entry] / unit
            return np.where(np.abs(slopes) > ROUNDING / np.maximum(1, np.abs(x)), slopes, 0)

        end, x = self.region.maximum(Objective(value, gradient), self.points, known)
        if np.isfinite(end) and (missed := missed_peak(sign * self._values(x.tobytes())[:, entry])) > COARSE * unit:
            warn(
                f"The end {sign * unit * end:.4g} may fall short by about {missed:.1g}, since its extreme lies between "
                "the outside shares that were tried. Narrow the range of the outside share."
            )
        return unit * end

    @cached_property
    def _known(self) -> Array:
        """The least and the greatest values at each known point, (points, 2, entries)."""
        along = (self._values(x.tobytes()) for x in self.points)
        return np.array([(values.min(axis=0), values.max(axis=0)) for values in along])

    def _evaluate(self, key: bytes) -> Array:
        beta, theta = self.market.inequalities.coordinates.split(np.frombuffer(key))
        return self.quantity(beta, self.market.inverse(tuple(theta)).point)

    def _differentiate(self, key: bytes) -> Array:
        """Forward differences, with delta moved along its tangent."""
        x, coordinates, slopes = np.frombuffer(key), self.market.inequalities.coordinates, []
        inverse, steps = self.market.inverse(tuple(coordinates.split(x)[1])), DIFFERENCE * np.maximum(1, np.abs(x))
        for k, moved in enumerate(x + np.diag(steps)):
            (beta, theta), point = coordinates.split(moved), inverse.point
            if coordinates.is_theta[k]:
                point = choices(inverse.chunk, theta, inverse.delta + inverse.jacobian @ (theta - inverse.theta))
            slopes.append((self.quantity(beta, point) - self._values(key)) / steps[k])
        return np.array(slopes).reshape(len(x), *self._values(key).shape)


def missed_peak(values: Array) -> float:
    """Return how far a parabola through the greatest of evenly spaced values, and its neighbours, rises above it."""
    best = int(np.argmax(values))
    if best in (0, len(values) - 1):
        return 0.0
    left, middle, right = values[best - 1 : best + 2]
    return float((right - left) ** 2 / (8 * (2 * middle - left - right)))
