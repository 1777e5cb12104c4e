"""What a row's sales say about its shock, when e ~ N(0, s^2) and sales ~ Poisson(exp(a + e)).

Each expectation is a smooth function of a and log s. Its derivatives are covariances with z = e / s, so all of them
follow from the first six moments M_k of z given the sales:

    s dM_k / da = M_{k+1} - M_k M_1 - k M_{k-1},        dM_k / dlog s = M_{k+2} - M_k M_2 - k M_k.

The moments come from the trapezoidal rule around the mode. With few sales and a wide shock the density is far from
normal, and this rule stays accurate there, where a Gauss-Hermite rule does not.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import casadi as ca
import numpy as np
from scipy.special import gammaln

from mpecdemand.formulations.counts.jets import Jet
from mpecdemand.runtime.arrays import Array

# The rule ends where the log density has fallen by this much.
DROP = 30.0
# The step is below both this part of the shock's standard deviation, and the width of the Poisson likelihood's edge.
STEP_IN_DEVIATIONS, LONGEST_STEP = 0.8, 0.33
# A shock so wide that it needs more nodes is no estimate, but a solver's overlong step.
MOST_NODES = 1_000
SYMBOLIC_NODES = 64


@dataclass(frozen=True)
class Posterior:
    """Given the sales: the mean and mean square of z, and the log of the expected rate, log E[exp(a + e)].

    `log_chance` is the log probability of these sales, and `log_spread` is log s itself.
    """

    mean: Any
    square: Any
    log_rate: Any
    log_chance: Any
    log_spread: Any


@dataclass(frozen=True)
class _Peak:
    """The mode of the shock, and the density around it. `library` is NumPy or CasADi."""

    library: ModuleType
    variance: Any
    mode: Any
    log_rate: Any
    rate: Any

    @classmethod
    def of(cls, library: ModuleType, sales: Any, a: Any, log_spread: Any) -> "_Peak":
        # The rate at the mode, times the variance, is Wright's omega function of x. Newton's method gives its log.
        variance = library.exp(2 * log_spread)
        x = a + 2 * log_spread + variance * sales
        y = library.log((x + library.sqrt(x**2 + 4)) / 2)
        for _ in range(6):
            omega = library.exp(y)
            y = y - (y + omega - x) / (1 + omega)
        log_rate = y - 2 * log_spread
        return cls(library, variance, log_rate - a, log_rate, library.exp(log_rate))

    @property
    def deviation(self) -> Any:
        return 1 / self.library.sqrt(1 / self.variance + self.rate)

    def fall(self, t: Any, expm1: Any) -> Any:
        """Return how far the log density is below its peak, at the distance t from the mode."""
        return t * (t / (2 * self.variance) - self.rate) + self.rate * expm1

    def ends(self) -> tuple[Any, Any]:
        """Return the distances beyond which the density is negligible, even after multiplying it by exp(t)."""
        library, deviation = self.library, self.deviation
        reach = np.sqrt(2 * DROP) * deviation
        low = -reach
        for _ in range(2):
            expm1 = library.expm1(low)
            low = low - (self.fall(low, expm1) - DROP) / (low / self.variance + self.rate * expm1)
        return low, library.fmin(reach + deviation**2, library.log(8 * self.rate + 4 * DROP) - self.log_rate)


def posterior(sales: Array, a: Array, log_spread: Array) -> Posterior:
    """Return each row's expectations, with their derivatives in a and log s. They are NaN at absurd values."""
    peak, spread = _Peak.of(np, sales, a, log_spread), np.exp(log_spread)
    low, high = peak.ends()
    needed = np.max((high - low) * np.hypot(1 / (STEP_IN_DEVIATIONS * peak.deviation), 1 / LONGEST_STEP))
    if not needed < MOST_NODES:
        return Posterior(*[Jet(*np.full((6, len(a)), np.nan))] * 5)
    grid, centre, half = np.linspace(-1, 1, int(needed) + 2), (low + high) / 2, (high - low) / 2
    powers = grid ** np.arange(7)[:, None]
    expm1 = _expm1_in_steps(low, (grid[1] - grid[0]) * half, len(grid))
    # Apart from its exponential, the fall is a quadratic in the grid.
    quadratic = [peak.fall(centre, 0), half * (centre / peak.variance - peak.rate), half**2 / (2 * peak.variance)]
    density = np.exp(-powers[:3].T @ quadratic - peak.rate * expm1)
    # One more sale multiplies the density by the rate, so the expected rate is the ratio of two integrals.
    sums = powers @ density
    tilted_sums = sums[:5] + powers[:5] @ (density * expm1)
    origin, unit = (peak.mode + centre) / spread, half / spread
    moments, tilted = _moments(sums, origin, unit), _moments(tilted_sums, origin, unit)

    height = sales * peak.log_rate - peak.rate - gammaln(sales + 1) - peak.mode**2 / (2 * peak.variance)
    log_chance = height + np.log(sums[0] * (grid[1] - grid[0]) * unit / np.sqrt(2 * np.pi))
    log_rate = peak.log_rate + np.log(tilted_sums[0] / sums[0])
    own = _log_chance(np.zeros(len(a)), moments, spread)
    return Posterior(
        _moment(1, moments, spread),
        _moment(2, moments, spread),
        _log_chance(log_rate, tilted, spread) - own,
        own + log_chance,
        Jet.of_y(log_spread),
    )


def symbolic_posterior(sales: Array, a: ca.SX, log_spread: ca.SX) -> Posterior:
    """Return the same expectations in CasADi's symbols, by a fixed number of nodes, without the chance."""
    peak, spread = _Peak.of(ca, ca.DM(sales), a, log_spread), ca.exp(log_spread)
    low, high = peak.ends()
    total = first = second = tilted = 0
    for position in np.linspace(0, 1, SYMBOLIC_NODES):
        t = low + position * (high - low)
        expm1 = ca.expm1(t)
        density, z = ca.exp(-peak.fall(t, expm1)), (peak.mode + t) / spread
        total, first, second = total + density, first + density * z, second + density * z**2
        tilted = tilted + density * (expm1 + 1)
    return Posterior(first / total, second / total, peak.log_rate + ca.log(tilted / total), None, log_spread)


def _expm1_in_steps(first: Array, step: Array, count: int) -> Array:
    """Return exp(t) - 1 at t = first, first + step, and so on. This is several times faster than calling expm1."""
    values, rise = np.empty((count, len(first))), np.expm1(step)
    values[0], level = np.expm1(first), np.exp(first)
    for k in range(1, count):
        change = level * rise
        np.add(values[k - 1], change, out=values[k])
        level += change
    return values


def _moments(sums: Array, origin: Array, unit: Array) -> Array:
    """Turn sums of the powers of the grid into the moments of z = origin + unit * grid."""
    moments, scale = sums / sums[0], np.ones(len(unit))
    for k in range(1, len(moments)):
        scale = scale * unit
        moments[k] *= scale
    # The binomial theorem, one factor at a time.
    for k in range(1, len(moments)):
        moments[k:] += origin * moments[k - 1 : -1]
    return np.asarray(moments)


def _by_a(k: int, M: Array) -> Array:
    """Return s times the derivative of M_k in a."""
    return M[k + 1] - M[k] * M[1] - k * M[k - 1] if k else np.zeros(1)


def _by_spread(k: int, M: Array) -> Array:
    return M[k + 2] - M[k] * M[2] - k * M[k]


def _moment(k: int, M: Array, spread: Array) -> Jet:
    """Apply the two rules for derivatives twice."""
    A, S = _by_a(k, M), _by_spread(k, M)
    twice_a = _by_a(k + 1, M) - A * M[1] - M[k] * _by_a(1, M) - k * _by_a(k - 1, M)
    mixed = _by_a(k + 2, M) - A * M[2] - M[k] * _by_a(2, M) - k * A
    twice_spread = _by_spread(k + 2, M) - S * M[2] - M[k] * _by_spread(2, M) - k * S
    return Jet(M[k], A / spread, S, twice_a / spread**2, mixed / spread, twice_spread)


def _log_chance(value: Array, M: Array, spread: Array) -> Jet:
    """Give a value the derivatives of the log probability of the sales, whose gradient is (M_1 / s, M_2 - 1)."""
    return Jet(value, M[1] / spread, M[2] - 1, _by_a(1, M) / spread**2, _by_a(2, M) / spread, _by_spread(2, M))
