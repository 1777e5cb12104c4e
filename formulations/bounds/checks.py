"""What the bound estimator refuses before solving, and what it warns of afterwards."""

import numpy as np

from mpecdemand.errors import InputError, listing
from mpecdemand.formulations.bounds.bootstrap import MOST_FAILED, Replications
from mpecdemand.formulations.bounds.moments import Moments
from mpecdemand.formulations.bounds.specification import SpecificationTest
from mpecdemand.formulations.common.search import Best, failed_start_notes
from mpecdemand.instruments.cubes import ROWS_PER_CUBE, Cubes
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

FEW_UNITS = FEW_ROWS = 20
# The default bounds are this far apart at seven sales.
WIDE_GAP = 0.25
# The usual floor on a first-stage F, whose inverse is about the share of least squares' bias that remains.
WEAK = 10


def require_binary(model: Model, iota_upper: float) -> None:
    """Refuse a probit outside example 4.3."""
    if (several := model.data.product_counts > 1).any():
        raise InputError(
            f"link='probit' is for a choice between one product and none, and markets "
            f"{listing(model.data.markets[several])} have several products. Use link='logit'."
        )
    if len(model.theta):
        raise InputError(f"link='probit' has no random coefficients or nests. Remove {listing(model.theta.names)}.")
    if iota_upper <= 1:
        raise InputError(f"The probit's upper bound needs iota_upper above 1, not {iota_upper:g}. Leave it at 2.")


def require_nested_shifts(model: Model, iota_lower: float, iota_upper: float) -> None:
    """The share within a nest adds -rho log(sales + 1 / J) to both bounds, so 1 / J must lie between the shifts."""
    least, most = 1 / model.data.product_counts.max(), 1 / model.data.product_counts.min()
    if iota_lower > least or iota_upper < most:
        raise InputError(
            f"With nests, the bounds hold only if one over the number of products lies between the shifts. Pass "
            f"iota_lower of at most {least:.4g} and iota_upper of at least {most:.4g}, or leave both out."
        )


def require_excluded_instruments(model: Model) -> None:
    """Refuse to identify an endogenous regressor through the curvature of the exogenous ones alone."""
    if model.endogenous_terms and len(model.instruments) == (~model.endogenous).sum():
        endogenous = np.array(model.beta.names)[model.endogenous & model.beta.free]
        if len(endogenous) or model.theta.free.any():
            raise InputError(
                f"Bounds has no excluded instrument for {listing(model.endogenous_terms)}. Pass Model(instruments=...) "
                "or Bounds(continuous=...), or Model(endogenous='') to treat every regressor as exogenous."
            )


def require_enough_cubes(model: Model, cubes: Cubes) -> None:
    """Refuse fewer instrument functions than unknowns."""
    parameters, effects = int(model.parameters.free.sum()), len(model.effects.labels)
    if len(cubes) < parameters + effects:
        raise InputError(
            f"The model has {parameters} free parameters{f' and {effects:,} fixed effects' if effects else ''} but "
            f"only {len(cubes):,} moments ({cubes.description}). Add instruments to `continuous` or `discrete`, the "
            "fixed effects among them, or raise `r_max`."
        )


def start_notes(best: Best, scale: float) -> list[str]:
    """Report disagreement between starts, on the criterion's own scale."""
    objectives = best.optima.objective[best.optima.converged]
    notes = []
    if len(objectives) and objectives.max() - objectives.min() > 1e-6 * max(scale, objectives.min()):
        notes.append(
            f"The starts disagree: they reached local optima with objectives from {objectives.min():.6g} to "
            f"{objectives.max():.6g}. The best is reported; `optima` lists them all."
        )
    return notes + failed_start_notes(best)


def assumption_notes(moments: Moments, iota_upper: float) -> list[str]:
    """Report what in the data or the options is at odds with the paper's assumptions."""
    model, counts, notes = moments.model, moments.cubes.counts, []
    if (gap := np.min((moments.upper - moments.lower)[counts >= min(ROWS_PER_CUBE, counts.max())])) > WIDE_GAP:
        notes.append(
            f"The instruments pick out no large group of rows that sell well: the closest bounds on mean utility are "
            f"{gap:.2g} apart. A point estimate then rests on noise, and can be biased. Compare it with "
            "ProfiledBounds."
        )
    for name, levels in zip(model.effects.names, model.effects.levels, strict=True):
        if (rows := len(model.data) / len(levels)) < FEW_ROWS and (model.data.sales.amounts == 0).any():
            notes.append(
                f"The effects of {name} have only {rows:.1f} rows each. The bounds hold on average over many rows, so "
                "such effects can bias the estimates towards zero. Consider coarser ones."
            )
    notes += _strength_notes(moments)
    if iota_upper < 0.5:
        notes.append(f"iota_upper={iota_upper:g} is below 0.5, so the upper bound fails for most products that sell.")
    if model.nest_of is not None:
        nests = model.demand.market_nests()
        if empty := int(np.sum(np.bincount(nests, model.data.sales.amounts) == 0)):
            notes.append(
                f"In {empty:,} of {nests.max() + 1:,} cases a whole nest sold nothing in a market. The bounds assume "
                "that every nest has a share well above zero, so consider wider nests."
            )
    return notes


def _strength_notes(moments: Moments) -> list[str]:
    """Compare each endogenous regressor's squared sums over the cubes with what its rows would give as mere noise."""
    model, cubes = moments.model, moments.cubes
    wanted = model.endogenous & model.beta.free
    if not wanted.any():
        return []
    regressors = model.absorbed_linear * model.beta.scale
    endogenous, exogenous = regressors[:, wanted], regressors[:, ~model.endogenous & model.beta.free]
    own = endogenous - exogenous @ np.linalg.lstsq(exogenous, endogenous)[0]
    strengths = cubes.weights @ cubes.sums(own) ** 2 / (cubes.weights @ cubes.sums(own**2))
    if not (weak := strengths < WEAK).any():
        return []
    return [
        f"The instruments barely predict {listing(np.array(model.beta.names)[wanted][weak])} here: they explain only "
        f"{strengths.min():.2g} times what noise would. That biases the estimates towards least squares, and the "
        "standard errors do not show it. Compare with interact=False, which averages over larger groups of rows, or "
        "with ProfiledBounds."
    ]


def rejection_notes(test: SpecificationTest, units: str) -> list[str]:
    """Say that the model is rejected, if it is."""
    if not test.rejected:
        return []
    return [
        "The moments reject this model: no parameters satisfy the inequalities up to sampling error. The estimates "
        "are only the least bad fit, and their intervals are not valid. Reconsider the instruments, the fixed effects "
        f"and the form of utility. The test takes {units} to be independent; if they are not, pass Model(clusters=...)."
    ]


def range_notes(model: Model, ranges: Array, flat: Array) -> list[str]:
    """Say in which parameters the criterion is flat."""
    names, notes = np.array(model.parameters.names), []
    unknown, unbounded = np.isnan(ranges).any(axis=1), np.isinf(ranges).any(axis=1)
    if flat.any():
        notes.append(
            f"The criterion is flat in {listing(names[flat], 12)}: every value in the range fits as well, so there "
            "is no point estimate. A point needs instruments that pick out products with many sales. A range is not a "
            "confidence interval: for one, use ProfiledBounds."
        )
    if (narrow := (ranges[:, 0] < ranges[:, 1]) & ~flat).any():
        notes.append(f"The minimisers of {listing(names[narrow], 12)} form a range, but one of less than 1%.")
    if unbounded.any():
        notes.append(f"The instrument functions set no limit on {listing(names[unbounded], 12)}. Add instruments.")
    if unknown.any():
        notes.append(f"The search for an end of the range failed for {listing(names[unknown], 12)}, so it is unknown.")
    return notes


def bootstrap_notes(replications: Replications, units: int, kind: str) -> list[str]:
    """Count the replications that failed or were flat."""
    count, failed, notes = len(replications.ends), int(replications.failed.sum()), []
    if failed:
        too_many = failed > MOST_FAILED * count
        effect = (
            "That is too many for standard errors" if too_many else "Standard errors count each as the farthest draw"
        )
        notes.append(
            f"{failed:,} of {count:,} bootstrap replications failed. {effect}, and percentile intervals count them in "
            "both tails."
        )
    if replications.flat:
        notes.append(
            f"The criterion was flat in {replications.flat:,} of {count:,} bootstrap replications, each of which "
            "counts by the far end of its range. The point estimate is fragile: compare it with ProfiledBounds."
        )
    if units < FEW_UNITS:
        notes.append(f"The bootstrap draws from only {units} {kind}, so its intervals are probably too narrow.")
    return notes
