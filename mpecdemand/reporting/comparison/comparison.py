"""The outcome of `compare`, in each of its forms."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from mpecdemand.demand.parameters import named_values
from mpecdemand.errors import InputError, require_count, require_flag, require_type, suggestion
from mpecdemand.reporting.comparison import rendering
from mpecdemand.reporting.comparison.columns import FACTS, STATISTICS, TEST, Column
from mpecdemand.reporting.comparison.sheet import Sheet, build_sheet
from mpecdemand.results.outcome import ELASTICITY, Outcome
from mpecdemand.runtime.escaping import csv_text
from mpecdemand.runtime.wrapping import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 24


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns: estimators side by side. It prints as text, and shows as HTML in a notebook.

    `to_text`, `to_html` and `to_latex` take `parameters` (the rows to show, by default all), `digits` (significant
    ones) and `diagnostics` (whether to show the programs' sizes and times, and the notes of estimators that converged).
    The mean elasticity has no more digits than its interval supports.
    """

    _columns: tuple[Column, ...]

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    @property
    def results(self) -> dict[str, Outcome]:
        """The results by label, converged or not."""
        return {column.label: column.result for column in self._columns if column.result is not None}

    @property
    def errors(self) -> dict[str, Exception]:
        """By label, what each estimator that gave no result raised."""
        return {column.label: column.error for column in self._columns if column.error is not None}

    @property
    def converged(self) -> bool:
        """Whether every estimator gave a converged result."""
        return all(column.result is not None and column.result.converged for column in self._columns)

    def tidy(self) -> pd.DataFrame:
        """Return one row for each estimator and parameter, with the estimator's status."""
        rows = [
            (column.label, name, *values, column.status)
            for column in self._columns
            for name, *values in column.estimates.itertuples()
        ]
        table = pd.DataFrame(rows, columns=["estimator", "parameter", *STATISTICS, "status"])
        return table.set_index(["estimator", "parameter"])

    def to_frame(self) -> pd.DataFrame:
        """Return the whole table unrounded: a column for each estimator, and rows by (quantity, statistic)."""
        rows: dict[tuple[str, str], list[Any]] = {
            (name, statistic): [column.estimates[statistic].get(name, float("nan")) for column in self._columns]
            for name in self._names(None)
            for statistic in STATISTICS
        }
        rows = {key: values for key, values in rows.items() if pd.notna(values).any()}
        rows |= {("fit", fact): [column.facts[fact] for column in self._columns] for fact in FACTS}
        if pd.notna(tests := [column.p_value for column in self._columns]).any():
            rows["fit", TEST] = tests
        if any(assumptions := [column.assumption for column in self._columns]):
            rows["fit", "Assumes"] = assumptions
        if errors := self.errors:
            rows["fit", "Error"] = [str(errors.get(column.label, "")) for column in self._columns]
        index = pd.MultiIndex.from_tuples(rows, names=["quantity", "statistic"])
        return pd.DataFrame(list(rows.values()), index, [column.label for column in self._columns], dtype=object)

    def to_csv(self) -> str:
        """Return `to_frame()` as CSV, in which no name can run as a spreadsheet's formula."""
        return csv_text(self.to_frame())

    def to_text(self, parameters: Sequence[str] | None = None, *, digits: int = 4, diagnostics: bool = True) -> str:
        """Return the table as aligned text."""
        return printable(rendering.as_text(self._sheet(parameters, digits, diagnostics)))

    def to_html(self, parameters: Sequence[str] | None = None, *, digits: int = 4, diagnostics: bool = True) -> str:
        """Return the table as a fragment of HTML."""
        return rendering.as_html(self._sheet(parameters, digits, diagnostics))

    def to_latex(self, parameters: Sequence[str] | None = None, *, digits: int = 4, diagnostics: bool = True) -> str:
        """Return the table as a LaTeX `tabular` and its notes. It needs the `booktabs` package."""
        return rendering.as_latex(self._sheet(parameters, digits, diagnostics))

    def plot(self, parameters: Sequence[str] | None = None, *, truth: Mapping[str, float] | None = None) -> "Figure":
        """Draw each estimator's point, interval and range, in a panel for each parameter, and return the figure.

        Args:
            parameters: The panels, by default the first 24.
            truth: Values to mark with a line, by name, as in a simulation.
        """
        from mpecdemand.reporting.comparison.plot import coefficient_plot

        names = self._names(parameters)
        if not names:
            raise InputError("No estimator gave a result, so there is nothing to plot. See `errors`.")
        shown = names[:MOST_PANELS] if parameters is None else names
        # A simulation's truth may name parameters that no estimator reports.
        require_type("truth", truth, Mapping | pd.Series | None, "a mapping such as {'prices': -3}")
        marks = {} if truth is None else named_values("truth", dict(truth), list(dict(truth)))
        return coefficient_plot(self._columns, shown, marks, len(names) - len(shown))

    def _names(self, wanted: Sequence[str] | None) -> list[str]:
        known = dict.fromkeys(name for column in self._columns for name in column.estimates.index)
        if wanted is None:
            return sorted(known, key=lambda name: name == ELASTICITY)
        require_type("parameters", wanted, Iterable, "names, such as ['prices']")
        wanted = [wanted] if isinstance(wanted, str) else list(wanted)
        for name in wanted:
            require_type("parameters", name, str, "names, such as ['prices']")
            if name not in known:
                raise InputError(f"No estimator has the parameter '{name}'. {suggestion(name, known)}")
        return wanted

    def _sheet(self, parameters: Sequence[str] | None, digits: int, diagnostics: bool) -> Sheet:
        require_count("digits", digits)
        require_flag("diagnostics", diagnostics)
        return build_sheet(self._columns, self._names(parameters), digits, diagnostics)
