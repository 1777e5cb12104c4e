"""Check a program's derivatives against central differences, block by block."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.program import Program
from mpecdemand.errors import InputError
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.wrapping import printable

# No one step suits every function, and a wrong derivative disagrees at all of them.
STEPS = (1e-5, 1e-4, 1e-6, 1e-3, 1e-7)
DIRECTIONS = 2


@dataclass(frozen=True, repr=False, eq=False)
class DerivativeCheck:
    """`table` has the largest relative `error` of each `derivative`, for a block of `rows` and one of `columns`."""

    table: pd.DataFrame
    tolerance: float

    @property
    def passed(self) -> bool:
        """Whether every error is within the tolerance."""
        return bool((self.table.error <= self.tolerance).all())

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        verdict = "agree with" if self.passed else "DO NOT AGREE with"
        table = self.table.assign(verdict=np.where(self.table.error <= self.tolerance, "ok", "WRONG"))
        lines = table.to_string(index=False, float_format="{:.0e}".format)
        return printable(f"The derivatives {verdict} central differences, to a relative {self.tolerance:g}.\n\n{lines}")


def check_derivatives(program: Program, tolerance: float, seed: int) -> DerivativeCheck:
    """Differentiate along random directions within each block of variables, near the start."""
    nlp, generator = NLP(program), np.random.default_rng(seed)
    x, multipliers = _near_start(nlp, generator), generator.normal(size=nlp.m)

    def values(point: Array) -> Array:
        return np.concatenate([[nlp.objective(point)], nlp.constraints(point), nlp.gradient(point, multipliers)])

    centre, exact, parts = values(x), _derivatives(nlp, x, multipliers), _parts(nlp)
    if not np.isfinite(centre[: 1 + nlp.m]).all():
        raise InputError(f"{program.name} is not finite near its start. Give its variables another `start`, or bounds.")
    records = []
    for name, at in nlp.variable_slices.items():
        moving = np.zeros(nlp.n, bool)
        moving[at] = nlp.lower[at] < nlp.upper[at]
        if not moving.any():
            continue
        errors = np.zeros(len(parts))
        for direction in generator.uniform(-1, 1, (DIRECTIONS, nlp.n)) * moving:
            least, slope = np.full(len(parts), np.inf), exact @ direction
            for step in STEPS:
                difference = (values(x + step * direction) - values(x - step * direction)) / (2 * step)
                least = np.fmin(least, [_error(slope[k], difference[k], centre[k]) for k in parts.values()])
                if least.max() <= tolerance:
                    break
            errors = np.maximum(errors, least)
        records += [(*part, name, error) for part, error in zip(parts, errors, strict=True)]
    table = pd.DataFrame(records, columns=["derivative", "rows", "columns", "error"])
    order = table.derivative.map({"gradient": 0, "jacobian": 1, "hessian": 2}).argsort(kind="stable")
    return DerivativeCheck(table.iloc[order].reset_index(drop=True), tolerance)


def _near_start(nlp: NLP, generator: np.random.Generator) -> Array:
    """Return a random point near the start and inside the bounds. Zeros in the start itself could hide a wrong term."""
    margin = np.minimum(0.02, (nlp.upper - nlp.lower) / 4)
    return np.clip(nlp.start + generator.uniform(-0.05, 0.05, nlp.n), nlp.lower + margin, nlp.upper - margin)


def _derivatives(nlp: NLP, x: Array, multipliers: Array) -> sparse.csr_array:
    """Stack the gradient, the Jacobian and the Hessian, as a solver receives them."""
    jacobian = sparse.csr_array((nlp.jacobian(x), nlp.jacobian_pattern), (nlp.m, nlp.n))
    upper = sparse.csr_array((nlp.hessian(x, 1.0, multipliers), nlp.hessian_pattern), (nlp.n, nlp.n))
    return sparse.vstack([sparse.csr_array(nlp.gradient(x)[None]), jacobian, upper + sparse.triu(upper, 1).T], "csr")


def _parts(nlp: NLP) -> dict[tuple[str, str], slice]:
    parts = {("gradient", "objective"): slice(0, 1)}
    for kind, first, slices in ("jacobian", 1, nlp.constraint_slices), ("hessian", 1 + nlp.m, nlp.variable_slices):
        parts |= {(kind, n): slice(first + at.start, first + at.stop) for n, at in slices.items() if at.stop > at.start}
    return parts


def _error(exact: Array, difference: Array, values: Array) -> float:
    """Return the relative error. The divisor has a floor, since differences cannot measure a very small slope."""
    with np.errstate(all="ignore"):
        size = max(np.abs(exact).max(), np.abs(difference).max(), 1e-4 * np.abs(values).max(), 1e-12)
        return float(np.abs(exact - difference).max() / size)
