"""The hypercubes of a model's product rows, from formulas or from the model's own instruments."""

from functools import partial

import numpy as np
import pandas as pd

from mpecdemand.data.columns import groups
from mpecdemand.data.terms import INTERCEPT, ONE, build_terms, parse, sources_of
from mpecdemand.errors import InputError
from mpecdemand.instruments.cube_budget import affordable, budget_of
from mpecdemand.instruments.cubes import MOST_IN_PAIRS, ROWS_PER_CUBE, Cubes, hypercubes
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

# An instrument with no more values than this is taken as discrete.
FEW_VALUES = 10
ROWS_TO_CROSS = 2 * ROWS_PER_CUBE
# Fixed effects with few rows each can fit the coarse cubes. The estimate then rests on the finest, which must be large.
ROWS_WITH_SMALL_EFFECTS = 200


def model_cubes(
    model: Model,
    continuous: str | None = None,
    discrete: str | None = None,
    *,
    r_max: int | None = None,
    interact: bool | None = None,
    projections: int | None = None,
    budget: int | None = None,
) -> Cubes:
    """Build the cubes of `hypercubes` over a model's rows.

    Args:
        model: Its exogenous regressors, excluded instruments and fixed effects are the default instruments.
        continuous: A formula, or "" for none. By default, the instruments with more than ten values.
        discrete: A formula such as "product_ids + brand:year", or "" for none. By default, the other instruments.
            They are crossed with one another as far as the cells stay large enough.
        interact: Cross the cubes with the discrete instruments. By default, with those whose values have many rows.
        r_max, projections: As in `hypercubes`.
        budget: Without an `r_max`, the cubes are made coarser until their sums of the regressors and the effects'
            dummies have at most this many entries. By default it follows the number of rows.
    """
    cut, cut_columns = _read_continuous(model, continuous)
    marked, marked_columns = _read_discrete(model, discrete)
    if continuous is None or discrete is None:
        many, few = _own_instruments(model, cut_columns | marked_columns)
        if continuous is None:
            cut = many
        if discrete is None:
            marked = few
    coarse = {name: values for name, values in marked.items() if _is_coarse(model, values)}
    joint = _joint_cells(model, coarse)
    marked = joint | {name: values for name, values in marked.items() if name not in coarse}
    crossed = list(joint) if interact is None else interact
    has_small_effects = not interact and not all(_is_coarse(model, codes) for codes in model.effects.codes)
    rows = ROWS_WITH_SMALL_EFFECTS if has_small_effects else ROWS_PER_CUBE
    build = partial(
        hypercubes, len(model.data), cut, marked, interact=crossed, projections=projections, rows_per_cube=rows
    )
    if r_max is not None or not cut:
        return build(r_max=r_max)
    # What the user chose is never given up.
    savings: dict[str, object] = {}
    if projections is None and 1 < len(cut) <= MOST_IN_PAIRS:
        savings["projections"] = 1
    if interact is None and crossed:
        savings["interact"] = False
    return affordable(model, build, savings, budget_of(model) if budget is None else budget)


def _joint_cells(model: Model, discrete: dict[str, Array]) -> dict[str, Array]:
    """Replace the discrete instruments by their joint cells (equation 16), or by those of groups of them.

    The cells of a promotion dummy alone would mix best sellers with products that sell nothing, and give wide bounds.
    Each instrument that is in no group yet starts one, and others join while the cells keep enough rows. Crossing with
    a dummy needs only half as many rows, since leaving a dummy out costs far more than small cells do.
    """
    codes = {name: pd.factorize(np.asarray(values), sort=True)[0] for name, values in discrete.items()}
    finest_first = sorted(codes, key=lambda name: -codes[name].max())
    cells_of: dict[tuple[str, ...], Array] = {}
    for name in finest_first:
        if any(name in group for group in cells_of):
            continue
        members, cells = {name}, codes[name]
        # An instrument with many values is crossed first with those that have few, and the other way round.
        for other in finest_first[::-1] if cells.max() >= FEW_VALUES else finest_first:
            crossing = pd.factorize(cells * (codes[other].max() + 1) + codes[other], sort=True)[0]
            with_dummy = min(cells.max(), codes[other].max()) < FEW_VALUES
            if _is_coarse(model, crossing, ROWS_PER_CUBE if with_dummy else ROWS_TO_CROSS):
                members, cells = members | {other}, crossing
        cells_of[tuple(member for member in discrete if member in members)] = cells
    order = list(discrete)
    return {":".join(group): cells_of[group] for group in sorted(cells_of, key=lambda group: order.index(group[0]))}


def _is_coarse(model: Model, values: Array, rows: int = ROWS_TO_CROSS) -> bool:
    """Whether a discrete instrument's values have enough rows to be cut into cubes, and some span several markets.

    A cube of few rows does not average out xi, so it pulls the estimate towards least squares, as too many instruments
    do. Cubes that lie within a market stay that small however many markets there are.
    """
    codes, levels = pd.factorize(np.asarray(values))
    if len(codes) < rows * len(levels):
        return False
    market = np.empty(len(levels), int)
    market[codes] = model.data.market_of
    return len(model.data.markets) == 1 or bool(np.any(market[codes] != model.data.market_of))


def _read_continuous(model: Model, formula: str | None) -> tuple[dict[str, Array], set[str]]:
    """Return the instruments by name, and the table's columns that are among them untransformed."""
    terms = build_terms([term for term in parse(formula, "continuous") if term != ONE], model.data.products)
    for name, term, sources in zip(terms.names, terms.terms, terms.sources, strict=True):
        _require_exogenous(model, "continuous", term, sources)
        if name != term and "[" in name and np.isin(terms.values[:, terms.names.index(name)], (0, 1)).all():
            raise InputError(f"`continuous` names '{term}', which is a set of categories. Move it to `discrete`.")
    return dict(zip(terms.names, terms.values.T, strict=True)), set(terms.names)


def _read_discrete(model: Model, formula: str | None) -> tuple[dict[str, Array], set[str]]:
    table, found = model.data.products, {}
    covered: set[str] = set()
    for term in parse(formula, "discrete"):
        if term == ONE:
            continue
        sources = sources_of(term, table)
        _require_exogenous(model, "discrete", str(term), sources)
        if _is_plain(str(term), sources):
            found[str(term)] = groups(table, sorted(sources))[0]
            covered |= sources
        else:
            found[str(term)] = np.unique(build_terms([term], table).values, axis=0, return_inverse=True)[1].ravel()
    return found, covered


def _own_instruments(model: Model, given: set[str]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Split the model's instruments into continuous and discrete, leaving out what the `given` columns determine."""
    table, instruments = model.data.products, model.instruments
    many: dict[str, Array] = {}
    few = dict(zip(model.effects.names, model.effects.codes, strict=True))
    # Cubes of a column span its functions, such as its square, so those add nothing.
    spanned = given | (set(instruments.names) & set(table.columns))
    columns = zip(instruments.names, instruments.terms, instruments.sources, instruments.values.T, strict=True)
    for name, term, sources, values in columns:
        if name == INTERCEPT or name in given or (name not in sources and sources <= spanned):
            continue
        if name != term and len(sources) == 1 and _is_plain(term, sources):
            if min(sources) not in few and not sources <= given:
                few[min(sources)] = groups(table, list(sources))[0]
        elif len(pd.unique(values[:1000])) > FEW_VALUES or len(pd.unique(values)) > FEW_VALUES:
            many[name] = values
        elif np.ptp(values) > 0:
            few[name] = values
    return many, few


def _is_plain(term: str, sources: frozenset[str]) -> bool:
    """Whether a term only crosses columns, as in "brand:C(year)"."""
    plain = {form.format(name) for name in sources for form in ("{}", "`{}`", "C({})", "C(`{}`)")}
    return term in plain or set(term.split(":")) <= plain


def _require_exogenous(model: Model, argument: str, term: str, sources: frozenset[str]) -> None:
    if sources & model.endogenous_columns or term in model.endogenous_terms:
        raise InputError(
            f"`{argument}` names '{term}', which is endogenous, so it cannot define instrument functions. Remove it, "
            "or pass Model(endogenous='') to treat every regressor as exogenous."
        )
