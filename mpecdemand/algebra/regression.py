"""Least squares on sparse columns, such as dummies, which may be collinear or empty.

The normal equations are solved in one of two ways. A sparse factorisation is quick when each column shares rows with
few others, as in a panel with turnover, but fills in when many columns are well connected. Those are the designs on
which conjugate gradients take few steps. Either answer is refined until the residuals are orthogonal to the columns.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mpecdemand.runtime.arrays import Array

# A ridge penalty lets collinear columns be factorised. Refinement removes its bias.
RIDGE = 1e-11
# The residuals' products with the columns, relative to the lengths of both the columns and the target. Refinement aims
# for the first, and the second is accepted where rounding stops it short.
PRECISE, ACCEPTED = 1e-14, 1e-12
MOST_REFINEMENTS = 200
# Conjugate gradients reduce the error by this factor in each refinement. Few steps are enough on most designs.
REDUCTION, FEW_STEPS, MOST_STEPS = 1e-8, 100, 100_000


class Fit(NamedTuple):
    """A regression's answer. A column of the target that is not finite has NaN for its coefficients and residuals."""

    coefficients: Array
    residuals: Array
    is_orthogonal: bool


def least_squares(design: Any, target: Array) -> Array:
    """Regress a vector or a matrix on sparse columns, which may be collinear or empty.

    Columns that are collinear to about six digits count as collinear. `Regression` says whether that mattered.
    """
    return Regression(design).fit(target).coefficients


class Regression:
    """A design on which to regress many targets. It keeps its factorisation, except when it is pickled.

    Args:
        design: A sparse matrix.
        disjoint: Marks columns of which no two share a row, such as one set of dummies. They are eliminated exactly,
            which leaves a smaller system.
    """

    def __init__(self, design: Any, disjoint: Array | None = None) -> None:
        design = sparse.csr_array(design, dtype=float)
        count = design.shape[1]
        lengths = np.sqrt(np.bincount(design.indices, design.data**2, count))
        self._lengths = np.where(lengths > 0, lengths, 1)
        self._is_finite = bool(np.isfinite(lengths).all())
        entries = design.data / self._lengths[design.indices] if self._is_finite else design.data
        # Columns of unit length are Jacobi's preconditioner.
        self._design = sparse.csr_array((entries, design.indices, design.indptr), design.shape)
        self._disjoint = np.zeros(count, bool) if disjoint is None else disjoint
        others = sparse.csr_array(self._design[:, ~self._disjoint].T)
        products = others @ self._design
        self._links = products[:, self._disjoint]
        self._gram = products[:, ~self._disjoint] + RIDGE * sparse.eye_array(others.shape[0], format="csr")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factor"}

    def fit(self, target: Array) -> Fit:
        """Regress a vector, or each column of a matrix."""
        matrix = np.asarray(target[:, None] if target.ndim == 1 else target, float)
        largest = np.maximum(matrix.max(axis=0, initial=0), -matrix.min(axis=0, initial=0))
        finite = np.isfinite(largest) & self._is_finite
        scale = np.where(finite & (largest > 0), largest, 1)
        matrix = matrix / scale
        matrix[:, ~finite] = 0
        if not self._is_finite:
            fit = Fit(np.zeros((len(self._lengths), len(scale))), matrix, True)
        elif not self._steps or not (fit := self._refine(matrix.copy(), self._by_conjugate_gradients)).is_orthogonal:
            fit = self._refine(matrix, self._by_factorisation)
        scale[~finite] = np.nan
        coefficients = (fit.coefficients * scale / self._lengths[:, None]).reshape(
            len(self._lengths), *target.shape[1:]
        )
        return Fit(coefficients, (fit.residuals * scale).reshape(target.shape), fit.is_orthogonal)

    def _refine(self, residuals: Array, solve: Callable[[Array, Array], Array]) -> Fit:
        """Regress the residuals again, in place, for as long as that makes them more nearly orthogonal."""
        coefficients = np.zeros((len(self._lengths), residuals.shape[1]))
        sizes = np.maximum(np.sqrt(np.einsum("ij,ij->j", residuals, residuals)), 1)
        previous = np.inf
        for refinements in range(MOST_REFINEMENTS + 1):
            gradient = self._design.T @ residuals
            errors = np.linalg.norm(gradient, axis=0)
            error = (errors / sizes).max(initial=0)
            if not PRECISE < error < 0.95 * previous or refinements == MOST_REFINEMENTS:
                break
            previous, step = error, np.zeros_like(gradient)
            step[self._disjoint] = gradient[self._disjoint]
            if self._gram.shape[0]:
                tolerances = np.maximum(REDUCTION * errors, PRECISE / 2 * sizes)
                step[~self._disjoint] = others = solve(self._eliminated(gradient), tolerances)
                step[self._disjoint] -= self._links.T @ others
            coefficients += step
            residuals -= self._design @ step
        return Fit(coefficients, residuals, bool(error <= ACCEPTED))

    def _eliminated(self, gradient: Array) -> Array:
        """Return the right side of the normal equations of the columns that are not disjoint."""
        return np.asarray(gradient[~self._disjoint] - self._links @ gradient[self._disjoint])

    def _by_factorisation(self, right: Array, _: Array) -> Array:
        return np.asarray(self._factor.solve(right))

    def _by_conjugate_gradients(self, right: Array, tolerances: Array) -> Array:
        pairs = zip(right.T, tolerances, strict=True)
        return np.column_stack([self._iterate(column, tolerance, self._steps)[0] for column, tolerance in pairs])

    def _iterate(self, right: Array, tolerance: float, steps: int) -> tuple[Array, bool]:
        from scipy.sparse.linalg import LinearOperator, cg

        gram, links, transposed = self._gram, self._links, self._links.T
        operator = LinearOperator(gram.shape, lambda x: gram @ x - links @ (transposed @ x), dtype=float)
        answer, failure = cg(operator, right, rtol=0, atol=tolerance, maxiter=steps)
        return answer, not failure

    def _reduced(self) -> sparse.csc_array:
        """Return the matrix of the normal equations of the columns that are not disjoint."""
        return sparse.csc_array(self._gram - self._links @ self._links.T)

    @cached_property
    def _factor(self) -> Any:
        from scipy.sparse.linalg import splu

        return splu(self._reduced(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    @cached_property
    def _steps(self) -> int:
        """The limit on the steps of conjugate gradients, or zero if the factorisation is to be used.

        They are tried for a tenth of the work that the factorisation could take: briefly at first, since a close
        estimate of that work is itself costly.
        """
        shared = np.bincount(self._links.indices).astype(float)
        # The constant is the overhead of a step in Python, in multiplications.
        reducing, ten_steps = shared @ shared, 10 * (self._gram.nnz + 2 * self._links.nnz + 30_000)
        steps = int(min(FEW_STEPS, (reducing + self._gram.shape[0] ** 3 / 3) / ten_steps))
        if self._converges_in(steps):
            return 2 * steps
        if steps < FEW_STEPS:
            return 0
        steps = int(min(MOST_STEPS, (reducing + _work_of_factorising(self._reduced())) / ten_steps))
        return 2 * steps if steps > FEW_STEPS and self._converges_in(steps) else 0

    def _converges_in(self, steps: int) -> bool:
        """The trial has a target of its own, so that no answer depends on which targets came before it."""
        if steps < 3:
            return False
        gradient = self._design.T @ (np.random.default_rng(0).random(self._design.shape[0]) - 0.5)
        return self._iterate(self._eliminated(gradient), REDUCTION * float(np.linalg.norm(gradient)), steps)[1]


def _work_of_factorising(matrix: sparse.csc_array) -> float:
    """Count the multiplications if the columns were ordered in a narrow band, with the few crowded ones last."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    crowded = np.diff(matrix.indptr) > 10 * np.sqrt(matrix.shape[0])
    if crowded.all():
        return float(len(crowded) ** 3 / 3)
    rest = sparse.csr_array(matrix[~crowded][:, ~crowded] + sparse.eye_array(int((~crowded).sum())))
    places = np.argsort(reverse_cuthill_mckee(rest, symmetric_mode=True))
    widths = places - np.minimum.reduceat(places[rest.indices], rest.indptr[:-1]) + float(crowded.sum())
    return float(widths @ widths + float(crowded.sum()) ** 3 / 3)
