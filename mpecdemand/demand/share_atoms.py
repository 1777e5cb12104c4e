"""The two atoms of market shares: log s(theta, delta), and its inverse delta(theta)."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from mpecdemand.algebra.atom import EMPTY, Atom, Pattern
from mpecdemand.data.sales import Shares
from mpecdemand.demand.arrow import ArrowHessian, market_inputs
from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.inversion import hessian_at
from mpecdemand.demand.logit import Logit
from mpecdemand.demand.nested import choices
from mpecdemand.demand.symbolic import symbolic_log_shares
from mpecdemand.demand.system import DemandSystem
from mpecdemand.errors import InputError
from mpecdemand.runtime.arrays import Array, stacked

MOST_NONZEROS = 50_000_000


class LogShares(Atom):
    """(theta, delta) -> (the log share of each row, the log outside share of each market)."""

    name = "log_shares"

    def __init__(self, system: DemandSystem, parameters: int) -> None:
        self.system, self.parameters, self.rows = system, parameters, len(system.market_of)
        self.input_sizes, self.output_sizes = (parameters, self.rows), (self.rows, len(system.products))
        # A solver may never recover from a larger violation of the share equations.
        self.tolerable_violation = 0.1 * self.rows
        nonzeros = int(np.sum((system.products + 1) * (system.products + parameters)))
        if nonzeros > MOST_NONZEROS:
            raise InputError(
                f"The share equations have {nonzeros:,} non-zero derivatives, above the limit of {MOST_NONZEROS:,} "
                "that fits in memory. Use fewer markets or products, or NestedFixedPoint, which needs far less."
            )
        self._arrow = ArrowHessian([chunk.rows for chunk in system.chunks], parameters)
        self._at: Array | None = None
        self._points: list[Logit | None] = []
        self._jacobians: list[Array] | None = None

    def value(self, u: Array) -> Array:
        """Return the log shares."""
        if self.system.fits_in_cache:
            return np.concatenate(self.system.by_good(self._map(u, lambda point: point.log_shares)))
        # The probabilities are too many to keep, so compute the Jacobian now, while they are at hand.
        values, self._jacobians = map(list, zip(*self._map(u, lambda p: (p.log_shares, p.jacobian)), strict=True))
        return np.concatenate(self.system.by_good(values))

    def jacobian_pattern(self) -> Pattern:
        """Return one dense block for each market."""
        blocks = [
            np.broadcast_arrays(self._goods(chunk)[:, :, None], market_inputs(chunk.rows, self.parameters)[:, None])
            for chunk in self.system.chunks
        ]
        return stacked([rows for rows, _ in blocks]), stacked([columns for _, columns in blocks])

    def jacobian(self, u: Array) -> Array:
        """Return the blocks' values."""
        self._move_to(u)
        return stacked(self._jacobians or self._map(u, lambda point: point.jacobian))

    def hessian_pattern(self) -> Pattern:
        """Return an arrow matrix."""
        return self._arrow.pattern()

    def hessian(self, u: Array, weights: Array) -> Array:
        """Return its values."""
        parts = self._map(u, lambda point: self._arrow.split(point.hessian(weights[self._goods(point.chunk)])))
        return self._arrow.values(*zip(*parts, strict=True))

    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return the log shares."""
        return ca.vertcat(*symbolic_log_shares(self.system, u[: self.parameters], u[self.parameters :]))

    def symbolic_size(self) -> int:
        """Return the number of choice probabilities."""
        return int(self.system.products @ self.system.draws.counts)

    def _goods(self, chunk: Chunk) -> Array:
        return np.column_stack([chunk.rows, self.rows + chunk.markets])

    def _move_to(self, u: Array) -> Array:
        if self._at is None or not np.array_equal(u, self._at):
            self._at, self._points, self._jacobians = u.copy(), [None] * len(self.system.chunks), None
        return self._at

    def _map(self, u: Array, read: Callable[[Logit], Any]) -> list[Any]:
        """Read something from every chunk, computing its probabilities once for each point if they fit in memory."""
        theta, delta = np.split(self._move_to(u), [self.parameters])

        def visit(chunk: Chunk, number: int) -> Any:
            point = self._points[number] or choices(chunk, theta, delta[chunk.rows])
            if self.system.fits_in_cache:
                self._points[number] = point
            elif self._jacobians:
                point.jacobian = self._jacobians[number]
            return read(point)

        return self.system.map(visit, range(len(self._points)))


class InverseShares(Atom):
    """theta -> the delta at which the model gives these shares."""

    name = "inverse_shares"

    def __init__(self, system: DemandSystem, parameters: int, shares: Shares) -> None:
        if not (np.all(shares.inside > 0) and np.all(shares.outside > 0)):
            raise InputError("Only positive shares can be inverted, the outside good's included.")
        self.system, self.shares, self.parameters = system, shares, parameters
        self.input_sizes, self.output_sizes = (parameters,), (len(system.market_of),)
        self.is_affine, self.is_implicit = system.is_closed_form, not system.is_closed_form
        self._log_odds = system.log_odds(shares)
        self._last: tuple[Array, Array, Array] | None = None
        if self.is_affine:
            self._last = (np.zeros(parameters), self._log_odds, system.closed_form_slopes(shares))

    def value(self, u: Array) -> Array:
        """Return delta."""
        return self._solve(u)[0]

    def jacobian_pattern(self) -> Pattern:
        """Return a dense matrix."""
        rows, columns = np.indices((len(self._log_odds), self.parameters))
        return rows.ravel(), columns.ravel()

    def jacobian(self, u: Array) -> Array:
        """Return the derivatives of delta."""
        return self._solve(u)[1].ravel()

    def hessian_pattern(self) -> Pattern:
        """Return a dense triangle."""
        rows, columns = EMPTY if self.is_affine else np.triu_indices(self.parameters)
        return rows, columns

    def hessian(self, u: Array, weights: Array) -> Array:
        """Return the triangle's values."""
        if self.is_affine:
            return np.empty(0)
        delta, slopes = self._solve(u)
        if not np.isfinite(delta).all():
            return np.full(len(self.hessian_pattern()[0]), np.nan)

        def block(chunk: Chunk) -> Array:
            return hessian_at(choices(chunk, u, delta[chunk.rows]), slopes[chunk.rows], weights[chunk.rows])

        return np.sum(self.system.map(block), axis=0)[self.hessian_pattern()]

    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return Berry's inverse, or else the share equations."""
        if self.is_affine:
            return self._log_odds + ca.mtimes(ca.DM(self.system.closed_form_slopes(self.shares)), u)
        return symbolic_log_shares(self.system, u, y)[0] - np.log(self.shares.inside)

    def symbolic_size(self) -> int:
        """Return the number of choice probabilities."""
        return int(self.system.products @ self.system.draws.counts)

    def _solve(self, theta: Array) -> tuple[Array, Array]:
        """Return delta and its derivative, starting from a linear extrapolation of the last solution."""
        guess = None
        if self._last is not None:
            last_theta, last_delta, slopes = self._last
            if np.array_equal(theta, last_theta):
                return last_delta, slopes
            guess = last_delta + slopes @ (theta - last_theta)
            if self.is_affine:
                return guess, slopes
        delta, slopes = self.system.invert(theta, self.shares, guess)
        if np.isfinite(delta).all() and np.isfinite(slopes).all():
            self._last = theta.copy(), delta, slopes
            return delta, slopes
        return np.full_like(delta, np.nan), slopes
