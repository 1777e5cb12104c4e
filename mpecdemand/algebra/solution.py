"""What a solve returns. No CasADi here."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mpecdemand.algebra.evidence import Evidence
from mpecdemand.errors import InputError, suggestion
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.wrapping import printable

STATE = ("value", "lower", "upper", "multiplier", "active")


@dataclass(frozen=True)
class Iterate:
    """Where a solver stopped, in the NLP's scales. At an optimum, grad f + J'multipliers vanishes off the bounds.

    `history` has one list for each quantity that the solver reports at every iteration, such as "objective".
    `library` is the file that holds the solver, if that is known.
    """

    x: Array
    multipliers: Array
    status: str
    iterations: int
    history: Mapping[str, list[float]] = field(default_factory=dict)
    library: str = ""

    def first(self, variables: int, constraints: int) -> "Iterate":
        """Leave out the variables and the equations that an expansion appended."""
        return replace(self, x=self.x[:variables], multipliers=self.multipliers[:constraints])


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """Values and multipliers under the program's names. It holds numbers only, so it can pass between processes.

    `solution[name]` is the array of a block of variables, or of a definition. A multiplier is the rate at which the
    objective falls as the bound that holds is raised: positive at an upper bound, and negative at a lower one.
    """

    evidence: Evidence
    arrays: Mapping[str, Array]
    labels: Mapping[str, pd.Index]
    multiplier_arrays: Mapping[str, Array]
    history: Mapping[str, list[float]]
    constraint_labels: Mapping[str, pd.Index] = field(default_factory=dict)
    variable_states: Mapping[str, Array] = field(default_factory=dict)
    constraint_states: Mapping[str, Array] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Array:
        _require(name, self.arrays, "")
        return self.arrays[name]

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"NOT CONVERGED ({self.evidence.reason})"
        lines = [f"{self.evidence.program}: {verdict}, objective {self.objective:.8g}"]
        for heading, blocks in ("values", self.arrays), ("constraints", self.constraint_states):
            if blocks:
                lines.append(f"  {heading}: " + ", ".join(f"{name} ({len(rows):,})" for name, rows in blocks.items()))
        return printable("\n".join(lines))

    @property
    def objective(self) -> float:
        """The objective, in the program's units."""
        return self.evidence.objective

    @property
    def converged(self) -> bool:
        """Whether the point passes the package's own checks of a minimum, whatever the solver said."""
        return self.evidence.converged

    def values(self, name: str) -> pd.Series:
        """Return a block of variables, or a definition, under its labels."""
        return pd.Series(self[name], self.labels[name], name=name, copy=True)

    def variables(self, name: str) -> pd.DataFrame:
        """Return each variable's `value`, `lower` and `upper` bound, `multiplier`, and whether a bound is `active`."""
        _require(name, self.variable_states, "variables named ")
        return _table(self.variable_states[name], self.labels[name])

    def constraints(self, name: str) -> pd.DataFrame:
        """Return each constraint's `value`, `lower` and `upper` bound, `multiplier`, and whether it is `active`."""
        _require(name, self.constraint_states, "constraints named ")
        return _table(self.constraint_states[name], self.constraint_labels[name])

    def multipliers(self, name: str) -> pd.Series:
        """Return the multipliers of a block of constraints, under its labels."""
        return self.constraints(name).multiplier.rename(name)

    def active(self) -> pd.DataFrame:
        """Return the inequalities and bounds that hold with equality, by block and label. Equations are left out."""
        tables = [(name, self.constraints(name)) for name in self.constraint_states]
        tables += [(name, self.variables(name)) for name in self.variable_states]
        records = [
            (name, label, "lower" if value - lower < upper - value else "upper", value, multiplier)
            for name, table in tables
            for label, value, lower, upper, multiplier, _ in table[
                table.active & (table.lower < table.upper)
            ].itertuples()
        ]
        return pd.DataFrame(records, columns=["block", "label", "side", "value", "multiplier"])

    def iterations(self) -> pd.DataFrame:
        """Return what the solver reported at each iteration, from the start onwards."""
        return pd.DataFrame(dict(self.history)).rename_axis("iteration")


def _require(name: str, known: Mapping[str, Array], kind: str) -> None:
    if name not in known:
        raise InputError(f"The solution has no {kind}'{name}'. {suggestion(name, known)}")


def _table(states: Array, labels: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(np.array(states), labels, list(STATE)).astype({"active": bool})
