"""Rules that integrate over independent standard normal tastes."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from mpecdemand.errors import InputError, require_count
from mpecdemand.runtime.arrays import Array

MOST_NODES = 1_000_000


class Integration(ABC):
    """A rule gives nodes and weights. Every market uses the same ones, so the order of markets cannot matter."""

    @abstractmethod
    def size(self, dimensions: int) -> int:
        """Return the number of nodes, without building them."""

    @abstractmethod
    def _build(self, dimensions: int) -> tuple[Array, Array]: ...

    def nodes(self, dimensions: int) -> tuple[Array, Array]:
        """Return the nodes (one row each) and their weights."""
        if dimensions == 0:
            return np.empty((1, 0)), np.ones(1)
        if (size := self.size(dimensions)) > MOST_NODES:
            raise InputError(
                f"{self} has {size:,} nodes in {dimensions} dimensions, above the limit of {MOST_NODES:,}. "
                "Use fewer nodes, or a rule such as Sobol(1024)."
            )
        return self._build(dimensions)


@dataclass(frozen=True)
class Quadrature(Integration):
    """The Gauss-Hermite product rule, for `Model(integration=...)`. Use it with up to three random coefficients.

    Args:
        nodes_per_dimension: At most 200. The rule is exact for polynomials of degree below twice this.
    """

    nodes_per_dimension: int

    def __post_init__(self) -> None:
        require_count("nodes_per_dimension", self.nodes_per_dimension)
        if self.nodes_per_dimension > 200:
            raise InputError(f"{self} would have weights too small to compute. Use at most 200 nodes, or Sobol.")

    def size(self, dimensions: int) -> int:
        """Return the number of nodes, without building them."""
        return int(int(self.nodes_per_dimension) ** dimensions)

    def _build(self, dimensions: int) -> tuple[Array, Array]:
        points, weights = np.polynomial.hermite_e.hermegauss(self.nodes_per_dimension)
        grid = np.indices([len(points)] * dimensions).reshape(dimensions, -1).T
        return points[grid], (weights / weights.sum())[grid].prod(axis=1)


@dataclass(frozen=True)
class Sampling(Integration):
    """A rule of `n` equally weighted, seeded draws."""

    n: int
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("n", self.n)
        require_count("seed", self.seed, least=0)

    def size(self, dimensions: int) -> int:
        """Return the number of nodes, without building them."""
        return self.n

    @abstractmethod
    def _uniform(self, dimensions: int) -> Array: ...

    def _build(self, dimensions: int) -> tuple[Array, Array]:
        return ndtri(np.clip(self._uniform(dimensions), 1e-12, 1 - 1e-12)), np.full(self.n, 1 / self.n)


@dataclass(frozen=True)
class Sobol(Sampling):
    """Scrambled Sobol points, for `Model(integration=...)`. Use them with more than three random coefficients.

    Args:
        n: The number of points. A power of two is best.
        seed: The seed of the scrambling.
    """

    def _uniform(self, dimensions: int) -> Array:
        from scipy.stats import qmc

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            return qmc.Sobol(dimensions, rng=self.seed).random(self.n)


@dataclass(frozen=True)
class Halton(Sampling):
    """Scrambled Halton points, for `Model(integration=...)`. An alternative to `Sobol` that suits any `n`.

    Args:
        n: The number of points.
        seed: The seed of the scrambling.
    """

    def _uniform(self, dimensions: int) -> Array:
        from scipy.stats import qmc

        return qmc.Halton(dimensions, rng=self.seed).random(self.n)


@dataclass(frozen=True)
class MonteCarlo(Sampling):
    """Pseudo-random draws, for `Model(integration=...)`. `Sobol` is usually more accurate for the same `n`.

    Args:
        n: The number of draws.
        seed: The seed of the draws.
    """

    def _uniform(self, dimensions: int) -> Array:
        return np.random.default_rng(self.seed).random((self.n, dimensions))


def default_rule(dimensions: int) -> Integration:
    """Return quadrature in up to three dimensions, and Sobol points in more."""
    return Quadrature({0: 1, 1: 15, 2: 9, 3: 7}[dimensions]) if dimensions <= 3 else Sobol(1024)
