"""What one estimator contributes to a comparison."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.errors import collected_warnings
from mpecdemand.formulations.counts.result import CountResult
from mpecdemand.results.outcome import ELASTICITY, Outcome

STATISTICS = ["estimate", "std_error", "lower", "upper", "range_lower", "range_upper"]
SIZES = {
    "Variables": "variables",
    "Constraints": "constraints",
    "Jacobian non-zeros": "jacobian_nonzeros",
    "Hessian non-zeros": "hessian_nonzeros",
}
COSTS = {
    "Iterations": "iterations",
    "Seconds building": "building_seconds",
    "Seconds in derivatives": "derivative_seconds",
    "Seconds in solver": "solver_seconds",
}
FACTS = ["Status", "Objective", "Rows", *SIZES, *COSTS, "Seconds in all"]
TEST = "Specification test p"


@dataclass(frozen=True, eq=False)
class Column:
    """A result, or the error that took its place. `seconds` is NaN for a result that was fitted elsewhere."""

    label: str
    result: Outcome | None
    error: Exception | None = None
    seconds: float = np.nan

    @property
    def status(self) -> str:
        """The verdict, with the bad ones in capitals."""
        if self.result is None:
            return "FAILED"
        if not self.result.converged:
            return "NOT CONVERGED"
        if self.assumption_rejected:
            return "ASSUMPTION REJECTED"
        return "MODEL REJECTED" if self.rejected else "converged"

    @property
    def rejected(self) -> bool:
        """Whether the result says that the model is rejected, as when its confidence set is empty."""
        return bool(getattr(self.result, "rejected", False)) and not self.assumption_rejected

    @property
    def assumption(self) -> str:
        """What the estimator assumes of xi beyond the model, if anything. Its specification test is then of that."""
        return dict(self.result.details).get("Assumes", "") if isinstance(self.result, CountResult) else ""

    @property
    def assumption_rejected(self) -> bool:
        """Whether the specification test rejects `assumption`, which need not mean that the model is wrong."""
        return isinstance(self.result, CountResult) and self.result.rejected

    @property
    def p_value(self) -> float:
        """That of the specification test, or NaN without one."""
        return float(getattr(getattr(self.result, "specification_test", None), "p_value", np.nan))

    @property
    def level(self) -> float:
        """The confidence level of `lower` and `upper`."""
        return float(getattr(self.result, "level", 0.95))

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """Every statistic of each parameter and of the mean own elasticity, with NaN where the method has none."""
        if self.result is None:
            return pd.DataFrame(columns=STATISTICS, dtype=float)
        table = self.result.tidy().reindex(columns=STATISTICS).astype(float)
        if self.elasticity:
            table.loc[ELASTICITY] = pd.Series(self.elasticity, dtype=float)
        return table

    @property
    def elasticity(self) -> dict[str, float]:
        """What is known of the mean own elasticity."""
        return self._elasticity_and_warnings[0]

    @property
    def has_approximate_range(self) -> bool:
        """Whether the elasticity's range is only approximate."""
        return not self.elasticity.get("range_is_exact", True)

    @property
    def warnings(self) -> list[str]:
        """The warnings that come with the elasticity, such as that of negative prices."""
        return self._elasticity_and_warnings[1]

    @cached_property
    def _elasticity_and_warnings(self) -> tuple[dict[str, float], list[str]]:
        with collected_warnings() as messages:
            summary = {} if self.result is None else self.result.elasticity_summary()
        return summary, messages

    @cached_property
    def facts(self) -> dict[str, Any]:
        """The size of the largest program, and the cost of all the solves that the result records."""
        facts: dict[str, Any] = dict.fromkeys(FACTS, np.nan) | {"Status": self.status, "Seconds in all": self.seconds}
        if self.result is None:
            return facts
        facts |= {"Objective": self.result.objective, "Rows": len(self.result.model.data)}
        if solves := self.result.solves:
            largest = max(solves, key=lambda solve: solve.variables + solve.constraints)
            facts |= {label: getattr(largest, name) for label, name in SIZES.items()}
            facts |= {label: sum(getattr(solve, name) for solve in solves) for label, name in COSTS.items()}
        return facts

    @property
    def remarks(self) -> list[str]:
        """Why the estimator failed, and what to know before relying on it."""
        if self.result is None:
            return [f"{type(self.error).__name__}: {self.error}"]
        stopped = [
            f"{solve.program} stopped with {solve.reason}." for solve in self.result.solves if not solve.converged
        ]
        return [*dict.fromkeys(stopped), *self.result.failures, *self.result.notes]
