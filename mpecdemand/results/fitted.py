"""The demand system at given parameters, and how its shares respond to prices."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.arrays import Array
from mpecdemand.demand.chunks import Chunk
from mpecdemand.demand.nested import choices
from mpecdemand.errors import InputError
from mpecdemand.model.model import Model


@dataclass(frozen=True)
class FittedDemand:
    """A model with values for beta, theta and delta."""

    model: Model
    beta: Array
    theta: Array
    delta: Array

    def elasticities(self, market: Any) -> pd.DataFrame:
        """Return a market's price elasticities: of the row's share, in the column's price."""
        data = self.model.data
        chunk = self.model.demand.chunk_of(data.find_market(market))
        order = np.argsort(chunk.rows[0])
        rows = chunk.rows[0, order]
        table = self.price_responses(chunk)[0][np.ix_(order, order)] * self._prices[rows]
        labels = (
            data.products.index[rows] if data.names.product is None else data.products[data.names.product].iloc[rows]
        )
        return pd.DataFrame(table, pd.Index(labels), pd.Index(labels))

    def price_responses(self, chunk: Chunk) -> Array:
        """Differentiate each good's log share in each product's price, (M, J + 1, J)."""
        of_delta, of_characteristics = self._price_slopes
        with np.errstate(all="ignore"):
            point = choices(chunk, self.theta, self.delta[chunk.rows])
            return point.responses(
                of_delta[chunk.rows][..., None] + of_characteristics[chunk.rows] @ point.coefficients
            )

    @cached_property
    def _prices(self) -> Array:
        return self.model.data.prices("Computing price effects")

    @cached_property
    def _price_slopes(self) -> tuple[Array, Array]:
        """The derivative in the own price of delta, and of the characteristics with varying coefficients."""
        model = self.model
        table, price = model.data.products, model.data.require("price", "Computing price effects")
        if not (model.linear.using(price).any() or model.tastes.characteristics.using(price).any()):
            raise InputError(
                f"No term of the model uses the price '{price}'. Write transformations in the formula, as in "
                f"log({price}), so that they can be differentiated."
            )
        return model.linear.slopes(table, price) @ self.beta, model.tastes.characteristics.slopes(table, price)
