"""The formulation: its arguments, and the way from a model to confidence sets."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from numbers import Real
from typing import ClassVar

import numpy as np

from mpecdemand.errors import InputError, SolveError, listing, require_choice, require_count, require_probability
from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.formulations.common.accuracy import check_by_regression, errors_of_sets
from mpecdemand.formulations.common.base import Formulation, new_search, require_model
from mpecdemand.formulations.common.flags import model_notes
from mpecdemand.formulations.common.search import Best, Search
from mpecdemand.formulations.common.starts import best_solution
from mpecdemand.formulations.common.units import label_ranks
from mpecdemand.formulations.profiled.confidence import NEWTON, Inversion
from mpecdemand.formulations.profiled.criterion import Criteria, Moments
from mpecdemand.formulations.profiled.elasticity import ELASTICITY, MeanElasticity, has_elasticity, is_elasticity
from mpecdemand.formulations.profiled.formula import Formula
from mpecdemand.formulations.profiled.inequalities import inequalities
from mpecdemand.formulations.profiled.linearised import FEW_UNITS, Linearised, rare_effects
from mpecdemand.formulations.profiled.program import declare, of_resample
from mpecdemand.formulations.profiled.resamples import Resamples, shrinking_bootstrap, subsampling, units_of
from mpecdemand.formulations.profiled.statistic import Point, Profile
from mpecdemand.formulations.profiled.thetas import theta_limits, trial_thetas
from mpecdemand.instruments.model_cubes import model_cubes
from mpecdemand.model.identification import require_identified_theta
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import Box, ParameterSpace
from mpecdemand.results.ends import End, Ends, Found, Side, intervals_of, solves_of, table_of, unconfirmed
from mpecdemand.results.sets import SetResult
from mpecdemand.runtime.arrays import Array

# The default cubes' limit does not grow with the rows, since every resample holds moments of its own.
BUDGET, LINEARISED_BUDGET = 100_000, 150_000


@dataclass(frozen=True, kw_only=True)
class ProfiledBounds(Formulation):
    """Confidence sets that allow for zero sales and sampling error in shares, with the other parameters profiled out.

    Use it when sales are too few for `Bounds` to give a point, or to check that point. The sets hold whether or not
    the parameters are point identified. `fit` returns a `SetResult`, with no point estimate.

    Args:
        parameters: What to find sets for: names of parameters, formulas in them such as "x / prices",
            "mean_own_elasticity", "own_elasticity[product]" for its mean over one product's markets, or
            "own_elasticity[product, market]". By default, the parameters that involve the price and the mean
            elasticity or, with no price, every free parameter.
        level: The confidence level. At 0.5 the set stands in for a point estimate.
        epsilon: The least choice probability of any good, for the logit and the nested logit. By default, a
            millionth of one sale in the largest market.
        aggregation: "mean" averages the moments within a market (4.16), which allows the number of products to be
            endogenous. "sum" adds them (4.18), as BLP does.
        critical: "bootstrap" or "subsampling".
        draws: The number of resamples.
        block: For markets that are dependent over time, in the order of their ids: the length of a bootstrap block,
            or of a subsample of consecutive markets. With Model(lags=...) it counts periods, and a bootstrap block is
            by default one period longer than the lags.
        shrinkage: The bootstrap's c in kappa = T / (c log T).
        subsample: The size of a subsample of independent markets. By default, T to the power 2 / 3.
        continuous: The continuous instruments, as in `Bounds`. So are `discrete`, `r_max`, `interact`, `projections`.
    """

    parameters: str | Sequence[str] | None = None
    level: float = 0.95
    epsilon: float | None = None
    aggregation: str = "mean"
    critical: str = "bootstrap"
    draws: int = 500
    block: int = 1
    shrinkage: float = 0.5
    subsample: int | None = None
    continuous: str | None = None
    discrete: str | None = None
    r_max: int | None = None
    interact: bool | None = None
    projections: int | None = None

    citation: ClassVar[str] = (
        "Gandhi, Lu and Shi (2013), Estimating demand for differentiated products with error in market shares."
    )

    def __post_init__(self) -> None:
        if self.parameters is not None:
            names = [self.parameters] if isinstance(self.parameters, str) else self.parameters
            if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
                raise InputError(f"`parameters` must be names, such as ['prices'], not {self.parameters!r}.")
            object.__setattr__(self, "parameters", tuple(dict.fromkeys(names)))
        require_probability("level", self.level)
        if self.epsilon is not None:
            require_probability("epsilon", self.epsilon)
        require_choice("aggregation", self.aggregation, ["mean", "sum"])
        require_choice("critical", self.critical, ["bootstrap", "subsampling"])
        require_choice("interact", self.interact, [None, True, False])
        require_count("draws, at this level,", self.draws, least=int(np.ceil(1 / (1 - self.level) - 1e-9)))
        require_count("block", self.block)
        if not isinstance(self.shrinkage, Real) or not 0 < self.shrinkage < np.inf:
            raise InputError(f"shrinkage must be a positive number, not {self.shrinkage!r}.")
        if self.subsample is not None:
            require_count("subsample", self.subsample, least=2)
            if self.critical != "subsampling" or self.block > 1:
                raise InputError("`subsample` needs critical='subsampling', and `block` takes its place when given.")

    def build(self, model: Model) -> Program:
        """Return the criterion's minimisation over every parameter. A test adds one restriction to it."""
        require_model(model)
        return declare(model, self._moments(model))

    def programs(self, model: Model) -> list[Program]:
        """Return the criterion's program, that of a test of the first quantity, and that of one resample."""
        require_model(model)
        quantity, moments = self._quantities(model)[0], self._moments(model)
        first, theta = declare(model, moments), ParameterSpace(model).positive(model.theta.start)
        profile = Profile(moments, theta_limits(moments.inequalities, theta), theta[None], quantity, new_search())
        beta, effects = first.variable_blocks["beta"].start, np.zeros(len(model.effects.labels))
        x = np.concatenate([beta, effects, theta]) / profile.scale
        tangent = moments.inequalities.tangent(theta)
        assert tangent is not None
        profile.sample.move_to(tangent)
        point = Point(np.nan, x, tangent)
        # A formula need not be defined at the start.
        value = value if np.isfinite(value := profile.value_of(x)) else 1.0
        resample = of_resample(profile.sample[0], x, profile.neighbourhood(value, point, 1.0), moments.noise)
        return [first, profile.program(value, point), resample]

    def estimate(self, model: Model, search: Search) -> SetResult:
        """Minimise the criterion, and search outwards from its minimiser for the ends of each set."""
        quantities, moments = self._quantities(model), self._moments(model)
        resamples = self._resamples(moments.units, search.seed, model.clusters.lags)
        rare = rare_effects(model, moments.unit_of)
        criteria = (Linearised if rare else Criteria)(moments, resamples.weights)
        best = _minimise(moments, search)
        solution = best.solution
        if not solution.converged:
            raise SolveError(
                f"The criterion's minimisation failed ({solution.evidence.reason}), so the confidence sets are "
                "unknown. Try another `start`, or more `starts`."
            )
        theta = ParameterSpace(model).positive(solution["theta"])
        box = theta_limits(moments.inequalities, theta)
        trials = trial_thetas(moments.inequalities, box, theta, search.seed)
        x = np.concatenate([solution["beta"], solution.arrays.get("effects", []), theta]) / moments.coordinates.scale
        find = partial(_ends_of, criteria, box, trials, self.level, x, search.single())
        ends = _all_ends(quantities, find, moments, search)
        intervals = intervals_of(ends, quantities)
        delta = model.demand.invert(theta, moments.inequalities.shares)[0]
        check = check_by_regression(model, solution["beta"], theta, delta, errors_of_sets(model, quantities, intervals))
        notes = *moments.inequalities.notes, *best.notes, *_limit_notes(model, box, ends), *check.notes
        return SetResult(
            method=repr(self),
            citation=self.citation,
            model=model,
            objective=solution.objective,
            solves=(solution.evidence, *solves_of(ends)),
            failures=unconfirmed(ends, "confidence set"),
            solution=solution,
            notes=(
                *notes,
                *_formula_notes(model, quantities),
                *moments.cubes.notes,
                *_rare_notes(rare),
                *_order_notes(model, self.block),
                *model_notes(model),
            ),
            details=(*self._details(moments, resamples), *check.details),
            level=self.level,
            quantities=quantities,
            _intervals=intervals,
            _end_table=table_of(ends),
        )

    def _moments(self, model: Model) -> Moments:
        require_identified_theta(model)
        bounds, data = inequalities(model, self.epsilon), model.data
        unit_of = units_of(model)
        # With nests, the paper's resamples hold each cube twice.
        budget = BUDGET if bounds.share_slopes else BUDGET // 2
        if rare_effects(model, unit_of):
            budget = LINEARISED_BUDGET
        cubes = model_cubes(
            model,
            self.continuous,
            self.discrete,
            r_max=self.r_max,
            interact=self.interact,
            projections=self.projections,
            budget=budget,
        )
        row_weights = 1 / data.product_counts[data.market_of] if self.aggregation == "mean" else np.ones(len(data))
        return Moments.of(bounds, cubes, unit_of, row_weights)

    def _resamples(self, units: int, seed: int, lags: int = 0) -> Resamples:
        """Blocks of lags + 1 periods weight the covariances between periods as Driscoll-Kraay standard errors do."""
        if self.critical == "bootstrap":
            block = self.block if self.block > 1 else lags + 1
            return shrinking_bootstrap(units, self.draws, block, self.shrinkage, seed)
        size = self.block if self.block > 1 else self.subsample or max(round(units ** (2 / 3)), lags + 1, 2)
        return subsampling(units, self.draws, size, self.block > 1 or lags > 0, seed)

    def _quantities(self, model: Model) -> tuple[str, ...]:
        names, free, tastes = np.array(model.parameters.names), model.parameters.free, model.tastes
        if not free.any():
            raise InputError("Every parameter is fixed, so there is no confidence set to find. Free one.")
        if self.parameters is None:
            price, priced = model.data.names.price, np.zeros(len(names), bool)
            marks = np.append(model.linear.using(price), tastes.characteristics.using(price)[tastes.characteristic_of])
            priced[: len(marks)] = marks
            chosen = names[priced & free] if (priced & free).any() else names[free]
            return (*chosen.tolist(), ELASTICITY) if has_elasticity(model) else tuple(chosen.tolist())
        for name in self.parameters:
            if name in names[~free]:
                raise InputError(f"'{name}' is fixed, so it has no confidence set. Free it, or leave it out.")
            if name not in names:
                _require_function(model, name)
        return tuple(self.parameters)

    def _details(self, moments: Moments, resamples: Resamples) -> tuple[tuple[str, str], ...]:
        model = moments.inequalities.model
        markets, unit_of = model.data.markets, moments.unit_of
        units = "markets" if moments.units == len(markets) else f"clusters of {model.clusters.names[0]}"
        if model.clusters.lags:
            units = f"periods of {model.clusters.names[0]}, in time order"
        elif self.block > 1:
            first_rows = np.unique(unit_of, return_index=True)[1]
            units += f", in the order {listing(markets[model.data.market_of[first_rows]], 3)}"
        return (
            ("Bounds", moments.inequalities.description),
            ("Instruments", moments.cubes.description),
            ("Moments", f"the {self.aggregation} over each market's products"),
            ("Critical values", f"{resamples.description}; the units are {units}"),
        )


def _require_function(model: Model, quantity: str) -> None:
    """Refuse, before any solve, an elasticity or a formula that the model does not have."""
    if is_elasticity(quantity):
        if not has_elasticity(model):
            raise InputError(
                f"A set for {quantity} needs the price among the `linear` terms, with a free coefficient. Ask for "
                "parameters instead."
            )
        MeanElasticity(model, quantity)
    elif "own_elasticity" in quantity and not any("own_elasticity" in name for name in model.parameters.names):
        raise InputError(
            f"Cannot read '{quantity}'. An elasticity is '{ELASTICITY}', 'own_elasticity[product]' or "
            "'own_elasticity[product, market]', and cannot be part of a formula."
        )
    elif quantity.isidentifier():
        require_choice("parameters", quantity, [*model.parameters.names, ELASTICITY])
    else:
        Formula(quantity, model)


def _minimise(moments: Moments, search: Search) -> Best:
    """Minimise the criterion over every parameter. A large one is slow from a cold start, so Newton steps go first."""
    model = moments.inequalities.model
    if search.accelerate and moments.is_large:
        with suppress(SolveError):
            if (best := best_solution(search, partial(_from_newton_steps, moments, search), model)).solution.converged:
                return best
    return best_solution(search, partial(declare, moments=moments), model)


def _from_newton_steps(moments: Moments, search: Search, model: Model) -> Program:
    theta = ParameterSpace(model).positive(model.theta.start)
    with accelerator(NEWTON):
        profile = Profile(moments, ParameterSpace(model).search_limits("theta", theta), theta[None], "", search)
        start = np.concatenate([model.beta.start, np.zeros(len(model.effects.labels)), theta])
        point = profile.at(0.0, start / profile.scale)
    values = np.clip(point.x, profile.whole.lower, profile.whole.upper) * profile.scale
    beta, effects, theta = np.split(values, np.cumsum([len(model.beta), len(model.effects.labels)]))
    return declare(model.starting_at_theta(theta), moments, False).start_at({"beta": beta, "effects": effects})


def _ends_of(
    resamples: Criteria | Linearised, box: Box, trials: Array, level: float, best: Array, search: Search, quantity: str
) -> dict[Side, End]:
    return Inversion(Profile(resamples.moments, box, trials, quantity, search), resamples, level, best).ends()


def _all_ends(quantities: tuple[str, ...], find: partial[dict[Side, End]], moments: Moments, search: Search) -> Ends:
    """Find each set. In the plain logit an elasticity is a multiple of the price's coefficient, and so is its set."""
    model = moments.inequalities.model
    sources = {name: (name, 1.0) for name in quantities}
    for name in filter(is_elasticity, () if len(model.theta) else quantities):
        c, _ = MeanElasticity(model, name).affine(np.empty(0), model.demand.log_odds(moments.inequalities.shares))
        if len(used := np.flatnonzero(c)) == 1:
            sources[name] = model.beta.names[used[0]], c[used[0]]
    needed = list(dict.fromkeys(name for name, _ in sources.values()))
    found, ends = dict(zip(needed, search.map(find, needed, "Confidence sets"), strict=True)), {}
    for (quantity, (name, factor)), side in product(sources.items(), Side):
        end = found[name][side if factor > 0 else Side(-side)]
        ends[quantity, side] = replace(end, value=factor * end.value, reached=factor * end.reached)
    return ends


def _limit_notes(model: Model, box: Box, ends: Ends) -> list[str]:
    limited = np.flatnonzero(box.is_limit.any(axis=0))
    if not len(limited) or all(end.found is not Found.SEARCH_LIMIT for end in ends.values()):
        return []
    ranges = (f"{model.theta.names[p]} in [{box.lower[p]:.3g}, {box.upper[p]:.3g}]" for p in limited)
    return [
        f"The search kept {listing(ranges)}, and an end that reached those limits is given as infinite. For a finite "
        "one, bound the parameter with Model(bounds=...)."
    ]


def _formula_notes(model: Model, quantities: tuple[str, ...]) -> list[str]:
    formulas = (name for name in quantities if name not in model.parameters.names and not is_elasticity(name))
    if not (curved := [f"'{name}'" for name in formulas if Formula(name, model).curved.any()]):
        return []
    return [
        f"The search for {listing(curved)} is local, from several starts, since it is neither linear nor a ratio of "
        "linear terms. Parameters far from those starts can be missed, and an end past which none give the formula a "
        "value is reported at the search's limit. Compare with the sets of its own parameters."
    ]


def _rare_notes(count: int) -> list[str]:
    if not count:
        return []
    return [
        f"{count:,} fixed effects are each in fewer than {FEW_UNITS} markets or clusters. The paper's resamples would "
        "then reject a true model too often, so each holds its sampling error at the statistic's minimiser. That errs "
        "towards wide sets: coarser effects can narrow them."
    ]


def _order_notes(model: Model, block: int) -> list[str]:
    """Text such as "Feb" or "01/02/2020" does not sort by time, and the wrong blocks give too small a set."""
    markets = model.data.markets
    if block == 1 or model.clusters.lags or np.all(np.diff(label_ranks(markets)) > 0):
        return []
    if not any(isinstance(part, str) for part in (markets[0] if markets.nlevels > 1 else [markets[0]])):
        return []
    return [
        "Blocks follow the market ids, which are text and sort in another order than the table's. If that is not the "
        "order in time, the sets can be too narrow: use numbers or dates as ids."
    ]
