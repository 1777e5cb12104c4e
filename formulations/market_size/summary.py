"""What the printed result says about the information, the inequalities and the search."""

from collections.abc import Mapping

import numpy as np

from mpecdemand.algebra.solution import Solution
from mpecdemand.data.sales import Shares
from mpecdemand.errors import counted, listing
from mpecdemand.formulations.common.accuracy import Check, check_by_regression, errors_of_sets
from mpecdemand.formulations.market_size.sets import Sets
from mpecdemand.formulations.market_size.sphere import DEFAULT
from mpecdemand.runtime.arrays import Array

# In standard errors. The search stops once its steps gain far less than this.
DISAGREEMENT = 0.05


def describe(sets: Sets) -> tuple[tuple[str, str], ...]:
    """Return the summary's lines."""
    inequalities, options = sets.inequalities, sets.options
    curve, moments = inequalities.curve, inequalities.moments
    low, high = (
        f"{end[0]:.4g}" if not np.ptp(end) else f"{end.min():.4g}-{end.max():.4g}" for end in (curve.low, curve.high)
    )
    used, directions = len(moments.labels), moments.labels.get_level_values("v").nunique()
    dropped = f"; {moments.declared - used:,} more have an infinite supremum" if used < moments.declared else ""
    kind = options.critical
    if kind != "self-normalised":
        kind += f" with {options.bootstrap:,} draws, the largest at the set's ends"
    critical = inequalities.statistic(sets.confidence.level)
    method = f"the solver alone, from {counted(sets.search.starts, 'start')}"
    if sets.search.accelerate:
        thetas = f" at {inequalities.inversions:,} values of theta" if inequalities.coordinates.is_theta.any() else ""
        method = f"{sets.minima.search.programs:,} linear programs{thetas}, and then the solver"
    return (
        ("Outside share", f"at least {low}, at most {high}"),
        ("Inequalities", f"{used:,} in {directions:,} directions{dropped}"),
        ("Statistic", f"{sets.least:.3f} at its least, against a critical value of {critical:.3f} ({kind})"),
        ("Range", f"where the statistic is within {sets.tolerance:.3g} of its least"),
        ("Search", f"{method}, over {len(inequalities.coordinates):,} parameters; every end is a local optimum"),
    )


def failures(sets: Sets, least: Solution) -> tuple[str, ...]:
    """Say so if the solver contradicts the search's least violation."""
    if least.converged and sets.inequalities.statistic(least.objective) < sets.least - DISAGREEMENT:
        return ("The solver found a smaller violation than the search did. Try more `starts`.",)
    return ()


def check_integration(sets: Sets, intervals: Array) -> Check:
    """Check the rule where the inequalities fit best, with each outside share in the middle of its range."""
    model, curve = sets.inequalities.model, sets.inequalities.curve
    if not model.tastes.dimensions:
        return Check()
    theta, outside = sets.inequalities.coordinates.split(sets.minima.best)[1], (curve.low + curve.high) / 2
    with np.errstate(all="ignore"):
        delta = model.demand.invert(theta, Shares(curve.inside * (1 - outside)[model.data.market_of], outside))[0]
    if not np.isfinite(delta).all():
        return Check()
    return check_by_regression(model, model.fit_beta(delta), theta, delta, errors_of_sets(model, sets.names, intervals))


def _left_out(sets: Sets) -> list[str]:
    """Say which inequalities were not used, and how to ask for them."""
    model, moments, options, found = sets.inequalities.model, sets.inequalities.moments, sets.options, []
    selection, effects = moments.selection, model.effects.dummies.shape[1]
    if sets.inequalities.leaves_effects_out:
        way = ", and only compare products within a market" if selection.sums_to_zero else ""
        found.append(
            f"The search has {len(selection.effects):,} of the {effects:,} fixed effects, so the inequalities use "
            f"{len(selection.rows):,} of the {len(model.data):,} rows{way}. The confidence level still holds. Raise "
            "`effects` for more, which is slower and may narrow the sets or reject the model."
        )
    if (options.pairs, options.cubes) != (sets.asked.pairs, sets.asked.cubes):
        found.append(
            f"The usual number of inequalities is too large for {sets.inequalities.markets:,} markets, so this fit "
            f"has cubes={options.cubes}, pairs={options.pairs} and products={options.products}. Pass these to change "
            "them."
        )
    elif moments.products[0] < moments.products[1] and DEFAULT in (options.directions or [DEFAULT]):
        found.append(
            f"Of {moments.products[1]:,} products, the {moments.products[0]:,} that are offered most have "
            "inequalities of their own, and the others enter only those that pool products. Raise `products` for more."
        )
    return found + _of_chosen_directions(sets)


def _of_chosen_directions(sets: Sets) -> list[str]:
    """Say where the directions that the user asked for are not all in use."""
    moments, sources, found = sets.inequalities.moments, sets.options.directions or (), []
    used = {label[2:-1] for label in moments.labels.get_level_values("v")}
    for count in (source for source in sources if isinstance(source, int)):
        if moments.products[0] < moments.products[1]:
            found.append(
                f"The sphere has an axis for {moments.products[0]:,} of the {moments.products[1]:,} products, those "
                "that are offered most. Raise `products` for more."
            )
        if (axes := sum(f"sphere {k + 1}" in used for k in range(count // 2))) < count // 2:
            found.append(
                f"Of the {count // 2:,} pairs of opposite directions over the sphere, {axes:,} are used. The others "
                "would repeat them, apply in too few markets, or have an infinite supremum. More products, or a "
                "narrower `outside`, leave room for more."
            )
    given = sum(isinstance(source, Mapping) for source in sources)
    if unused := [k + 1 for k in range(given) if f"given {k + 1}" not in used]:
        found.append(
            f"Of the directions given, these restrict nothing, since their supremum is infinite: {listing(unused)}. "
            "Make their weights sum to zero, or narrow `outside`."
        )
    return found


def notes(sets: Sets) -> tuple[str, ...]:
    """Return what to know before relying on the intervals."""
    coordinates = sets.inequalities.coordinates
    found = ["Finitely many directions and instrument functions give an outer set: the sharp one may be smaller."]
    found += _left_out(sets)
    if (stopped := sets.at_theta_limit()).any():
        names = np.array(coordinates.parameters.names)[coordinates.free]
        limits = np.array([coordinates.lower, coordinates.upper]) * coordinates.scale
        where = listing((f"{names[k]} = {limits[side, k]:.4g}" for side, k in np.argwhere(stopped)), 8)
        found.append(
            f"A set reaches the limit of the search, at {where}. An end that this limit holds back is infinite, or "
            "the parameter's own bound. The others hold only up to it. State the parameter space with "
            "Model(bounds=...)."
        )
    if sets.confidence.is_empty:
        found.append("The ranges of a rejected model only show where it comes nearest to the data.")
    elif sets.identified.level > sets.confidence.level:
        found.append("The model is close to rejection, so the tolerance takes the ranges beyond the confidence set.")
    return tuple(found)
