"""The replications of an experiment, and the figures that summarise them."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mpecdemand.errors import InputError, require_choice, require_type, suggestion
from mpecdemand.runtime.wrapping import WIDTH, printable
from mpecdemand.simulation.experiment import COLUMNS, Record
from mpecdemand.simulation.statistics import MISSING, STATISTICS, Figure, proportion

OF_PARAMETERS = ("bias", "sd", "median_absolute_error", "coverage", "median_width", "range_coverage")
OF_MEASURES = ("mean", "sd", "median")
SAMPLE = "(sample)"


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarloResult:
    """What `monte_carlo` returns. Failed fits are counted, and left out of every other figure.

    Attributes:
        design: The design, as it was written.
        seed: The experiment's seed.
    """

    design: str
    seed: int
    _records: tuple[Record, ...]

    @property
    def replications(self) -> int:
        """The number of samples."""
        return len(self._records)

    @property
    def estimators(self) -> list[str]:
        """The estimators' labels."""
        return list(self._records[0]["fits"])

    @property
    def records(self) -> pd.DataFrame:
        """One row for each replication, estimator and quantity. A measure's value is under `estimate`."""
        rows = [
            {"estimator": label, "quantity": name} | draw
            for (label, name), draws in self._draws.items()
            for draw in draws
        ]
        table = pd.DataFrame(rows, columns=["replication", "estimator", "quantity", "truth", *COLUMNS])
        return table.sort_values("replication", kind="stable", ignore_index=True)

    @property
    def failures(self) -> pd.DataFrame:
        """One row for each fit that was refused or did not converge, with the `reason`."""
        rows = [
            (record["replication"], label, fit["failure"])
            for record in self._records
            for label, fit in record["fits"].items()
            if "failure" in fit
        ]
        return pd.DataFrame(rows, columns=["replication", "estimator", "reason"])

    def figure(self, estimator: str | None, quantity: str | None, statistic: str) -> Figure:
        """Return one statistic with its simulation error. It is NaN if the estimator does not support it.

        Args:
            estimator: A label, or None for a measure of the sample.
            quantity: A parameter or a measure. The statistic "failures" needs none.
            statistic: A name such as "bias", "sd", "median_absolute_error", "coverage" or "failures".
        """
        require_choice("statistic", statistic, [*STATISTICS, "failures"])
        if estimator is not None or statistic == "failures":
            require_choice("estimator", estimator, self.estimators)
        if statistic == "failures":
            return proportion(np.array(["failure" in record["fits"][estimator] for record in self._records]))
        label = SAMPLE if estimator is None else estimator
        known = [name for owner, name in self._draws if owner == label]
        if not known and estimator is not None:
            return MISSING
        require_type("quantity", quantity, str | None, "the name of one parameter or measure")
        if quantity not in known:
            raise InputError(f"{estimator or 'The sample'} has no quantity {quantity!r}. {suggestion(quantity, known)}")
        draws = self._tables[label, str(quantity)]
        return STATISTICS[statistic].of(draws) if STATISTICS[statistic].needs in draws else MISSING

    def summary(self, statistics: Sequence[str] | None = None) -> pd.DataFrame:
        """Return a row for each estimator and quantity, with each statistic followed by its `_simulation_error`."""
        require_type("statistics", statistics, Iterable | None, "names, such as ['bias', 'coverage']")
        if statistics is not None:
            statistics = [statistics] if isinstance(statistics, str) else list(statistics)
        rows: dict[tuple[str, str], dict[str, float]] = {}
        for key, figures in self._figures(statistics):
            rows[key] = {}
            for name, figure in figures.items():
                rows[key] |= {name: figure.value, f"{name}_simulation_error": figure.error}
        table = pd.DataFrame(
            list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=["estimator", "quantity"])
        )
        return table.dropna(axis=1, how="all") if statistics is None else table

    def __repr__(self) -> str:
        head = f"{self.design}\n{self.replications:,} replications, seed {self.seed}; simulation errors in brackets"
        # For each estimator, a table of parameters and one of measures.
        blocks: dict[str, tuple[dict, dict]] = {label: ({}, {}) for label in self.estimators}
        for (label, name), row in self._figures(None):
            cells = {statistic: _text(figure) for statistic, figure in row.items() if figure.replications}
            if cells.pop("failures", None) is not None and not cells:
                continue
            parameters, measures = blocks.setdefault(label, ({}, {}))
            table = measures if "mean" in row else parameters
            table[name] = cells
        sections = [head]
        for label, tables in blocks.items():
            texts = [pd.DataFrame(table).T.fillna("-").to_string() for table in tables if table]
            sections.append("\n".join([*self._heading(label), *texts]))
        return printable("\n\n".join(sections))

    def _heading(self, label: str) -> list[str]:
        if label == SAMPLE:
            return ["The samples"]
        reasons = Counter(self.failures.query("estimator == @label").reason)
        if not reasons:
            return [f"{label}: no failures"]
        share = _text(self.figure(label, None, "failures"))
        line = f"{label}: {reasons.total()} FAILED and are left out, a share of {share}"
        reason, count = reasons.most_common(1)[0]
        return [line, textwrap.fill(f"{count} x {reason}", WIDTH, initial_indent="  ", subsequent_indent="  ")]

    def _figures(self, statistics: Sequence[str] | None) -> Iterator[tuple[tuple[str, str], dict[str, Figure]]]:
        for label in [*self.estimators, SAMPLE]:
            names = [name for owner, name in self._tables if owner == label]
            estimator = None if label == SAMPLE else label
            for name in names or ([""] if estimator else []):
                is_measure = name and self._tables[label, name].truth.isna().all()
                default = (*(OF_MEASURES if is_measure else OF_PARAMETERS), "failures")
                wanted = [s for s in statistics or default if estimator or s != "failures"]
                yield (label, name), {statistic: self.figure(estimator, name, statistic) for statistic in wanted}

    @cached_property
    def _draws(self) -> dict[tuple[str, str], list[Record]]:
        draws = defaultdict(list)
        for record in self._records:
            number, truth = record["replication"], record["truth"]
            for label, fit in record["fits"].items():
                for name, values in fit.get("quantities", {}).items():
                    draws[label, name].append({"replication": number, "truth": truth.get(name, np.nan)} | values)
            for name, value in record["measures"].items():
                draws[SAMPLE, name].append({"replication": number, "truth": np.nan, "estimate": value})
        return dict(draws)

    @cached_property
    def _tables(self) -> dict[tuple[str, str], pd.DataFrame]:
        tables = {key: pd.DataFrame(draws) for key, draws in self._draws.items()}
        for key, table in tables.items():
            # Drop a fixed parameter's empty columns. A set that is always empty keeps them, and so has zero coverage.
            if "estimate" in table and table.estimate.notna().any():
                empty = [name for name in COLUMNS if name in table and table[name].isna().all()]
                tables[key] = table.drop(columns=empty)
        return tables


def _text(figure: Figure) -> str:
    return f"{figure.value:.4g}" + ("" if np.isnan(figure.error) else f" ({figure.error:.2g})")
