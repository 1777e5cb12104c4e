"""Micro moments: as the user writes them, and as columns of the products, the agents and the consumers."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
from formulaic.parser.types import Term

from mpecdemand.data.ids import match_ids
from mpecdemand.data.people import Agents
from mpecdemand.data.terms import ONE, Terms, build_terms, parse, split_term
from mpecdemand.errors import InputError, listing, suggestion
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class MicroMoment:
    """The average, over some consumers, of a characteristic of what they chose times a demographic.

    Pass a list of these as `MicroGMM(moments=...)`, to choose the moments or to match published averages.

    Args:
        term: Written as in `interactions`, such as "prices:income". The outside good's characteristics are zero, so
            "income" alone is income if the consumer bought and otherwise zero, and "1" is whether the consumer bought.
        buyers: True averages over buyers only. A condition such as "I(minivan == 1)" keeps those products' buyers.
        group: A condition on demographics, such as "I(age > 40)", that restricts the average.
        markets: The markets that the average pools. By default, all.
        value: A published average. Without one, it is computed from the consumers table.
        observations: The number of people behind a published average: those who meet `buyers` and `group`.
        survey: Published averages with the same label come from the same respondents, and so are correlated.
    """

    term: str
    _: KW_ONLY
    buyers: bool | str = False
    group: str | None = None
    markets: Sequence[Any] | None = None
    value: float | None = None
    observations: float | None = None
    survey: str = "survey"

    def __post_init__(self) -> None:
        _single_term(self.term, "term")
        if not isinstance(self.buyers, bool):
            _single_term(self.buyers, "buyers")
        if self.group is not None:
            _single_term(self.group, "group")
        if self.markets is not None:
            if isinstance(self.markets, str) or not isinstance(self.markets, Iterable):
                raise InputError(f"`markets` must list markets, as in [{self.markets!r}].")
            object.__setattr__(self, "markets", tuple(self.markets))
        if (self.value is None) != (self.observations is None):
            raise InputError(f"The micro moment '{self.term}' needs both `value` and `observations`, or neither.")
        for argument, least, kind in (("value", -np.inf, "finite"), ("observations", 0, "positive")):
            number = getattr(self, argument)
            if number is not None and not (isinstance(number, Real) and least < float(number) < np.inf):
                raise InputError(f"`{argument}` of '{self.term}' must be a {kind} number, not {number!r}.")
        if not isinstance(self.survey, str):
            raise InputError(f"`survey` must be a label in text, not {self.survey!r}.")

    @property
    def label(self) -> str:
        """The moment as a conditional expectation."""
        buyers = "buyers" if self.buyers is True else self.buyers
        markets = self.markets and f"markets {listing(self.markets, 3)}"
        conditions = ", ".join(str(condition) for condition in (buyers, self.group, markets) if condition)
        return f"E[{self.term} | {conditions}]" if conditions else f"E[{self.term}]"


@dataclass(frozen=True)
class Columns:
    """K moments E[x z | b = 1, d = 1]. Each array has the moments on its last axis.

    `x` and `b` have a row for each product, then one for the outside good. `z` and `d` are one-column terms.
    """

    moments: tuple[MicroMoment, ...]
    x: Array
    b: Array
    z: tuple[Terms, ...]
    d: tuple[Terms, ...]
    pooled: Array  # (markets, K)

    def __len__(self) -> int:
        return len(self.moments)

    @property
    def labels(self) -> list[str]:
        """The moments' names."""
        return [moment.label for moment in self.moments]

    @property
    def published(self) -> Array:
        """Mark the moments that were given a `value`."""
        return np.array([moment.value is not None for moment in self.moments])

    @property
    def of_buyers(self) -> Array:
        """Mark the moments that condition on a choice."""
        return self.b[-1] == 0


def read_moments(model: Model, moments: Sequence[MicroMoment] | None) -> Columns:
    """Evaluate the moments on a model's tables. By default there is one for each of its interactions."""
    if not len(model.tastes.demographics):
        raise InputError("Micro moments need tastes that depend on demographics. Give the model `interactions`.")
    if moments is None:
        return _of_interactions(model)
    x, b, z, d, pooled = zip(*(_read(model, moment) for moment in moments), strict=True)
    return Columns(tuple(moments), np.column_stack(x), np.column_stack(b), z, d, np.column_stack(pooled))


def input_agents(model: Model) -> Agents:
    """Return the agents of every input market, which the draws keep even after rows are dropped."""
    assert model.input_data.agents is not None
    return model.input_data.agents


def _of_interactions(model: Model) -> Columns:
    tastes = model.tastes
    demographic, own = tastes.variable_of - tastes.dimensions, np.flatnonzero(tastes.is_pi)
    moments = tuple(MicroMoment(tastes.names[p].removeprefix("pi[").removesuffix("]")) for p in own)
    x = np.pad(tastes.characteristics.values[:, tastes.characteristic_of[own]], [(0, 1), (0, 0)])
    z = tuple(tastes.demographics.select(np.arange(len(tastes.demographics)) == demographic[p]) for p in own)
    everyone = build_terms([ONE], input_agents(model).table, "agents")
    pooled = np.ones((len(model.data.markets), len(own)), bool)
    return Columns(moments, x, np.ones_like(x), z, (everyone,) * len(own), pooled)


def _read(model: Model, moment: MicroMoment) -> tuple[Array, Array, Terms, Terms, Array]:
    products, agents = model.data.products, input_agents(model).table
    of_product, of_person = split_term(_single_term(moment.term, "term"), products, agents, moment.label)
    if of_person == ONE and moment.group is None:
        raise InputError(
            f"{moment.label} involves no demographic, so the market shares already decide it. Multiply it by a column "
            "of the agents, or give a `group`."
        )
    chosen = _single_term(moment.buyers, "buyers") if isinstance(moment.buyers, str) else ONE
    group = ONE if moment.group is None else _single_term(moment.group, "group")
    x, b = (_column(model, term, "products", moment).values[model.input_rows, 0] for term in (of_product, chosen))
    z, d = (_column(model, term, "agents", moment) for term in (of_person, group))
    for argument, values in (("buyers", b), ("group", d.values)):
        if not np.isin(values, [0, 1]).all():
            raise InputError(f"`{argument}` of {moment.label} must be true or false in each row, as 'I(x > 0)' is.")
    return np.append(x, 0), np.append(b, moment.buyers is False), z, d, _pooled(model, moment)


def _pooled(model: Model, moment: MicroMoment) -> Array:
    markets = model.input_data.markets
    wanted = np.arange(len(markets)) if moment.markets is None else match_ids(moment.markets, markets, "market")
    if moment.markets is not None and (wanted < 0).any():
        unknown = moment.markets[int(np.argmin(wanted))]
        raise InputError(f"{moment.label} names the unknown market {unknown!r}. {suggestion(unknown, markets)}")
    return model.data.markets.isin(markets[wanted])


def _single_term(formula: Any, argument: str) -> Term:
    terms = parse(formula, argument)
    if len(terms) != 1:
        raise InputError(f"A micro moment's `{argument}` must be one term, such as 'prices:income', not {formula!r}.")
    return terms[0]


def _column(model: Model, term: Term, role: str, moment: MicroMoment) -> Terms:
    built = build_terms([term], model.input_data.products if role == "products" else input_agents(model).table, role)
    if len(built) != 1:
        raise InputError(
            f"'{term}' in {moment.label} gives {len(built)} columns. Write a moment for each category, with a "
            "condition such as \"I(region == 'north')\"."
        )
    return built
