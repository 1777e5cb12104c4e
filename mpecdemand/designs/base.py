"""What a simulation design is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.errors import InputError, require_count, require_flag, require_number, shown
from mpecdemand.model.model import Model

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
    """A data-generating process. A subclass is a frozen dataclass of its settings."""

    @abstractmethod
    def simulate(self, seed: Seed = 0) -> Sample:
        """Draw one data set. The same seed gives the same one."""


def require_settings(design: Any, **least: int) -> None:
    """Hold a design's fields to their annotations. A count is at least 1, unless `least` names another floor."""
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


def seeded(seed: Seed) -> np.random.Generator:
    """Return the generator of a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"seed must be a whole number of at least 0, not {shown(seed)}.") from error
