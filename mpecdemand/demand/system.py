"""Shares and their inverse for all markets together."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mpecdemand.data.sales import Shares
from mpecdemand.demand.chunks import Chunk, make_chunks
from mpecdemand.demand.draws import Draws
from mpecdemand.demand.inversion import MOST_STEPS, Inverse, slopes_at, step_towards
from mpecdemand.demand.nested import choices
from mpecdemand.demand.tastes import Tastes
from mpecdemand.errors import InputError
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.threads import map_threads

T = TypeVar("T")

MOST_MARKET_ENTRIES = 100_000_000
MOST_CACHED_ENTRIES = 20_000_000
FEWEST_THREADED_ENTRIES = 150_000
# What an inversion costs for each choice probability, and in all, in the operations of a factorisation.
WORK_PER_ENTRY, LEAST_WORK = 50, 2e7


@dataclass(frozen=True)
class GuessedShares(Shares):
    """Shares, with mean utilities that nearly give them. An inversion that has no better start begins there."""

    delta: Array


class DemandSystem:
    """The map from (theta, delta) to shares."""

    def __init__(self, market_of: Array, tastes: Tastes, draws: Draws, nest_of: Array | None) -> None:
        self.market_of, self.tastes, self.draws, self.nest_of = market_of, tastes, draws, nest_of
        self.products = np.bincount(market_of)
        entries = (self.products + 1) * draws.counts
        if entries.max() > MOST_MARKET_ENTRIES:
            raise InputError(
                f"The largest market needs {entries.max():,} choice probabilities (goods times draws), above the "
                f"limit of {MOST_MARKET_ENTRIES:,}. Use fewer draws."
            )
        self.entries = int(entries.sum())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "chunks"}

    @property
    def is_closed_form(self) -> bool:
        """Whether all consumers are alike, so that the inverse is Berry's (1994)."""
        return not len(self.tastes)

    @property
    def fits_in_cache(self) -> bool:
        """Whether all choice probabilities are worth keeping between a value and its derivatives."""
        return self.entries <= MOST_CACHED_ENTRIES

    @property
    def inversion_advantage(self) -> float:
        """The work of a solver's factorising the share equations, over that of inverting them at each trial value.

        The solver's work grows as the cube of a market's products, and the inversion's with the draws.
        """
        factorising = float(np.sum(self.products**3.0))
        return 0.0 if self.is_closed_form else factorising / (WORK_PER_ENTRY * self.entries + LEAST_WORK)

    @property
    def is_faster_inverted(self) -> bool:
        """Whether a nested fixed point is faster than share equations as constraints."""
        return self.inversion_advantage > 1

    @cached_property
    def chunks(self) -> list[Chunk]:
        """The markets, in groups that have equally many products."""
        return make_chunks(self.market_of, self.tastes, self.draws, self.nest_of)

    def chunk_of(self, market: int) -> Chunk:
        """Return one market as a chunk of its own."""
        number, place = self.places[market]
        whole, only = self.chunks[number], slice(place, place + 1)
        nests = None if whole.nests is None else whole.nests[only]
        return Chunk(whole.markets[only], whole.rows[only], whole.x[only], nests, self.tastes, self.draws)

    @cached_property
    def places(self) -> dict[int, tuple[int, int]]:
        """For each market, the number of its chunk and its position there."""
        return {t: (number, place) for number, chunk in enumerate(self.chunks) for place, t in enumerate(chunk.markets)}

    def map(self, function: Callable[..., T], *per_chunk: Iterable[Any]) -> list[T]:
        """Call `function(chunk, ...)` for every chunk, on several threads when there is enough work."""
        tasks = list(zip(self.chunks, *per_chunk, strict=True))
        return map_threads(function, tasks, parallel=self.entries >= FEWEST_THREADED_ENTRIES)

    def by_row(self, per_chunk: list[Array]) -> Array:
        """Gather (M, J, ...) arrays into the order of the rows."""
        gathered = np.empty((len(self.market_of), *per_chunk[0].shape[2:]))
        for chunk, values in zip(self.chunks, per_chunk, strict=True):
            gathered[chunk.rows] = values
        return gathered

    def by_good(self, per_chunk: list[Array]) -> tuple[Array, Array]:
        """Gather (M, J + 1) arrays into one value for each row, and one for each market's outside good."""
        outside = np.empty(len(self.products))
        for chunk, values in zip(self.chunks, per_chunk, strict=True):
            outside[chunk.markets] = values[:, -1]
        return self.by_row([values[:, :-1] for values in per_chunk]), outside

    def shares(self, theta: Array, delta: Array) -> Shares:
        """Return the choice probabilities."""
        inside, outside = self.by_good(self.map(lambda chunk: choices(chunk, theta, delta[chunk.rows]).log_shares))
        return Shares(np.exp(inside), np.exp(outside))

    def log_odds(self, shares: Shares) -> Array:
        """Return log(s_j / s_0), the logit's mean utilities."""
        return np.log(shares.inside) - np.log(shares.outside)[self.market_of]

    def market_nests(self) -> Array:
        """Number the pairs of a market and a nest, and return each row's."""
        assert self.nest_of is not None
        return np.unique(self.market_of * (self.nest_of.max() + 1) + self.nest_of, return_inverse=True)[1]

    def closed_form_slopes(self, shares: Shares) -> Array:
        """Return the constant derivative of Berry's inverse in theta: minus the log share within the nest."""
        if self.nest_of is None:
            return np.empty((len(self.market_of), 0))
        cell = self.market_nests()
        return -np.log(shares.inside / np.bincount(cell, shares.inside)[cell])[:, None]

    def slopes(self, theta: Array, delta: Array) -> Array:
        """Return the derivative of delta in theta that keeps the shares constant."""
        if self.is_closed_form:
            return self.closed_form_slopes(self.shares(theta, delta))
        return self.by_row(self.map(lambda chunk: slopes_at(choices(chunk, theta, delta[chunk.rows]))))

    def step_towards(self, shares: Shares, theta: Array, delta: Array) -> Array:
        """Return the change in delta that gives these shares, to first order."""
        log_odds = self.log_odds(shares)
        steps = self.map(lambda chunk: step_towards(choices(chunk, theta, delta[chunk.rows]), log_odds[chunk.rows]))
        return self.by_row(steps)

    def invert(
        self, theta: Array, shares: Shares, start: Array | None = None, *, most_steps: int = MOST_STEPS
    ) -> tuple[Array, Array]:
        """Return the delta that gives these positive shares, and its derivative in theta. NaN marks a failure."""
        log_odds = self.log_odds(shares)
        if self.is_closed_form:
            slopes = self.closed_form_slopes(shares)
            return log_odds + slopes @ theta, slopes
        if start is None and isinstance(shares, GuessedShares):
            start = shares.delta

        def solve(chunk: Chunk) -> tuple[Array, Array]:
            guess = None if start is None else start[chunk.rows]
            inverse = Inverse(chunk, theta, log_odds[chunk.rows], guess, most_steps)
            return inverse.delta, inverse.jacobian

        solved = self.map(solve)
        return self.by_row([delta for delta, _ in solved]), self.by_row([slopes for _, slopes in solved])
