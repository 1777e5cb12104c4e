"""An own-price elasticity at given shares, averaged over some rows. For each theta it is affine in beta."""

import re

import numpy as np

from mpecdemand.counterfactuals.attributes import checked_slopes
from mpecdemand.data import Data
from mpecdemand.data.columns import groups
from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.nested import choices
from mpecdemand.errors import InputError, suggestion
from mpecdemand.formulations.profiled.inequalities import Tangent
from mpecdemand.model.model import Model
from mpecdemand.results.outcome import ELASTICITY
from mpecdemand.runtime.arrays import Array

OF_PRODUCT = re.compile(r"own_elasticity\[([^\[\]]*(?:\[[^\[\]]*\][^\[\]]*)*)\]")


def is_elasticity(quantity: str) -> bool:
    """Whether this names the mean own-price elasticity, or one product's."""
    return quantity == ELASTICITY or OF_PRODUCT.fullmatch(quantity) is not None


def has_elasticity(model: Model) -> bool:
    """Whether a free linear coefficient moves the elasticity, so that any value of it can be tested."""
    return bool((model.linear.using(model.data.names.price) & model.beta.free).any())


class MeanElasticity:
    """The average over all the rows, or over one product's, at the shares that a tangent inverts."""

    def __init__(self, model: Model, quantity: str = ELASTICITY) -> None:
        self.model, data = model, model.data
        rows = np.ones(len(data), bool) if quantity == ELASTICITY else _rows_of(data, quantity)
        prices, name = (data.prices(quantity) * rows)[:, None] / rows.sum(), data.require("price", quantity)
        self._of_linear = prices * checked_slopes(model.linear, data.products, name)
        self._of_tastes = prices * checked_slopes(model.tastes.characteristics, data.products, name)
        if not self._of_linear[:, model.beta.free].any():
            raise InputError(
                f"No free linear coefficient moves {quantity}, as when the price is zero in its rows or its "
                "coefficient there is fixed. Leave it out."
            )

    def affine(self, theta: Array, delta: Array) -> tuple[Array, float]:
        """Return c and d such that the elasticity is c'beta + d."""

        def part(chunk: Chunk) -> Array:
            point = choices(chunk, theta, delta[chunk.rows])
            c = np.einsum("mj,mjk->k", point.own_responses(np.ones((1, 1, 1))), self._of_linear[chunk.rows])
            if not self._of_tastes.any():
                return np.append(c, 0)
            return np.append(c, point.own_responses(self._of_tastes[chunk.rows] @ point.coefficients).sum())

        with np.errstate(all="ignore"):
            total = np.sum(self.model.demand.map(part), axis=0)
        return total[:-1], float(total[-1])

    def theta_gradient(self, beta: Array, tangent: Tangent) -> Array:
        """Differentiate the elasticity in theta, holding beta and the shares."""
        gradient = np.zeros(len(tangent.theta))
        for p in np.flatnonzero(self.model.theta.free):
            step = 1e-5 * self.model.theta.scale[p] * (np.arange(len(gradient)) == p)
            moves = (self.affine(tangent.theta + h, tangent.delta + tangent.slopes @ h) for h in (step, -step))
            up, down = (c @ beta + d for c, d in moves)
            gradient[p] = (up - down) / (2 * step[p])
        return gradient


def _rows_of(data: Data, quantity: str) -> Array:
    """Mark the rows of "own_elasticity[product]" or "own_elasticity[product, market]". An id can hold commas."""
    product_of, labels = groups(data.products, [data.require("product", quantity)])
    products = {_spelling(label): product_of_label for product_of_label, label in enumerate(labels)}
    markets = {_spelling(label): market for market, label in enumerate(data.markets)}
    if len(products) < len(labels) or len(markets) < len(data.markets):
        raise InputError(f"{quantity} needs ids that differ as text, in more than their spaces. Rename them.")
    parts = _spelling(quantity.partition("[")[2][:-1]).split(", ")
    for count in range(len(parts), 0, -1):
        product, market = ", ".join(parts[:count]), ", ".join(parts[count:])
        if product not in products:
            continue
        rows = product_of == products[product]
        if count == len(parts):
            return np.asarray(rows)
        if market not in markets:
            raise InputError(f"In {quantity}, there is no market '{market}'. {suggestion(market, markets)}")
        if not (rows := rows & (data.market_of == markets[market])).any():
            raise InputError(f"In {quantity}, market '{market}' does not offer '{product}'. Name one that does.")
        return np.asarray(rows)
    raise InputError(f"In {quantity}, there is no product '{parts[0]}'. {suggestion(parts[0], products)}")


def _spelling(label: object) -> str:
    """Write an id as a user would: 3 for 3.0, a date without its midnight, and one space after each comma."""
    if isinstance(label, tuple):
        return ", ".join(map(_spelling, label))
    text = str(int(label)) if isinstance(label, float) and label.is_integer() else str(label).removesuffix(" 00:00:00")
    return ", ".join(part.strip() for part in text.split(","))
