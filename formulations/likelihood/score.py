"""GMM on the likelihood's score and on the product moments (equation 21), with or without the share constraints."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy import sparse

from mpecdemand.algebra.solution import Solution
from mpecdemand.demand.counts import CountLikelihood, Counts
from mpecdemand.demand.score_atom import Score
from mpecdemand.demand.taylor import Taylor
from mpecdemand.errors import InputError, listing, require_choice
from mpecdemand.formulations.common import gmm
from mpecdemand.formulations.common.base import require_model
from mpecdemand.formulations.common.sample import all_choices
from mpecdemand.formulations.common.search import Best, Search
from mpecdemand.formulations.common.symbols import new_program
from mpecdemand.formulations.likelihood.base import Fitted, Likelihood
from mpecdemand.formulations.likelihood.cleer import CLEER
from mpecdemand.formulations.likelihood.inference import Estimate, Linearised, Reach
from mpecdemand.formulations.likelihood.observations import Observations, check_sampling
from mpecdemand.formulations.likelihood.starts import starting_point
from mpecdemand.formulations.likelihood.terms import MEANINGS, PAPER, objective_scale, share_gaps
from mpecdemand.formulations.likelihood.zeros import without_zeros
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import ParameterSpace
from mpecdemand.results.likelihood import LikelihoodResult
from mpecdemand.runtime.arrays import Array

SCORE_MEANINGS = MEANINGS | {
    "score": "the gradient of the log-likelihood of equation 8 in theta and delta. Its last two arguments are the "
    "choices of the consumers outside the sample, less their expected number",
    "e": "how many consumers outside the sample chose each row, less how many would at the observed shares",
    "e0": "the same for each outside good",
    "R": "the square root of the score's weights: the inverse of minus its Jacobian at CLEER's estimate",
    "r": "the weighted score",
}
HESSIAN = "Hessian", "the likelihood's third derivatives are central differences of its exact second derivatives"
NOT_CONCAVE = (
    "At CLEER's estimate the likelihood alone does not curve down in every direction, so the weights of equation 21 do "
    "not exist. The size of each curvature stands in for it, and the standard errors are only a rough guide. Use CLEER."
)
# In large samples no standard error is below CLEER's, and no estimate is far from it, in units of CLEER's errors.
LEAST_ERROR, FURTHEST = 2 / 3, 3.0


@dataclass(frozen=True, kw_only=True)
class Scored(Fitted):
    """The end of the score's program, with the root of its weights and the residual counts there.

    Attributes:
        cleer: CLEER's beta and theta, and their standard errors.
        is_concave: Whether the likelihood alone curves down there.
    """

    root: sparse.csr_array
    cleer: tuple[Array, Array]
    is_concave: bool
    residuals: tuple[Array, Array]


@dataclass(frozen=True, kw_only=True)
class ScoreGMM(Likelihood):
    """GMM on the product moments and on the score of CLEER's likelihood, weighted and started at CLEER's estimate.

    Use it to see what each step from `CLEER` towards the usual GMM estimators costs. Without the share constraints,
    CLEER's estimate solves its first-order conditions too (equation 22), so the two agree. It needs the market size,
    and sampled consumers with demographics. `fit` returns a `Result` as for `CLEER`.

    Args:
        share_constraints: Match the market shares exactly (section 6.2). The standard errors then allow for the
            sampling error in those shares.
        steps: 1 weights the product moments by inv(Z'Z), and 2 by the efficient weights of CLEER's second step.
        zeros: As in `CLEER`. The share constraints cannot keep zeros.
        integration: The rule for a sampled consumer's unobserved tastes, as in `CLEER`.
        check_integration: Measure how far finer rules would move the estimates, and warn if it matters.
        sampling: For a sample selected on demographics, the agents' column with the probability of being sampled.
    """

    share_constraints: bool = False
    sampling: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("share_constraints", self.share_constraints, [False, True])
        check_sampling(self.sampling)
        if self.share_constraints and self.sampling is not None:
            raise InputError(
                "Under the share constraints, ScoreGMM has no standard errors for a sample selected on demographics. "
                "Pass share_constraints=False, or use ConformantGMM, which needs no `sampling`."
            )

    @property
    def _cleer(self) -> CLEER:
        return CLEER(steps=self.steps, zeros=self.zeros, integration=self.integration, sampling=self.sampling)

    def observe(self, model: Model) -> Observations:
        """Return the data of the likelihood, or refuse them."""
        choices, notes = all_choices(model.data, "ScoreGMM"), tuple[str, ...]()
        if self.share_constraints:
            model, notes = without_zeros(model, *choices, self.zeros, "ScoreGMM with the share constraints")
        observed = self._cleer.observe(model)
        if not observed.is_informative:
            raise InputError(
                "ScoreGMM needs sampled consumers whose tastes vary with demographics: from the sales alone, the score "
                "says nothing of theta. Pass Data(..., consumers=...) and `interactions`, or use CLEER or MPEC."
            )
        return replace(observed, notes=(*notes, *observed.notes))

    def declare(self, model: Model, observed: Observations, basis: Array, start: Array) -> Program:
        """Return CLEER's program, whose solution gives the weights and the start."""
        return self._cleer.declare(model, observed, basis, start)

    def build(self, model: Model) -> Program:
        """Return the program of equation 21, weighted at the start since CLEER's estimate is not yet known."""
        require_model(model)
        observed = self._prepare(model)
        model, delta = starting_point(observed, observed.model, accelerate=False)
        root, _ = score_root(_likelihood(observed, model.theta.start, delta)[0], model)
        return self._weighted(model, observed, model.instrument_basis, root, delta)

    def programs(self, model: Model) -> list[Program]:
        """Return the program of each of CLEER's steps, and then that of equation 21."""
        last = self.build(model)
        return [*self._cleer.programs(model), last]

    def finish(self, observed: Observations, first: Solution, search: Search) -> Fitted:
        """Finish CLEER, and solve equation 21 from its estimate."""
        cleer = self._cleer.finish(observed, first, search)
        if not (end := cleer.solutions[-1]).converged:
            return cleer
        model, delta = observed.model.starting_at_theta(end["theta"]), end["delta"]
        at = self._cleer.expand(observed, cleer)[0]
        root, is_concave = score_root(at.likelihood, model)
        if self.share_constraints:
            inverse = model.demand.invert(end["theta"], observed.shares, start=delta)[0]
            delta = np.where(np.isfinite(inverse), inverse, delta)
        solution = search.solve(self._weighted(model, observed, cleer.basis, root, delta))
        return Scored(
            (*cleer.solutions, solution),
            solution["beta"] if len(model.beta) else cleer.beta,
            cleer.basis,
            Reach.THETA if self.share_constraints else Reach.DELTA,
            efficient=cleer.efficient and not self.share_constraints,
            root=root,
            cleer=(np.append(at.beta, ParameterSpace(model).positive(at.theta)), _errors(model, cleer, at)),
            is_concave=is_concave,
            residuals=_residuals(observed, solution.arrays.get("gap", 0), solution.arrays.get("gap0", 0)),
        )

    def expand(self, observed: Observations, fitted: Fitted) -> tuple[Estimate, CountLikelihood | None]:
        """Return the log-likelihood's curvature, with the gradient of this estimator's own objective.

        The two gradients agree in large samples (equation 22), so the standard errors are the likelihood's.
        """
        assert isinstance(fitted, Scored)
        solution = fitted.solutions[-1]
        theta, delta = solution["theta"], solution["delta"]
        likelihood, market = _likelihood(observed, theta, delta, fitted.residuals, not self.share_constraints)
        on_theta, on_delta = np.split(-fitted.root.T @ solution["r"], [len(theta)])
        blocks = zip(likelihood.rows, likelihood.hessians, strict=True)
        likelihood = replace(likelihood, gradients=[H @ np.append(on_delta[rows], on_theta) for rows, H in blocks])
        shares = market.information if self.share_constraints else None
        return Estimate(fitted.beta, theta, delta, likelihood, shares), market

    def offset(self, observed: Observations) -> float:
        """Return zero: the objective leaves out no constant."""
        return 0.0

    def _weighted(
        self, model: Model, observed: Observations, basis: Array, root: sparse.csr_array, start: Array
    ) -> Program:
        """Return the program of equation 21, with the score weighted by `root` and delta starting at `start`."""
        about = f"{PAPER}, equation 21: GMM on the product moments and on the likelihood's score"
        about += ", with the shares matched exactly (section 6.2)." if self.share_constraints else "."
        program, rows = new_program("Score GMM", about, SCORE_MEANINGS), model.data.row_labels
        theta, delta = program.parameters("theta", model.theta), program.variables("delta", rows, start=start)
        e = [program.data(name, values) for name, values in zip(("e", "e0"), _residuals(observed, 0, 0), strict=True)]
        gaps = np.zeros(len(rows)), np.zeros(len(model.data.markets))
        if self.share_constraints:
            log_s, _ = program.log_shares(observed.counted, theta, delta)
            log_S = program.data("log_S", np.log(observed.shares.inside))
            program.constrain("shares", log_s, equals=log_S, labels=rows)
        else:
            parts = zip(e, share_gaps(program, observed, theta, delta), strict=True)
            e = [at_shares - m * ca.expm1(gap) for at_shares, (gap, m) in parts]
            fitted, S = observed.counted.demand.shares(model.theta.start, start), observed.shares
            gaps = np.log(fitted.inside / S.inside), np.log(fitted.outside / S.outside)
            program.start_at({"gap": gaps[0], "gap0": gaps[1]})

        assert observed.sample is not None
        atom = Score(observed.counted.demand, observed.sample, model.theta.scale)
        score = program.apply(atom, [theta, delta, *e], ["score"])[0]
        at_start = root @ atom.value(np.concatenate([model.theta.start, start, *_residuals(observed, *gaps)]))
        r = program.variables("r", len(at_start), start=at_start)
        program.constrain("scores", r - program.times("R", root, score), equals=0)
        concentrate = basis.shape[1] > len(model.beta) > 0
        g = gmm.lifted(program, *gmm.gmm_moments(program, model, delta, basis, start, concentrate=concentrate))
        program.minimize((ca.sumsqr(g) + ca.sumsqr(r)) / 2, scale=objective_scale(observed))
        return program

    def _report(self, observed: Observations, best: Best, fitted: Fitted) -> LikelihoodResult:
        # The starts are CLEER's, and are listed under its objective.
        optima = best.optima.assign(objective=best.optima.objective + self._cleer.offset(observed))
        if self.share_constraints:
            data = observed.model.data
            everyone = Counts(*all_choices(data, "ScoreGMM"), data.sizes("ScoreGMM"), observed.shares)
            observed = replace(observed, counts=everyone)
        result = super()._report(observed, replace(best, optima=optima), fitted)
        if not isinstance(fitted, Scored):
            failure = "CLEER did not converge, so the score has no weights. These numbers are where CLEER stopped."
            return replace(result, failures=(*result.failures, failure))
        notes = (*result.notes, *self._doubts(result, fitted))
        return replace(result, details=(*result.details, HESSIAN), notes=notes)

    def _doubts(self, result: LikelihoodResult, fitted: Scored) -> list[str]:
        """The standard errors rest on this estimator's being close to CLEER. Say so when it is not."""
        if not fitted.is_concave:
            return [NOT_CONCAVE]
        estimates, errors = fitted.cleer
        furthest = FURTHEST if self.share_constraints else 0.1
        is_far = np.abs(result.params.to_numpy() - estimates) > furthest * errors
        if not (unlike := is_far | (result.std_errors.to_numpy() < LEAST_ERROR * errors)).any():
            return []
        return [
            f"The estimate or the standard error of {listing(result.params.index[unlike])} is further from CLEER's "
            "than large samples would allow, as when the sample says little about a parameter. The standard errors "
            "are then unreliable. Use CLEER."
        ]


def score_root(likelihood: Taylor, model: Model) -> tuple[sparse.csr_array, bool]:
    """Return an R with R'R the inverse of minus the Hessian in (free theta, delta), and whether that is positive.

    The score in delta is independent between markets, and of the score in theta along the slopes that keep it at zero.
    So R has a block for each market, and a dense row for each parameter.
    """
    free, scale, slopes = model.theta.free, model.theta.scale, np.nan_to_num(likelihood.slopes())
    curvature = (-likelihood.along(slopes)[0] * scale * scale[:, None])[np.ix_(free, free)]
    blocks = [-H[: len(rows), : len(rows)] for rows, H in zip(likelihood.rows, likelihood.hessians, strict=True)]
    roots, positive = zip(*map(_inverse_root, [curvature, *blocks]), strict=True)
    of_theta = roots[0] @ (scale[:, None] * np.hstack([np.eye(len(free)), slopes.T]))[free]
    of_delta = sparse.csr_array(sparse.block_diag(roots[1:]))[:, np.argsort(np.concatenate(likelihood.rows))]
    of_delta = sparse.hstack([sparse.csr_array((len(slopes), len(free))), of_delta])
    return sparse.csr_array(sparse.vstack([sparse.csr_array(of_theta), of_delta])), all(positive)


def _errors(model: Model, fitted: Fitted, at: Estimate) -> Array:
    """Return the standard errors of a fit, and NaN where it has none."""
    try:
        variances = np.diag(Linearised(model, fitted.basis, at, fitted.reach, fitted.efficient).variances()[0])
    except np.linalg.LinAlgError:
        return np.full(len(model.parameters), np.nan)
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def _inverse_root(matrix: Array) -> tuple[Array, bool]:
    """Return R with R'R = inv(matrix), taking each eigenvalue by its size, and whether all of them are positive."""
    unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-6))
    strengths, axes = np.linalg.eigh(np.nan_to_num(matrix * unit * unit[:, None]))
    return (axes / np.sqrt(np.maximum(np.abs(strengths), 1e-12))).T * unit, bool(np.all(strengths > 1e-12))


def _residuals(observed: Observations, gap: Array | float, gap0: Array | float) -> tuple[Array, Array]:
    """Return the counts outside the sample less their expected values, when log(s / S) is at these gaps."""
    counts = observed.counts
    assert counts is not None
    m, m0 = counts.sizes[observed.model.data.market_of] * counts.shares.inside, counts.sizes * counts.shares.outside
    return counts.inside - m - m * np.expm1(gap), counts.outside - m0 - m0 * np.expm1(gap0)


def _likelihood(
    observed: Observations, theta: Array, delta: Array, residuals: tuple[Array, Array] | None = None, sales: bool = True
) -> tuple[Taylor, CountLikelihood]:
    """Return the log-likelihood, with or without the information in the `sales`, and its market term."""
    assert observed.counts is not None
    assert observed.sample is not None
    market = CountLikelihood(observed.counted.demand, observed.counts, theta, delta, residuals)
    likelihood = market.misfit + observed.sample.expand(theta, delta)
    return likelihood + market.information if sales else likelihood, market
