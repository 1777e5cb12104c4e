"""Weights, standard errors and the J test for the moments Z'xi.

A weight matrix W enters as a `basis`, Z W^(1/2), so that the objective is always the squared length of basis'xi.
"""

import copy
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy.special import chdtrc, fdtrc

from mpecdemand.algebra.solution import Solution
from mpecdemand.errors import InputError, listing
from mpecdemand.formulations.common.flags import cluster_notes
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import ParameterSpace
from mpecdemand.results.result import ChiSquaredTest
from mpecdemand.runtime.arrays import Array

# A J test with a smaller p-value suggests a local optimum.
FAR_OFF = 0.01
# The second step's standard errors are too small by about the ratio of spare moments to independent observations.
MANY_MOMENTS = 0.15
SECOND_STEP = "Second step: the same program, with the instruments weighted efficiently at the first step's shocks."
CONCENTRATED = {
    "Z'": "the weighted instruments, transposed, less the combinations whose moments beta sets to zero",
    "g": "the weighted moments Z' xi that are left once beta is at its best value",
    "B": "the linear GMM estimator, which gives the best beta for any delta",
}


@dataclass(frozen=True)
class Inference:
    """The sandwich covariance, and anything that casts doubt on it.

    `influence` is (parameters, moments): the estimates fall by this times any change in the weighted moments.
    """

    covariance: Array
    influence: Array | None = None
    j_test: ChiSquaredTest | None = None
    failures: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def errors(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.diag(self.covariance))


def whitening(model: Model, basis: Array, xi: Array) -> Array | None:
    """Return the inverse square root of the moments' centred covariance, or None unless that is positive definite."""
    by_row = basis * xi[:, None]
    return inverse_root(model.clusters.covariance(by_row - by_row.mean(axis=0)))


def inverse_root(covariance: Array, tolerance: float = 1e-13) -> Array | None:
    """Return an R with R' covariance R = I, or None if the least variance is below this part of the greatest."""
    variances, axes = np.linalg.eigh(covariance)
    return axes / np.sqrt(variances) if variances[0] > tolerance * variances[-1] else None


def efficient_basis(model: Model, xi: Array) -> Array:
    """Return the basis of the second step, given the first step's shocks."""
    if (root := whitening(model, model.instrument_basis, xi)) is not None:
        return model.instrument_basis @ root
    if len(model.clusters) == 2:
        raise InputError(
            "With two-way clusters, the moments' covariance is not positive definite here, as is common when either "
            "column has few clusters. So there is no second step: pass steps=1."
        )
    raise InputError(
        "The moments' covariance is singular, as when a dummy marks a single row or cluster, so there is no second "
        "step. Pass steps=1, or absorb such dummies."
    )


def require_enough_clusters(model: Model, steps: int) -> None:
    """Refuse clusters that are too few to estimate the moments' covariance."""
    if not model.clusters:
        return
    (column, clusters), moments = model.clusters.fewest, len(model.instruments)
    if clusters < 2:
        raise InputError(f"All rows are in one cluster of '{column}'. Use finer clusters.")
    if steps > 1 and clusters <= moments and moments > model.parameters.free.sum():
        raise InputError(
            f"A second step needs more clusters ({clusters}) than moments ({moments}). Pass steps=1, or use finer "
            "clusters or fewer instruments."
        )


def fits_exactly(model: Model) -> bool:
    """Whether the parameters and fixed effects use up every row, so that xi is zero whatever the data."""
    return len(model.data) <= int(model.parameters.free.sum()) + max(map(len, model.effects.levels), default=0)


def infer(
    model: Model, basis: Array, beta: Array, theta: Array, xi: Array, slopes: Array, efficient: bool
) -> Inference:
    """Return the inference at an estimate, given the derivative of delta in theta as `slopes`."""
    regular = ParameterSpace(model).regular(beta, theta)
    unknown = np.full((len(regular), len(regular)), np.nan)
    if not (np.isfinite(xi).all() and np.isfinite(slopes).all()):
        return Inference(unknown, failures=("The shares cannot be inverted at these parameters. Try another start.",))
    G = (basis.T @ np.hstack([-model.linear.values, slopes]))[:, regular] * model.parameters.scale[regular]
    g = basis.T @ xi
    inference = sandwich(model, regular, G, g, model.clusters.covariance(basis * xi[:, None]))
    if fits_exactly(model):
        note = "The parameters fit every row exactly, so there are no standard errors."
        return Inference(unknown, failures=inference.failures, notes=(note,))
    root = np.eye(len(g)) if efficient else whitening(model, basis, xi)
    notes = (*inference.notes, *(weight_notes(model) if efficient else ()))
    return replace(inference, j_test=j_test(model, G, g, root, efficient), notes=notes)


def sandwich(model: Model, regular: Array, G: Array, g: Array, omega: Array) -> Inference:
    """Return the parameters' covariance, and any reason to doubt that the estimate is a strict minimum.

    G is the Jacobian of the weighted moments g in the `regular` parameters, over their scales, and `omega` is the
    covariance of g.
    """
    scale, names = model.parameters.scale[regular], np.array(model.parameters.names)[regular]
    left, strengths, right = np.linalg.svd(G, full_matrices=False)
    identified = strengths > 1e-10 * strengths.max(initial=0)
    influence = scale[:, None] * (right[identified].T / strengths[identified] @ left[:, identified].T)
    variance = influence @ omega @ influence.T
    variance = (variance + variance.T) / 2
    # On a plateau the gradient is small far from any optimum, but the Gauss-Newton step is not.
    unsettled = np.abs(influence @ g) > np.maximum(0.01 * np.sqrt(np.abs(np.diag(variance))), 1e-5 * scale)
    flat = np.abs(right[~identified]).max(axis=0, initial=0) > 1e-4

    failures, notes = [], []
    if has_no_root(model, g, omega) and regular.sum() == len(g):
        failures.append(f"{no_root(g)} Try other starts, or other instruments.")
    elif has_no_root(model, g, omega):
        notes.append(f"{no_root(g)} This is the nearest point, where a parameter is at a bound or a sigma at zero.")
    if flat.any():
        failures.append(f"The moments do not identify {listing(names[flat])} here. Fix one, or try another start.")
    if unsettled.any():
        failures.append(
            f"The first-order conditions call for a further step in {listing(names[unsettled])}: the objective is flat "
            "here. Try other starts, or more informative moments."
        )
    covariance, every_influence = np.full((len(regular), len(regular)), np.nan), np.zeros((len(regular), len(g)))
    covariance[np.ix_(regular, regular)], every_influence[regular] = variance, influence
    notes += cluster_notes(model, covariance)
    unknown = np.diag(covariance) < 0
    unknown[regular] |= flat
    covariance[unknown] = covariance[:, unknown] = np.nan
    return Inference(covariance, every_influence, None, tuple(failures), tuple(notes))


def has_no_root(model: Model, g: Array, omega: Array) -> bool:
    """Say whether moments that are only as many as the parameters are not zero, beside their covariance `omega`."""
    return len(g) == model.parameters.free.sum() and bool(g @ g > max(1e-6 * np.abs(np.diag(omega)).mean(), 1e-12))


def fits_badly(model: Model, solution: Solution) -> bool:
    """Say whether, at a solution's delta and the best beta, the moments are further from zero than chance allows."""
    basis, delta = model.instrument_basis, solution["delta"]
    xi = model.xi(delta, model.fit_beta(delta, basis))
    g, spare = basis.T @ xi, basis.shape[1] - int(model.parameters.free.sum())
    if not spare:
        return has_no_root(model, g, model.clusters.covariance(basis * xi[:, None]))
    if (root := whitening(model, basis, xi)) is not None:
        g = (basis @ root).T @ model.xi(delta, model.fit_beta(delta, basis @ root))
    else:
        g = g / max(xi.std(), 1e-8)
    return bool(chdtrc(spare, g @ g) < FAR_OFF)


def no_root(g: Array) -> str:
    """Return the sentence that reports such moments."""
    return f"No root was found: the model is exactly identified, so the objective should be zero, not {g @ g:.3g}."


def j_test(model: Model, G: Array, g: Array, root: Array | None, efficient: bool) -> ChiSquaredTest | None:
    """Test the overidentifying restrictions. `root` whitens the moments, and is None if their covariance is singular.

    The statistic is the efficient objective. After one step, its minimum over the linearised moments has the same
    distribution.
    """
    if root is None or len(G) <= model.parameters.free.sum():
        return None
    g, G, df = root.T @ g, root.T @ G, len(G) - G.shape[1]
    if not efficient:
        g = g - G @ np.linalg.lstsq(G, g)[0]
    # With weights from n normal observations, J (n - df) / (n df) has an F distribution (Hotelling).
    units, statistic = _independent_count(model), float(g @ g)
    small_sample = float(fdtrc(df, units - df, statistic * (units - df) / (units * df))) if units > df else None
    return ChiSquaredTest(statistic, df, float(chdtrc(df, statistic)), small_sample)


def weight_notes(model: Model) -> list[str]:
    """Warn of a second step whose weights are too noisy to be taken as known."""
    spare, units = len(model.instruments) - int(model.parameters.free.sum()), _independent_count(model)
    if spare <= MANY_MOMENTS * units:
        return []
    kind = "independent periods' worth of data" if model.clusters.lags else "clusters" if model.clusters else "rows"
    return [
        f"The second step weights {len(model.instruments)} moments by their covariance in only {units:,} "
        f"{kind}, so its standard errors are too small. Compare with steps=1, or "
        "use fewer instruments."
    ]


def _independent_count(model: Model) -> int:
    return model.clusters.independent if model.clusters else len(model.data)


def gmm_moments(
    program: Program, model: Model, delta: ca.MX, basis: Array, start: Array, *, concentrate: bool = True
) -> tuple[ca.MX, Array]:
    """Add `beta` to a program. Return the moments Z'(delta - X beta), and their value when delta is `start`.

    An unrestricted beta can be concentrated out: the moments that it would set to zero are left out of Z.
    """
    ZX = basis.T @ model.linear.values
    if not concentrate or model.beta.restricted.any() or not len(model.theta):
        beta_start = model.fit_beta(start, basis)
        beta = program.parameters("beta", model.beta, start=beta_start)
        moments = program.times("Z'", basis.T, delta) - program.times("Z'X", ZX, beta)
        return moments, basis.T @ start - ZX @ beta_start
    rotation, triangle = np.linalg.qr(ZX, mode="complete")
    fitted, unfitted = np.hsplit(basis @ rotation, [len(model.beta)])
    estimator = np.linalg.solve(triangle[: len(model.beta)], fitted.T)
    program.concentrate("beta", "B", estimator, delta, model.beta.names)
    program.describe(CONCENTRATED)
    return program.times("Z'", unfitted.T, delta), unfitted.T @ start


def lifted(program: Program, moments: ca.MX, at_start: Array) -> ca.MX:
    """Return variables `g` that are held equal to the moments. Their square then has a sparse Hessian."""
    g = program.variables("g", len(at_start), start=at_start)
    program.constrain("moments", g - moments, equals=0)
    return g


def with_second_step(first: Program, wanted: bool) -> list[Program]:
    """Return the programs of GMM's steps. The second differs in its weights alone, which are not yet known."""
    second = copy.copy(first)
    second.about = SECOND_STEP
    return [first, second] if wanted else [first]
