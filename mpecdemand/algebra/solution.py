"""What a solve returns, as plain numbers."""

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
    """Where a solver stopped: what `Solver.iterate` returns, in the scales of the `NLP`.

    Attributes:
        x: The last point, of length `nlp.n`.
        multipliers: One for each of the `nlp.m` constraints, such that grad f + J'multipliers is zero at an optimum
            in every variable that is not at a bound. So a multiplier is positive where a constraint is at its upper
            bound, and negative at its lower one. The multipliers of the bounds on x are not needed.
        status: The solver's own words on how it ended. They are shown, and do not decide convergence.
        iterations: How many it took.
        history: A list for each quantity that the solver reports at the start and after every iteration, all of one
            length. Plots use "objective", "infeasibility" and "stationarity".
        library: The file that holds the solver, if that is known.
    """

    x: Array
    multipliers: Array
    status: str
    iterations: int
    history: Mapping[str, list[float]] = field(default_factory=dict)
    library: str = ""

    def first(self, variables: int, constraints: int) -> "Iterate":
        """Keep only the first variables and constraints. An expanded program appends some for each implicit atom."""
        return replace(self, x=self.x[:variables], multipliers=self.multipliers[:constraints])


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """What `Solver.solve` returns: values and multipliers under the program's names, and in its own units.

    `solution[name]` is the flat array of a block of variables, or of a definition, and the methods give labelled
    tables. A multiplier is the rate at which the objective falls as the active bound is raised: positive at an upper
    bound, and negative at a lower one. A solution holds numbers only, so it can pass between processes.

    Attributes:
        evidence: The record of the solve, with the solver's `status` and `iterations`, the package's own measures of
            `infeasibility` and `stationarity`, and the program's sizes and times.
        arrays: The values of each block of variables, and of each definition, by name.
        labels: Their labels.
        multiplier_arrays: The multipliers of each block of constraints, by name.
        history: What `iterations()` shows.
        constraint_labels: The labels of each block of constraints.
        variable_states: What `variables(name)` shows.
        constraint_states: What `constraints(name)` shows.
    """

    evidence: Evidence
    arrays: Mapping[str, Array]
    labels: Mapping[str, pd.Index]
    multiplier_arrays: Mapping[str, Array]
    history: Mapping[str, list[float]]
    constraint_labels: Mapping[str, pd.Index] = field(default_factory=dict)
    variable_states: Mapping[str, Array] = field(default_factory=dict)
    constraint_states: Mapping[str, Array] = field(default_factory=dict)
    # At a saddle or a maximum: a direction for each block of variables, along which the objective curves down.
    _descent: Mapping[str, Array] = field(default_factory=dict)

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
        records = []
        for name, table in tables:
            binding = table[table.active & (table.lower < table.upper)]
            for label, value, lower, upper, multiplier, _ in binding.itertuples():
                side = "lower" if value - lower < upper - value else "upper"
                records.append((name, label, side, value, multiplier))
        return pd.DataFrame(records, columns=["block", "label", "side", "value", "multiplier"])

    def iterations(self) -> pd.DataFrame:
        """Return what the solver reported at each iteration, from the start onwards."""
        return pd.DataFrame(dict(self.history)).rename_axis("iteration")


def _require(name: str, known: Mapping[str, Array], kind: str) -> None:
    if name not in known:
        raise InputError(f"The solution has no {kind}'{name}'. {suggestion(name, known)}")


def _table(states: Array, labels: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(np.array(states), labels, list(STATE)).astype({"active": bool})
