"""The demand system at given parameters, at the observed attributes or at others."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mpecdemand.counterfactuals.attributes import DependentTerms
from mpecdemand.counterfactuals.probit import Probit
from mpecdemand.data.columns import numbers
from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.logit import Logit
from mpecdemand.demand.nested import choices
from mpecdemand.demand.shifted import near
from mpecdemand.errors import InputError, SolveError, listing, require_type, suggestion
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

T = TypeVar("T")

LINKS: dict[str, Callable[[Chunk, Array, Array], Logit]] = {"logit": choices, "probit": Probit}


@dataclass(frozen=True, eq=False)
class FittedDemand:
    """A model with values for beta, theta and the observed delta. NaN marks a parameter with no point estimate.

    `changes` replaces columns of the products, holding the demand shocks and the fixed effects as they are.
    """

    model: Model
    beta: Array
    theta: Array
    delta: Array
    link: str = "logit"
    changes: Mapping[str, Array] = field(default_factory=dict)
    _dependents: dict[frozenset[str], tuple[DependentTerms, DependentTerms]] = field(default_factory=dict)
    _kept: dict[int, Logit] | None = None

    def keeping_choices(self) -> "FittedDemand":
        """Return a copy that keeps its choices in memory if they fit, and works out those at other prices from them."""
        system = self.model.demand
        if self._kept is not None or self.link != "logit" or not system.fits_in_cache:
            return self
        points = self.map(lambda point: point)
        return replace(self, _kept={id(chunk): point for chunk, point in zip(system.chunks, points, strict=True)})

    def changed(self, changes: Mapping[str, Array]) -> "FittedDemand":
        """Return the demand once these columns of the products are replaced."""
        return replace(self, changes={**self.changes, **changes}) if changes else self

    def at_prices(self, prices: Array) -> "FittedDemand":
        """Return the demand at other prices."""
        return self.changed({self.price: prices})

    def at_parameters(self, beta: Array, theta: Array) -> "FittedDemand":
        """Return the demand at other parameters, with the delta that keeps the fitted shares."""
        system, delta = self.model.demand, self.delta
        if not np.array_equal(theta, self.theta, equal_nan=True):
            delta = system.invert(theta, system.shares(self.theta, delta), start=delta)[0]
            if not np.isfinite(delta).all():
                raise SolveError("The shares cannot be inverted at the drawn parameters.")
        return replace(self, beta=beta, theta=theta, delta=delta, _kept=None)

    @property
    def price(self) -> str:
        """The name of the price."""
        return self.model.data.require("price", "Computing price effects")

    @property
    def typical_price(self) -> float:
        """The mean absolute price. It sets the size of a step from a price of zero."""
        return float(np.abs(numbers(self.model.data.products, self.price)).mean()) or 1.0

    def column(self, name: str) -> Array:
        """Return a numeric column of the products, after any `changes`."""
        return self.changes[name] if name in self.changes else numbers(self.model.data.products, name)

    def point(self, chunk: Chunk) -> Logit:
        """Return the choices in a chunk of markets."""
        delta, characteristics = self._utilities
        kept = None if self._kept is None else self._kept.get(id(chunk))
        if characteristics is not None:
            chunk = chunk.with_characteristics(characteristics[chunk.rows])
        if kept is not None and np.array_equal(kept.delta, delta[chunk.rows]) and np.array_equal(kept.chunk.x, chunk.x):
            return kept
        with np.errstate(all="ignore"):
            if kept is not None and chunk.has_many_products:
                return near(kept, chunk, delta[chunk.rows])
            return LINKS[self.link](chunk, self.theta, delta[chunk.rows])

    def map(self, function: Callable[[Logit], T]) -> list[T]:
        """Call a function on the choices in every chunk."""
        _ = self._utilities  # Fill the cache once, before the threads start.
        return self.model.demand.map(lambda chunk: function(self.point(chunk)))

    def by_row(self, function: Callable[[Logit], Array]) -> Array:
        """Gather a function's (M, J) values in the order of the rows."""
        return self.model.demand.by_row(self.map(function))

    def by_market(self, function: Callable[[Logit], Array]) -> Array:
        """Gather a function's (M, ...) values in the order of the markets."""
        markets = np.concatenate([chunk.markets for chunk in self.model.demand.chunks])
        return np.concatenate(self.map(function), dtype=float)[np.argsort(markets)]

    def shares(self) -> Array:
        """Return each row's share."""
        return np.exp(self.by_row(lambda point: point.log_shares[:, :-1]))

    def slopes(self, name: str) -> tuple[Array, Array]:
        """Differentiate delta, and the characteristics with varying coefficients, in a row's own value of a column."""
        linear, varying = self._dependent_on(name)
        if name not in self._slopes:
            of_characteristics = np.zeros((len(self.delta), len(varying.marks)))
            of_characteristics[:, varying.marks] = varying.slopes(name, self.changes)
            self._slopes[name] = linear.slopes(name, self.changes) @ self._known_beta(linear), of_characteristics
        return self._slopes[name]

    def marginal_utility(self, name: str) -> Callable[[Logit], Array]:
        """Return the function that gives each draw's marginal utility of a column.

        That is (M, J, R), or (M, 1, R) where it is the same for every product.
        """
        of_delta, varying = self.slopes(name)
        if (of_delta == of_delta[0]).all() and (varying == varying[0]).all():
            return lambda point: of_delta[point.chunk.rows[:, :1], None] + varying[:1] @ point.coefficients
        return lambda point: of_delta[point.chunk.rows, None] + varying[point.chunk.rows] @ point.coefficients

    def own_responses(self, name: str) -> Array:
        """Differentiate each row's log share in its own value of a column."""
        marginal_utility = self.marginal_utility(name)
        if name not in self._own_responses:
            self._own_responses[name] = self.by_row(lambda point: point.own_responses(marginal_utility(point)))
        return self._own_responses[name]

    def is_linear_in_price(self, *others: Array) -> bool:
        """Say whether every term is linear in price, by trying far higher and lower prices, and these `others`."""
        prices = self.column(self.price)
        trials = [prices + step * self.typical_price for step in (-1e3, -1, 0.37, 1, 1e3, 1e6)] + list(others)
        return all(part.is_linear(self.price, self.changes, prices, trials) for part in self._dependent_on(self.price))

    def elasticities(self, market: Any, wrt: str | None = None) -> pd.DataFrame:
        """Return a market's elasticities: of the row's share, in the column's price or other attribute."""
        name = self.price if wrt is None else wrt
        point, marginal_utility = self.market(market), self.marginal_utility(name)
        responses = point.responses(marginal_utility(point))[0, :-1]
        return self.labelled(point, responses * self.column(name)[point.chunk.rows[0]])

    def market(self, label: Any) -> Logit:
        """Return the choices in the market with this label."""
        return self.point(self.model.demand.chunk_of(self.model.data.find_market(label)))

    def labelled(self, point: Logit, matrix: Array) -> pd.DataFrame:
        """Label one market's J x J matrix by product, in the order of the user's rows."""
        products, product = self.model.data.products, self.model.data.names.product
        order = np.argsort(point.chunk.rows[0])
        rows = point.chunk.rows[0, order]
        labels = products.index[rows] if product is None else pd.Index(products[product].iloc[rows])
        return pd.DataFrame(matrix[np.ix_(order, order)], labels, labels.copy())

    @cached_property
    def _slopes(self) -> dict[str, tuple[Array, Array]]:
        return {}

    @cached_property
    def _own_responses(self) -> dict[str, Array]:
        return {}

    @cached_property
    def _utilities(self) -> tuple[Array, Array | None]:
        """Delta after `changes`, and the characteristics with varying coefficients, or None if those are unchanged."""
        _require_points(self.model.theta.names, self.theta)
        if not self.changes:
            return self.delta, None
        linear, varying = self._dependent(frozenset(self.changes))
        delta = self.delta + (linear.values(self.changes) - linear.terms.values) @ self._known_beta(linear)
        if not varying.marks.any():
            return delta, None
        characteristics = self.model.tastes.characteristics.values.copy()
        characteristics[:, varying.marks] = varying.values(self.changes)
        return delta, characteristics

    def _known_beta(self, linear: DependentTerms) -> Array:
        _require_points(linear.terms.names, self.beta[linear.marks])
        return self.beta[linear.marks]

    def _dependent_on(self, name: str) -> tuple[DependentTerms, DependentTerms]:
        require_type("wrt", name, str | int, "the name of one column")
        return self._dependent(frozenset([name]))

    def _dependent(self, names: frozenset[str]) -> tuple[DependentTerms, DependentTerms]:
        if names not in self._dependents:
            model, table = self.model, self.model.data.products
            for name in names:
                _require_attribute(model, name)
            linear, varying = model.linear, model.tastes.characteristics
            self._dependents[names] = DependentTerms(linear, table, names), DependentTerms(varying, table, names)
        return self._dependents[names]


def _require_points(names: tuple[str, ...], values: Array) -> None:
    if (unknown := np.isnan(values)).any():
        raise InputError(
            f"This needs a point estimate of {listing(np.array(names)[unknown])}, and there is none. See the result's "
            "notes, and ranges()."
        )


def _require_attribute(model: Model, name: str) -> None:
    """Refuse a column whose change the model would ignore, in whole or in part."""
    columns = model.data.products.columns
    if name not in columns:
        raise InputError(f"The products table has no column '{name}'. {suggestion(name, columns)}")
    if name == model.arguments["nests"] or any(name in ids.names for ids in model.effects.levels):
        raise InputError(f"'{name}' defines nests or absorbed effects, which a counterfactual cannot change.")
    if not (model.linear.using(name).any() or model.tastes.characteristics.using(name).any()):
        what = "the price " if name == model.data.names.price else ""
        raise InputError(
            f"No term of the model uses {what}'{name}'. Write transformations in the formula, as in log({name}), so "
            "that they can be differentiated."
        )
