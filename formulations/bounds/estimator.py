"""The estimator: minimise the criterion, see whether the minimiser is a point, and bootstrap it."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mpecdemand.errors import InputError, require_choice, require_count
from mpecdemand.formulations.bounds import checks
from mpecdemand.formulations.bounds.bootstrap import replicate, sampling_units
from mpecdemand.formulations.bounds.descent import MOST_NESTED_EFFECTS, descend
from mpecdemand.formulations.bounds.moments import Moments, Point
from mpecdemand.formulations.bounds.program import FORMS, point_of
from mpecdemand.formulations.bounds.ranges import Minimisers, is_flat
from mpecdemand.formulations.bounds.result import BoundsResult
from mpecdemand.formulations.bounds.specification import specification_test
from mpecdemand.formulations.common.base import Formulation, check_solution, require_model
from mpecdemand.formulations.common.projection import theta_limit_notes
from mpecdemand.formulations.common.search import Search
from mpecdemand.formulations.common.shifts import IOTA_LOWER, IOTA_UPPER, check_shifts, delta_bounds, exact_shifts
from mpecdemand.formulations.common.starts import best_solution
from mpecdemand.instruments.model_cubes import model_cubes
from mpecdemand.model.identification import require_identified_theta
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.model.space import ParameterSpace
from mpecdemand.results.ends import Ends, Side, intervals_of, solves_of, table_of
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.wrapping import printable


@dataclass(frozen=True, kw_only=True, repr=False)
class Bounds(Formulation):
    """Bound each mean utility from both sides, and minimise the violations of the moment inequalities that follow.

    Use it when many products sell nothing and some sell well: those, as the instruments predict them, identify a point.
    It needs whole sales and the market size. `fit` returns a `Result` with bootstrap standard errors and a
    `specification_test`. Where the criterion is flat in a parameter, its estimate is NaN and `ranges()` has its ends.

    Args:
        continuous: The instruments that are cut into cubes: a formula, or "" for none. By default, the model's
            exogenous regressors and excluded instruments that have more than ten values.
        discrete: The instruments whose values are marked by indicators. By default, the others and the fixed effects.
            They are crossed with one another as far as the joint cells stay large enough.
        r_max: The finest cubes cut each side into 2 r_max parts. By default they average ten rows, or 200 beside fixed
            effects that they are not crossed with by default, and r_max is at most 50. Without an r_max, cubes that
            would be too many to solve quickly are made coarser, and a note says how.
        interact: Cross the cubes with each discrete instrument. Otherwise its indicators stand beside them. By
            default it is crossed if its values average 20 rows or more and do not each lie within one market.
        projections: 1 cuts each continuous instrument alone, and 2 each pair too. By default, up to two instruments
            are cut jointly, up to six get 2, and more get 1.
        iota_lower: What the lower bound adds to sales. It must be below the least expected sales of any row.
        iota_upper: What the upper bound adds to sales. `exact_shifts` gives the tightest valid pair.
        link: "logit" for the model's own logit, nested or with random coefficients, or "probit" for a binary choice.
        form: "nested" inverts the shares at every trial value. "constrained" keeps the share equations and the
            inequalities as constraints: it gives the same estimates. By default, the faster: nested, unless there are
            thousands of fixed effects.
        bootstrap: The number of replications for standard errors, or 0 for none and no specification test.
    """

    continuous: str | None = None
    discrete: str | None = None
    r_max: int | None = None
    interact: bool | None = None
    projections: int | None = None
    iota_lower: float = IOTA_LOWER
    iota_upper: float = IOTA_UPPER
    link: str = "logit"
    form: str | None = None
    bootstrap: int = 200

    citation: ClassVar[str] = (
        "Gandhi, Lu and Shi (2023), Estimating demand for differentiated products with zeroes in market share data, "
        "Quantitative Economics 14(2)."
    )

    def __post_init__(self) -> None:
        for name in ("continuous", "discrete"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"`{name}` must be a formula such as 'cost + size', not {value!r}.")
        for name in ("r_max", "projections"):
            if (value := getattr(self, name)) is not None:
                require_count(name, value)
        require_choice("interact", self.interact, [None, True, False])
        check_shifts(self.iota_lower, self.iota_upper)
        require_choice("link", self.link, ["logit", "probit"])
        require_choice("form", self.form, [None, *FORMS])
        require_count("bootstrap", self.bootstrap, least=0)
        if self.bootstrap == 1:
            raise InputError("One replication gives no standard error. Pass bootstrap=0 for none, or 200 or so.")

    def __repr__(self) -> str:
        given = (f"{f.name}={getattr(self, f.name)!r}" for f in fields(self) if getattr(self, f.name) != f.default)
        return printable(f"Bounds({', '.join(given)})")

    @staticmethod
    def exact_shifts(
        least_sales: float, *, sizes: tuple[int, int] = (100, 40_000), largest_share: float = 0.5
    ) -> dict[str, float]:
        """Return the tightest `iota_lower` and `iota_upper` that bound the logit's log shares (equation 11).

        Args:
            least_sales: A floor on any row's expected sales, in units: 0.01 is one sale in a hundred markets.
            sizes: The smallest and the largest number of consumers in a market.
            largest_share: A ceiling on any row's choice probability.
        """
        return dict(zip(("iota_lower", "iota_upper"), exact_shifts(least_sales, sizes, largest_share), strict=True))

    def build(self, model: Model) -> Program:
        """Return the program. Its moments are means over each cube, and `mu` carries the paper's factor for that."""
        require_model(model)
        return self._declare(self._moments(model), False, model)

    def programs(self, model: Model) -> list[Program]:
        """Return the criterion's program, which each bootstrap replication solves too, and that of a range's end."""
        require_model(model)
        moments = self._moments(model)
        programs, start = [self._declare(moments, False, model)], moments.first_guess()
        if model.parameters.free.any():
            name = model.parameters.names[int(np.argmax(model.parameters.free))]
            programs.append(Minimisers(moments, start).region().program(name, Side.UPPER, start.blocks))
        return programs

    def estimate(self, model: Model, search: Search) -> BoundsResult:
        """Minimise the criterion, find the ranges of any parameters in which it is flat, and run the bootstrap."""
        moments = self._moments(model)
        units = sampling_units(model) if self.bootstrap else None
        best = best_solution(search, partial(self._declare, moments, search.accelerate), model)
        point = point_of(best.solution)
        point = replace(point, theta=ParameterSpace(model).positive(point.theta))
        notes = [*checks.start_notes(best, moments.scale), *checks.assumption_notes(moments, self.iota_upper)]
        notes += moments.cubes.notes
        details = [
            ("Instruments", moments.cubes.description),
            ("Bounds", f"{self.link}, on sales + {self.iota_lower:.3g} and sales + {self.iota_upper:.3g}"),
        ]
        estimate, ranges, flat, inference = point.parameters, None, np.zeros(len(model.parameters), bool), {}
        ends: Ends = {}
        effects = np.full(len(point.gamma), np.nan)
        if best.solution.converged:
            minimisers = Minimisers(moments, point)
            ends = minimisers.ends(model.parameters.free, search)
            ranges = intervals_of(ends, model.parameters.names)
            flat = is_flat(ranges, model.parameters.scale)
            # Where in a narrow range the solver stops depends on its start, and the middle does not.
            middle = np.flatnonzero(~flat[: len(model.beta)])
            estimate[middle] = ranges[middle].mean(axis=1)
            if model.effects and not flat.any():
                effects = minimisers.effects(estimate[: len(model.beta)])
            notes += checks.range_notes(model, ranges, flat) + theta_limit_notes(model, ends)
            if units is not None and (model.parameters.free & ~flat).any():
                inference = self._infer(moments, point, flat, search, units, notes)
                details.append(("Std. errors", f"bootstrap of {units[1]}, {self.bootstrap:,} replications"))
            if units is not None:
                inference["specification_test"] = test = specification_test(moments, point, units[0], search.seed)
                details.append(("Specification test", str(test)))
                notes[:0] = checks.rejection_notes(test, units[1])
            errors = np.sqrt(np.diag(inference["_covariance"])) if "_covariance" in inference else None
            check = check_solution(model, best.solution, errors)
            details, notes = [*details, *check.details], [*notes, *check.notes]
        beta, theta = np.split(np.where(flat, np.nan, estimate), [len(model.beta)])
        return self.result(
            model,
            best.solution,
            notes,
            kind=BoundsResult,
            details=tuple(details),
            link=self.link,
            _beta=beta,
            _theta=theta,
            _delta=np.where(np.isnan(theta).any(), np.nan, best.solution["delta"]),
            _shares=moments.bounds.shares.inside,
            _offsets=np.array([moments.bounds.lower, moments.bounds.upper]),
            solves=(best.solution.evidence, *solves_of(ends)),
            _effects=effects,
            _ranges=ranges,
            _end_table=table_of(ranges=ends) if ends else None,
            _optima=best.optima,
            **inference,
        )

    def _moments(self, model: Model) -> Moments:
        bounds = delta_bounds(model.data, "Bounds", self.iota_lower, self.iota_upper)
        if self.link == "probit":
            checks.require_binary(model, self.iota_upper)
        if model.nest_of is not None:
            checks.require_nested_shifts(model, self.iota_lower, self.iota_upper)
        if not (self.continuous or self.discrete):
            checks.require_excluded_instruments(model)
        require_identified_theta(model)
        cubes = model_cubes(
            model,
            self.continuous,
            self.discrete,
            r_max=self.r_max,
            interact=self.interact,
            projections=self.projections,
        )
        checks.require_enough_cubes(model, cubes)
        return Moments.of(model, cubes, bounds, self.link)

    def _declare(self, moments: Moments, accelerate: bool, model: Model) -> Program:
        moments = moments.starting_at(model.theta.start)
        form, start = self._form(model), moments.first_guess()
        return FORMS[form](moments, descend(moments, start)[0] if accelerate and form == "nested" else start)

    def _form(self, model: Model) -> str:
        return self.form or ("nested" if len(model.effects.labels) <= MOST_NESTED_EFFECTS else "constrained")

    def _infer(
        self, moments: Moments, point: Point, flat: Array, search: Search, units: tuple[Array, str], notes: list[str]
    ) -> dict[str, Any]:
        """Return the result's fields that come from the bootstrap, and add to its `notes`."""
        model = moments.model
        replications = replicate(
            moments, point, self._form(model), model.parameters.free & ~flat, self.bootstrap, search
        )
        notes += checks.bootstrap_notes(replications, units[0].max() + 1, units[1])
        return {
            "failed_replications": int(replications.failed.sum()),
            "_covariance": replications.covariance(ParameterSpace(model).regular(point.beta, point.theta) & ~flat),
            "_draws": np.where(flat | replications.failed[:, None], np.nan, replications.draws),
            "_ends": replications.ends,
        }
