"""Standard errors of beta, theta and every delta, from solves with one market's block at a time.

Let D be minus the log-likelihood's Hessian in delta, and let delta follow theta at the slopes S that keep its score at
zero. Three independent errors then drive every estimator here: the score u of theta along S, with variance A; the
error e of delta given theta, with variance inv(D); and the moments g = Z'xi. With p = (beta, theta), and
G = Z'[-X, S], the first-order conditions are

    (A + R G) (p - p*) = u - R (g + Z'e) - B'e.

R is G' inv(I + Z' inv(D) Z) for CLEER, G' for its cheap variant, and the rows of G' for beta alone in the two-stage
estimators. B is zero unless delta is tied to the observed shares (appendix F).
"""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from mpecdemand.demand.taylor import Taylor
from mpecdemand.errors import listing
from mpecdemand.model.model import Model
from mpecdemand.model.space import ParameterSpace
from mpecdemand.results.likelihood import DeltaCovariance
from mpecdemand.runtime.arrays import Array


class Reach(Enum):
    """What the product moments help to choose."""

    BETA = "beta"
    THETA = "beta and theta"
    DELTA = "beta, theta and delta"


@dataclass(frozen=True)
class Estimate:
    """An estimate, and the log-likelihood around it.

    Under share constraints, `likelihood` is the Lagrangian and `shares` is the information in the observed shares.
    """

    beta: Array
    theta: Array
    delta: Array
    likelihood: Taylor
    shares: Taylor | None = None


class Linearised:
    """How an estimate responds to the three errors. Parameters with no standard error are treated as known."""

    def __init__(self, model: Model, basis: Array, at: Estimate, reach: Reach, efficient: bool) -> None:
        self.model, self.at, self.regular = model, at, ParameterSpace(model).regular(at.beta, at.theta)
        self.scale, self.names = model.parameters.scale[self.regular], np.array(model.parameters.names)[self.regular]
        self.noise = at.likelihood if at.shares is None else at.shares
        self.Z, self.slopes, k = basis, self.noise.slopes(), len(at.beta)
        curvature, change = at.likelihood.along(self.slopes)
        self.A = self._columns(self._columns(-np.pad(curvature, (k, 0))).T)
        self.S = self._columns(np.pad(self.slopes, [(0, 0), (k, 0)]))
        self.B = self._columns(np.pad(-change, [(0, 0), (k, 0)])) * (at.shares is not None)
        self.G = self._columns(basis.T @ np.hstack([-model.linear.values, self.slopes]))
        self.R, self.delta_by_moments = self.G.T, np.zeros_like(basis)
        if reach is Reach.BETA:
            self.R = self.G.T * (np.flatnonzero(self.regular) < k)[:, None]
        elif reach is Reach.DELTA:
            spread = self.noise.solve(basis)
            W = np.linalg.inv(np.eye(basis.shape[1]) + basis.T @ spread)
            self.R, self.delta_by_moments = self.G.T @ W, spread @ W
        self.xi, self.efficient = model.xi(at.delta, at.beta), efficient
        self.F = self.A + self.R @ self.G
        self.inverse, self.flat = _inverse(self.F)

    def step(self, change: Taylor, in_shares: Taylor | None = None, moments: Array | None = None) -> Array:
        """Return the move in the regular parameters that this change in the score calls for.

        `in_shares` is a further change that comes from the level of the shares.
        """
        by_theta, by_delta = (change if in_shares is None else change + in_shares).gradient()
        u = self._columns(np.append(np.zeros(len(self.at.beta)), by_theta + by_delta @ self.slopes))
        if self.at.shares is not None:
            by_delta = np.zeros_like(by_delta) if in_shares is None else in_shares.gradient()[1]
        e = self.noise.solve(by_delta)
        g = self.Z.T @ e + (0 if moments is None else moments)
        return self.inverse @ (u - self.R @ g - self.B.T @ e) * self.scale

    def variances(self) -> tuple[Array, Array]:
        """Return the covariance of all the parameters, and the variance of each delta."""
        (joint, of_delta, with_e), size = self._responses, len(self.A)
        by_row = self.noise.inverse_diagonal() + np.vecdot(of_delta, 2 * with_e + of_delta @ joint)
        block = joint[:size, :size] * self.scale * self.scale[:, None]
        block[self.flat] = block[:, self.flat] = np.nan
        covariance = np.full((len(self.regular), len(self.regular)), np.nan)
        covariance[np.ix_(self.regular, self.regular)] = block
        return covariance, np.where(self.flat.any(), np.nan, by_row)

    def delta_covariance(self) -> DeltaCovariance:
        """Return the covariance of all the deltas, and of them with the parameters as they are reported (lemma 1)."""
        (joint, of_delta, with_e), theta = self._responses, self.at.theta
        with_parameters = np.zeros((len(of_delta), len(self.regular)))
        with_parameters[:, self.regular] = (with_e + of_delta @ joint)[:, : len(self.A)] * self.scale
        with_parameters[:, len(self.at.beta) :] *= np.where(ParameterSpace(self.model).positive(theta) == theta, 1, -1)
        sizes = np.array([len(rows) for rows in self.noise.rows])
        pairs = zip(sizes, self.noise.hessians, strict=True)
        blocks = np.concatenate([np.linalg.inv(-hessian[:n, :n])[np.triu_indices(n)] for n, hessian in pairs])
        rows = np.concatenate(self.noise.rows)
        return DeltaCovariance(rows, sizes, blocks, of_delta, with_e + of_delta @ joint / 2, with_parameters)

    @cached_property
    def _responses(self) -> tuple[Array, Array, Array]:
        """The covariance of q = (p, g + Z'e), the M in delta - delta* = e + M q, and the covariance of e with q."""
        size, moments = len(self.A), self.Z.shape[1]
        A, omega = self.A, np.eye(moments)
        if not self.efficient:
            strengths, axes = np.linalg.eigh(A)
            A = axes * np.maximum(strengths, 0) @ axes.T
            omega = self.model.clusters.covariance(self.Z * self.xi[:, None])
        # The response of (p, g + Z'e) to each error.
        to_u = np.vstack([self.inverse, np.zeros((moments, size))])
        to_g = np.vstack([-self.inverse @ self.R, np.eye(moments)])
        to_e = to_g @ self.Z.T - to_u @ self.B.T
        with_e = self.noise.solve(to_e.T)
        joint = to_u @ A @ to_u.T + to_g @ omega @ to_g.T + to_e @ with_e
        of_delta = np.hstack([self.S - self.delta_by_moments @ self.G, -self.delta_by_moments])
        return (joint + joint.T) / 2, of_delta, with_e

    def failures(self, covariance: Array, delta_variances: Array) -> list[str]:
        """Say why this point cannot be trusted as a maximum."""
        if self.flat.any():
            return [f"The data do not identify {listing(self.names[self.flat])} here. Fix one, or try another start."]
        variances = np.diag(covariance)[self.regular]
        curvatures = np.linalg.eigvals(self.F).real
        if not (np.all(curvatures > 0) and np.all(variances >= 0) and np.all(delta_variances > 0)):
            return ["The likelihood does not curve down in every direction, so this is no maximum. Try other starts."]
        remaining = np.abs(self.step(self.at.likelihood, moments=self.Z.T @ self.xi))
        # On the way to infinity, as when some group never buys, the step stays long while the standard error explodes.
        if (unsettled := remaining > np.clip(0.01 * np.sqrt(variances), 1e-5 * self.scale, 0.01 * self.scale)).any():
            return [
                f"The first-order conditions call for a further step in {listing(self.names[unsettled])}: the "
                "objective is flat here, or best at infinity. Try other starts, or fix a parameter."
            ]
        return []

    def _columns(self, matrix: Array) -> Array:
        """Keep the regular parameters, each in its natural scale."""
        return matrix[..., self.regular] * self.scale


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """Return the pseudo-inverse, and mark the parameters in its null space. Raises LinAlgError if it is not finite."""
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError("The Hessian is not finite.")
    # A sample can inform theta a million times better than the moments inform beta.
    unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-3))
    left, strengths, right = np.linalg.svd(matrix * unit * unit[:, None])
    kept = strengths > 1e-9
    inverse = right[kept].T / strengths[kept] @ left[:, kept].T
    return inverse * unit * unit[:, None], np.abs(right[~kept]).max(axis=0, initial=0) > 1e-3
