"""The constants of CountGMM's program, and the checks that the data allow it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mpecdemand.data.rank import TOLERANCE, first_dependent, require_full_rank
from mpecdemand.data.terms import ONE, Terms, build_terms, parse
from mpecdemand.errors import InputError, listing
from mpecdemand.formulations.common.base import require_enough_moments
from mpecdemand.formulations.common.gmm import fits_exactly
from mpecdemand.formulations.common.unbounded import refuse_separation
from mpecdemand.formulations.counts.atom import MEAN, SHARE, VARIANCE, ExpectedShocks, Rows
from mpecdemand.formulations.counts.columns import Columns
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array, dummies_of
from mpecdemand.runtime.tall import orthonormal

NOT_COUNTS = (
    "Give the number of purchases as `quantity`. If sales are weights or revenues, "
    "EZMPEC(bounds='hoeffding') allows zeros without counts."
)


@dataclass(frozen=True)
class Problem:
    """What does not change during a solve.

    Attributes:
        model: The model, whatever its starting values.
        rows: The data of the atom.
        controls: The first stage's residual for each endogenous variable, under `control_names`.
        variance: The terms of `formula`, in which the log of the shock's standard deviation is linear.
        cell_of: Numbers the groups of rows whose log shares differ from their own utilities by one constant.
        basis: The weighted instruments.
    """

    model: Model
    rows: Rows
    controls: Array
    control_names: tuple[str, ...]
    formula: str | None
    variance: Terms
    cell_of: Array
    basis: Array

    @classmethod
    def of(cls, model: Model, variance: str | None) -> "Problem":
        """Check the data, and run the first stage."""
        data = model.data
        sales = data.counts("CountGMM", NOT_COUNTS)
        require_enough_moments(model)
        if fits_exactly(model):
            raise InputError(
                "The parameters and fixed effects are as many as the rows, so the data cannot identify the variance of "
                "the demand shock, which CountGMM needs. Add markets, or use fewer terms or coarser effects."
            )
        refuse_separation(model, "CountGMM")
        terms, (names, controls), cell_of = _variance_terms(model, variance, sales), _controls(model), _cells(model)
        rate = Columns.of(np.hstack([model.linear.values, controls]), model.effects.dummies, dummies_of(cell_of))
        leverage = np.full(len(data), (model.parameters.free.sum() + len(names)) / len(data))
        for codes in model.effects.codes:
            leverage += 1 / np.bincount(codes)[codes]
        log_size = np.log(data.sizes("CountGMM"))[data.market_of]
        rows = Rows(sales, log_size, np.minimum(leverage, 1), rate, Columns.of(terms.values))
        return cls(model, rows, controls, names, variance, terms, cell_of, model.instrument_basis)

    @cached_property
    def sums(self) -> dict[str, tuple[int, Columns]]:
        """What the atom sums, and with which weights, by the name of each output."""
        dummies = self.model.effects.dummies
        by_level = dummies @ sparse.diags_array(1 / np.sqrt(dummies.sum(axis=0)), shape=(dummies.shape[1],) * 2)
        sums = {
            "expected_share": (SHARE, Columns.of(self.basis[:, :0], dummies_of(self.cell_of))),
            "by_instrument": (MEAN, Columns.of(self.basis)),
            "by_control": (MEAN, Columns.of(orthonormal(self.controls), by_level)),
            "excess_variance": (VARIANCE, Columns.of(orthonormal(self.variance.values))),
        }
        return {name: (kind, weights) for name, (kind, weights) in sums.items() if weights.width}

    @cached_property
    def atom(self) -> ExpectedShocks:
        """The atom that gives `sums`. Every start shares it, so that its indices are worked out once."""
        return ExpectedShocks(self.rows, list(self.sums.values()))


def _cells(model: Model) -> Array:
    if not model.demand.is_closed_form:
        return np.arange(len(model.data))
    return model.data.market_of if model.nest_of is None else model.demand.market_nests()


def _controls(model: Model) -> tuple[tuple[str, ...], Array]:
    """Regress each endogenous variable on all the instruments and effects, and return the residuals by name."""
    terms = model.linear.joined(model.tastes.characteristics)
    terms = terms.select(name in model.endogenous_terms for name in terms.names)
    absorbed, basis = model.effects.absorb(terms.values), model.instrument_basis
    residuals = absorbed - basis @ (basis.T @ absorbed)
    # A residual that is zero, or a combination of the others, controls for nothing more.
    relative = residuals / np.linalg.norm(terms.values, axis=0)
    kept = np.flatnonzero(np.linalg.norm(relative, axis=0) > TOLERANCE)
    while len(kept) and (found := first_dependent(relative[:, kept])):
        kept = np.delete(kept, found[0])
    return tuple(terms.names[k] for k in kept), residuals[:, kept]


def _variance_terms(model: Model, formula: str | None, sales: Array) -> Terms:
    data = model.data.spelt_as([formula])
    named = [term for term in parse(formula, "variance") if term != ONE]
    terms = build_terms([ONE, *named], data.products)
    for column in (data.names.quantity, data.names.share):
        if (uses := terms.using(column)).any():
            raise InputError(
                f"The `variance` term '{terms.names[np.argmax(uses)]}' uses the sales, '{column}', which depend on the "
                "shock. Use what is known beforehand, such as characteristics or C(product_ids)."
            )
    require_full_rank("terms of `variance`", terms.names, terms.values)
    # A spread shows as more large counts than chance gives, so zeros and ones alone cannot tell it from the mean.
    several = terms.values[sales >= 2] / np.linalg.norm(terms.values, axis=0)
    if not len(several):
        raise InputError(
            "No row sold more than one unit, so the data cannot identify the variance of the demand shock, which "
            "CountGMM needs. Add up the sales over longer periods or more stores, or use Bounds and "
            "ProfiledBounds."
        )
    if unknown := _unidentified(several):
        raise InputError(
            f"The data cannot identify the `variance` terms {listing(terms.names[k] for k in unknown)}: among the "
            f"{len(several):,} rows that sold more than one unit, each is constant or a combination of the others. Use "
            "fewer terms, or a column with coarser groups."
        )
    return terms


def _unidentified(columns: Array) -> list[int]:
    lengths = np.linalg.norm(columns, axis=0)
    if (lengths == 0).any():
        return np.flatnonzero(lengths == 0).tolist()
    found = first_dependent(columns / lengths)
    return [] if found is None else [found[0]]
