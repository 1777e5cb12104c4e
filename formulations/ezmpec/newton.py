"""A start for the logit's rule of selection, by Newton's method in the log shares, where the bands are plain bounds.

With y the log shares, delta = y - log s_0, and beta and the fixed effects are linear in delta. So a product with the
Hessian costs one pass over the rows, and conjugate gradients need no factorisation. The solver confirms the point.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mpecdemand.data import Data
from mpecdemand.formulations.common.bands import Bands
from mpecdemand.formulations.common.starts import Start
from mpecdemand.formulations.common.zeros import laplace_shares
from mpecdemand.formulations.ezmpec.program import MANY_ROWS, PRIORITY
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

NEWTON = "Newton's method in the log shares"
MOST_STEPS, MOST_PRODUCTS = 25, 100
# In log shares: the longest step, and one so short that the next would be lost in rounding.
LONGEST, SETTLED = 2.0, 1e-8
# With more of the rows than this at an end of their bands, guessing which they are does not settle.
MOST_HELD = 0.2


def is_large_logit(model: Model) -> bool:
    """Whether these starts apply and are worth having: in a large logit with beta unrestricted."""
    return (
        len(model.data) >= MANY_ROWS
        and not len(model.theta)
        and bool(len(model.beta))
        and not model.beta.restricted.any()
    )


def newton_start(model: Model, bands: Bands, spread: float) -> Start | None:
    """Return the point that the rule selects, or None if the steps do not settle."""
    rule, (lower, upper) = _Rule(model, spread), bands.logs
    y = np.clip(np.log(laplace_shares(model.data).inside), lower, upper)
    pull = np.zeros(rule.spare.shape[1])
    for _ in range(MOST_STEPS):
        if (model.data.market_totals(np.exp(y)) >= 1).any():
            return None
        point = _Point(rule, y, pull)
        held = ((y <= lower) & (point.gradient > 0)) | ((y >= upper) & (point.gradient < 0))
        if held.mean() > MOST_HELD:
            return None
        step, change = point.step(held)
        if not np.isfinite(length := np.abs(step).max()):
            return None
        # No market's outside share may vanish in one step.
        growth = model.data.market_totals(point.shares.odds * np.expm1(np.clip(step, 0, LONGEST))).max()
        part = min(1.0, LONGEST / max(length, SETTLED), 0.5 / max(growth, SETTLED))
        y, pull = np.clip(y + part * step, lower, upper), pull + part * change
        if length < SETTLED:
            return _Point(rule, y, pull).start(held)
    return None


class Moments:
    """A logit's moments, rotated into those that beta can set to zero, `fitted`, and the `spare` ones.

    The weight on the spare moments is so large that they get multipliers of their own. Each such moment is
    `softness` times its multiplier. `to_beta` turns the fitted moments of delta into beta, in units of its scale.
    """

    def __init__(self, model: Model, spread: float) -> None:
        self.softness = spread**2 / (2 * PRIORITY)
        Z, count = model.instrument_basis, len(model.beta)
        rotation, triangle = np.linalg.qr(Z.T @ model.absorbed_linear * model.beta.scale, mode="complete")
        self.fitted, self.spare = np.hsplit(np.asfortranarray(Z @ rotation), [count])
        self.to_beta = np.linalg.inv(triangle[:count])


class LogShares:
    """The logit at the log shares y."""

    def __init__(self, data: Data, y: Array) -> None:
        self.data = data
        self.inclusive = -np.log1p(-data.market_totals(np.exp(y)))
        self.delta = y + self.inclusive[data.market_of]
        self.odds = np.exp(self.delta)

    def totals(self, values: Array) -> Array:
        """Give each row its market's total."""
        return self.data.market_totals(values)[self.data.market_of]

    def gradient(self, by_delta: Array) -> Array:
        """Turn a gradient in delta into one in y."""
        return by_delta + self.odds * self.totals(by_delta)

    def start(self, values: dict[str, Array], on_bands: Array, on_moments: Array, consumers: Array | float) -> Start:
        """Complete a start, for either form of the share equations. `consumers` are those in the likelihood."""
        on_inclusive = consumers - self.data.market_totals(on_bands)
        multipliers = {"bands": on_bands, "moments": on_moments, "inclusive_values": on_inclusive}
        return Start(values | {"delta": self.delta, "inclusive": self.inclusive}, multipliers)


class _Rule(Moments):
    """The terms of the objective that are quadratic in delta, with beta and the effects at their best values."""

    def __init__(self, model: Model, spread: float) -> None:
        super().__init__(model, spread)
        self.model, self.variance = model, spread**2
        # In these coordinates, the first stage of X is `fitted`.
        X = self.X = model.absorbed_linear * model.beta.scale @ self.to_beta
        weight = 1 / (2 * PRIORITY)
        self.estimator = np.linalg.solve(np.eye(X.shape[1]) + weight * X.T @ X, (self.fitted + weight * X).T)

    def gradient(self, delta: Array) -> Array:
        """Return the gradient in delta, apart from that of the spare moments. It is linear."""
        xi = self.model.effects.absorb(delta) - self.X @ (self.estimator @ delta)
        return (xi - self.fitted @ (self.X.T @ xi)) / self.variance

    def beta(self, delta: Array) -> Array:
        """Return the best beta."""
        return self.model.beta.scale * (self.to_beta @ (self.estimator @ delta))


class _Point:
    """The objective's derivatives in the log shares y. `pull` is the multipliers of the spare moments."""

    def __init__(self, rule: _Rule, y: Array, pull: Array) -> None:
        data = rule.model.data
        self.rule, self.pull, self.shares = rule, pull, LogShares(data, y)
        self.by_delta = rule.gradient(self.shares.delta) + rule.spare @ pull
        # The objective's slope in the inclusive value of each row's market.
        slope = data.sizes("EZMPEC")[data.market_of] + self.shares.totals(self.by_delta - data.sales.amounts)
        self.gradient = self.by_delta - data.sales.amounts + slope * self.shares.odds
        self.curvature = np.maximum(slope, 0) * self.shares.odds

    def step(self, held: Array) -> tuple[Array, Array]:
        """Return Newton's step in y, with the `held` rows where they are, and in `pull`."""
        rule, shares, size = self.rule, self.shares, len(held)
        # In these units the Hessian is near the identity.
        unit = ~held / np.sqrt(self.curvature + 1 / rule.variance)
        normals = np.array([unit * shares.gradient(column) for column in rule.spare.T]).reshape(-1, size).T
        inverse = np.linalg.pinv(normals)

        def along(move: Array) -> Array:
            return move - normals @ (inverse @ move)

        def times_hessian(move: Array) -> Array:
            in_delta = unit * move + shares.totals(shares.odds * unit * move)
            return unit * (shares.gradient(rule.gradient(in_delta)) + self.curvature * in_delta)

        onto = inverse.T @ (rule.softness * self.pull - rule.spare.T @ shares.delta)
        operator = LinearOperator((size, size), lambda move: along(times_hessian(along(move))), dtype=float)
        right = -along(unit * self.gradient + times_hessian(onto))
        move = onto + along(cg(operator, right, rtol=1e-3, atol=1e-11, maxiter=MOST_PRODUCTS)[0])
        return unit * move, -inverse @ (unit * self.gradient + times_hessian(move))

    def start(self, held: Array) -> Start:
        """Return the point in the program's terms."""
        rule, model, delta = self.rule, self.rule.model, self.shares.delta
        beta = rule.beta(delta)
        # Computed from delta, g would be mostly rounding, which its weight in the objective magnifies.
        force = model.instrument_basis.T @ (self.by_delta - model.xi(delta, beta) / rule.variance)
        effects = model.effects.coefficients(delta - model.linear.values @ beta)
        values = {"beta": beta, "effects": effects, "g": rule.softness * force}
        return self.shares.start(values, np.where(held, -self.gradient, 0), -force, model.data.sizes("EZMPEC"))
