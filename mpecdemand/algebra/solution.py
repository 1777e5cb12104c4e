"""What a solve returns. No CasADi here."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from mpecdemand.arrays import Array
from mpecdemand.errors import InputError, suggestion
from mpecdemand.evidence import Evidence


@dataclass(frozen=True)
class Iterate:
    """Where a solver stopped, in the NLP's scales. At an optimum, grad f + J'multipliers vanishes off the bounds."""

    x: Array
    multipliers: Array
    status: str
    iterations: int
    history: Mapping[str, list[float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Solution:
    """Values and multipliers under the program's names. It holds numbers only, so it can pass between processes."""

    evidence: Evidence
    arrays: Mapping[str, Array]
    labels: Mapping[str, pd.Index]
    multiplier_arrays: Mapping[str, Array]
    history: Mapping[str, list[float]]

    def __getitem__(self, name: str) -> Array:
        if name not in self.arrays:
            raise InputError(f"The solution has no '{name}'. {suggestion(name, self.arrays)}")
        return self.arrays[name]

    @property
    def objective(self) -> float:
        """The objective, in the program's units."""
        return self.evidence.objective

    @property
    def converged(self) -> bool:
        """Whether the residuals pass, whatever the solver said."""
        return self.evidence.converged
