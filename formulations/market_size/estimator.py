"""Demand without the market size (Bugni, Horowitz and Zhang)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from mpecdemand.errors import InputError, require_choice, require_count, require_probability, require_type
from mpecdemand.formulations.common.accelerators import accelerator
from mpecdemand.formulations.common.base import Formulation, new_search, require_model
from mpecdemand.formulations.common.flags import model_notes
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.market_size.confirmation import confirm_least
from mpecdemand.formulations.market_size.inequalities import regression
from mpecdemand.formulations.market_size.outside import NumberOrColumn
from mpecdemand.formulations.market_size.plan import CUBES, PAIRS
from mpecdemand.formulations.market_size.program import accepted_region, all_ends, least_violation
from mpecdemand.formulations.market_size.result import MarketSizeResult
from mpecdemand.formulations.market_size.sets import Sets, inequalities_of, searched_sets
from mpecdemand.formulations.market_size.sphere import as_written, read_directions
from mpecdemand.formulations.market_size.summary import check_integration, describe, failures, notes
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.results.ends import Side, intervals_of, solves_of, table_of, unconfirmed
from mpecdemand.runtime.wrapping import printable

CRITICAL_VALUES = ("self-normalised", "bootstrap", "two-step")


@dataclass(frozen=True, repr=False)
class UnknownMarketSize(Formulation):
    """Bound the parameters when the market size is unknown, given an interval for each market's outside share.

    Use it when sales are positive but nobody knows how many could have bought. `fit` returns a `SetResult`, with a
    confidence interval and an estimated range for each parameter, and methods that bound elasticities and markups.

    Args:
        outside: The least and the greatest outside share. Each is a number or a column's name.
        radius: Keeps the outside share within this distance of the benchmark, as well as inside `outside`.
        benchmark: A number or a column's name. By default, the outside share that the data imply.
        level: The confidence level.
        critical: The critical value: "self-normalised", "bootstrap" or "two-step".
        bootstrap: The number of draws behind the last two.
        tolerance: How many standard errors beyond the least violation the estimated identified set allows. By
            default, log(markets) / 10, or more if that is needed to reach the critical value of a 50% test.
        parameters: The names to report, among which may be fixed effects such as "product_ids[3]". By default, the
            model's parameters. The search always moves all of them.
        pairs: The most differences between two products to use as directions.
        cubes: The most instrument functions for each direction, beside the constant.
        r_max: An instrument is cut into at most 2 `r_max` parts. By default, up to 8 of about 30 markets or more.
        resolution: How many outside shares each market is inverted at, with random coefficients. By default, from 3
            for a narrow interval to 12 for (0, 1).
        effects: The most fixed effects to search over. If the model has more, the inequalities use only the rows of
            those that are offered most, which gives wider sets. By default, all of up to 30, and otherwise 15.
        products: The most products with directions of their own, by default 60. If this, `pairs` and `cubes` are left
            as they are, they fall where the markets are too few for so many inequalities, or too many for memory.
        directions: In place of the default directions, an even number of them to spread over the sphere, as in the
            paper; one direction's weights by product id; a table with a row for each direction and a column for each
            product; or a list of these, which may include "default". Each is used with its opposite.
    """

    citation: ClassVar[str] = (
        "Bugni, Horowitz and Zhang (2026), Demand estimation without knowledge of outside good shares."
    )

    _: KW_ONLY
    outside: tuple[NumberOrColumn, NumberOrColumn] = (0.0, 1.0)
    radius: float | None = None
    benchmark: NumberOrColumn | None = None
    level: float = 0.95
    critical: str = "self-normalised"
    bootstrap: int = 1000
    tolerance: float | None = None
    parameters: Sequence[str] | None = None
    pairs: int = PAIRS
    cubes: int = CUBES
    r_max: int | None = None
    resolution: int | None = None
    effects: int | None = None
    products: int | None = None
    directions: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "directions", read_directions(self.directions))
        object.__setattr__(self, "outside", _interval(self.outside))
        if self.benchmark is not None and (self.radius is None or not _is_end(self.benchmark)):
            raise InputError("`benchmark` must be a number from 0 to 1 or a column's name, and needs a `radius`.")
        for name in ("radius", "tolerance"):
            if (value := getattr(self, name)) is not None and not (_is_number(value) and 0 <= value < np.inf):
                raise InputError(f"`{name}` must be a number of at least 0, not {value!r}.")
        require_probability("level", self.level)
        if self.level < 0.5:
            raise InputError(f"`level` is the confidence level, such as 0.95, and cannot be {self.level!r}.")
        require_choice("critical", self.critical, CRITICAL_VALUES)
        require_count("bootstrap", self.bootstrap, least=int(np.ceil(1 / (1 - self.level) - 1e-9)))
        require_count("pairs", self.pairs, least=0)
        require_count("cubes", self.cubes, least=0)
        for name, least in {"r_max": 1, "resolution": 2, "effects": 1, "products": 0}.items():
            if (value := getattr(self, name)) is not None:
                require_count(name, value, least=least)
        if self.parameters is not None:
            names = [self.parameters] if isinstance(self.parameters, str) else self.parameters
            if not np.iterable(names) or not (names := list(names)):
                raise InputError(f"`parameters` must be one or more names, such as ['prices'], not {names!r}.")
            for name in names:
                require_type("parameters", name, str, "names, such as ['prices']")
            object.__setattr__(self, "parameters", tuple(dict.fromkeys(names)))

    def __repr__(self) -> str:
        changed = {f.name: repr(getattr(self, f.name)) for f in fields(self) if getattr(self, f.name) != f.default}
        if self.directions:
            changed["directions"] = as_written(self.directions)
        return printable(f"{type(self).__name__}({', '.join(map('='.join, changed.items()))})")

    def build(self, model: Model) -> Program:
        """Return the program of the least violation, in a box around the 2SLS estimate."""
        require_model(model)
        return least_violation(inequalities_of(self, model))

    def programs(self, model: Model) -> list[Program]:
        """Return the program of the least violation, that of several ends at once, and that of one end."""
        require_model(model)
        sets = Sets(self, model, new_search())
        inequalities, coordinates = sets.inequalities, sets.inequalities.coordinates
        x = regression(inequalities, coordinates.start[coordinates.linear :])
        level, name = inequalities.ratio(sets.self_normalised), sets.names[0]
        largest = np.argsort(inequalities.ratios(x))[-len(x) :]
        both = all_ends(inequalities, [(level, largest, name, side) for side in Side], 1.0)
        one = accepted_region(inequalities, level, x).program(name, Side.UPPER, coordinates.blocks(x))
        return [least_violation(inequalities, x), both, one]

    def estimate(self, model: Model, search: Search) -> MarketSizeResult:
        """Find the ends of both sets by a global search, and have the solver confirm each finite one."""
        if search.accelerate:
            with accelerator("Global search by linear programs"):
                sets = searched_sets(self, model, search)
                best = sets.minima.refined()
            least = confirm_least(search, sets.inequalities, best)
        else:
            sets = searched_sets(self, model, search)
            least = sets.minima.solution
        ranges, confidence = sets.ends()
        intervals = intervals_of(confidence, sets.names)
        check = check_integration(sets, intervals)
        failed = *unconfirmed(ranges, "estimated set"), *unconfirmed(confidence, "confidence set")
        return MarketSizeResult(
            method=repr(self),
            citation=self.citation,
            model=model,
            objective=sets.least,
            solves=(least.evidence, *solves_of(ranges, confidence)),
            solution=least,
            failures=(*failures(sets, least), *failed),
            details=(*describe(sets), *check.details),
            notes=(*notes(sets), *check.notes, *model_notes(model)),
            level=self.level,
            quantities=sets.names,
            critical_value=float(sets.inequalities.statistic(sets.confidence.level)),
            _intervals=intervals,
            _ranges=intervals_of(ranges, sets.names),
            _end_table=table_of(confidence, ranges),
            _formulation=sets.options,
            _starts=search.starts,
            _seed=search.seed,
            _searched=sets if search.accelerate else None,
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_end(value: Any) -> bool:
    return isinstance(value, str) or (_is_number(value) and 0 <= value <= 1)


def _interval(outside: Any) -> tuple[NumberOrColumn, NumberOrColumn]:
    ends = list(outside) if np.iterable(outside) and not isinstance(outside, str) else []
    if len(ends) != 2 or not all(map(_is_end, ends)) or (all(map(_is_number, ends)) and ends[0] > ends[1]):
        raise InputError(
            "`outside` must be (low, high), in that order. Each is a number from 0 to 1 or a column's name, as in "
            f"(0.6, 1): not {outside!r}."
        )
    low, high = (end if isinstance(end, str) else float(end) for end in ends)
    return low, high
