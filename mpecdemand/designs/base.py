"""What a simulation design is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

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
