"""The base class of simulation designs, and what they share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.errors import InputError, require_count, require_flag, require_number, shown
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

Seed = int | np.random.SeedSequence


@dataclass(frozen=True)
class Sample:
    """One simulated data set.

    Attributes:
        model: The correctly specified model; the tables are in `model.data`.
        truth: The true parameters, under the model's names.
        latent: What else the simulator knows and an analyst would not, such as the true mean utilities.
    """

    model: Model
    truth: pd.Series
    latent: dict[str, Any] = field(default_factory=dict)


class Design(ABC):
    """A data-generating process for `monte_carlo`. Write your own as a frozen dataclass with a method `simulate`."""

    @abstractmethod
    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. `seed`, an integer or a NumPy `SeedSequence`, must be its only source of randomness."""


def require_settings(design: Any, **least: int) -> None:
    """Check a design's fields against their types. A count is at least 1, unless `least` gives another minimum."""
    for setting in fields(design):
        name, value = setting.name, getattr(design, setting.name)
        if name == "consumers" and isinstance(value, float) and value.is_integer():  # As in 1e6.
            value = int(value)
        if setting.type is bool:
            require_flag(name, value)
        elif setting.type is float:
            require_number(name, value)
        elif setting.type is int or (setting.type == int | None and value is not None):
            require_count(name, value, least.get(name, 1))


def long_table(**columns: Array) -> pd.DataFrame:
    """Return (markets, products) arrays as a table with a row for each product in each market, and their ids."""
    market, product = np.indices(next(iter(columns.values())).shape).reshape(2, -1)
    ids = {"market_ids": market, "product_ids": product}
    return pd.DataFrame(ids | {name: values.ravel() for name, values in columns.items()})


def seeded(seed: Seed) -> np.random.Generator:
    """Return the generator of a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"seed must be a whole number of at least 0, not {shown(seed)}.") from error
