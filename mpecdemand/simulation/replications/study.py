"""A study is one table of a paper: its printed figures, and how to compute each of them."""

import re
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from os import PathLike
from pathlib import Path

from mpecdemand.designs.base import Design
from mpecdemand.errors import InputError, require_count, require_seed_and_jobs, suggestion
from mpecdemand.simulation import Figure, MonteCarloResult, monte_carlo
from mpecdemand.simulation.experiment import Estimator, Measure, SampleMeasure
from mpecdemand.simulation.replications.table import Line, Table


@dataclass(frozen=True)
class Target:
    """A figure in a paper, and the arguments of `MonteCarloResult.figure` that give ours.

    `paper` is the text as printed, such as "0.231" or "9.5%", since its rounding counts in the comparison. Where
    the paper has no figure it is "", or "%" for a percentage.
    """

    paper: str
    estimator: str | None
    quantity: str
    statistic: str
    label: str = ""

    def line(self, cell: str, run: MonteCarloResult) -> Line:
        """Return our figure beside the paper's."""
        words = [self.estimator, self.quantity, self.statistic.replace("_", " ")]
        label = self.label or ", ".join(word for word in words if word)
        return Line(cell, label, self.paper, run.figure(self.estimator, self.quantity, self.statistic))


@dataclass(frozen=True)
class Cell:
    """One Monte Carlo experiment of a table, usually a row.

    The `added` estimators run on the same samples, but keep a checkpoint of their own. One that was written without
    them then still resumes.
    """

    name: str
    design: Design
    estimators: Mapping[str, Estimator]
    targets: Sequence[Target]
    measures: Mapping[str, Measure] = field(default_factory=dict)
    sample_measures: Mapping[str, SampleMeasure] = field(default_factory=dict)
    added: Mapping[str, Estimator] = field(default_factory=dict)

    def run(self, replications: int, seed: int, jobs: int, checkpoint: Path | None) -> tuple[list[Line], list[str]]:
        """Return the cell's lines, and a note for each estimator that failed on some sample."""
        experiment = partial(
            monte_carlo,
            self.design,
            replications=replications,
            # Cells draw independent samples, so that one unlucky draw does not show up in every row.
            seed=seed * 2**32 + zlib.crc32(self.name.encode()),
            measures=self.measures,
            sample_measures=self.sample_measures,
            jobs=jobs,
            title=self.name,
        )
        runs = [experiment(self.estimators, checkpoint=checkpoint)]
        if self.added:
            runs.append(experiment(self.added, checkpoint=checkpoint and checkpoint.with_suffix(".added.jsonl")))
        failures = [
            f"{self.name}: {label} failed in {len(reasons)} of {replications} samples, which are left out. The first: "
            f"{reasons.iloc[0]}"
            for run in runs
            for label, reasons in run.failures.groupby("estimator", sort=False).reason
        ]
        lines = [target.line(self.name, runs[-1 if target.estimator in self.added else 0]) for target in self.targets]
        return lines, failures


@dataclass(frozen=True)
class Computed:
    """Figures that need no simulation. `compute` returns ours, under the labels of the `paper`'s."""

    name: str
    compute: Callable[[], Mapping[str, float]]
    paper: Mapping[str, str]

    def run(self, replications: int, seed: int, jobs: int, checkpoint: Path | None) -> tuple[list[Line], list[str]]:
        """Return the cell's lines, and no failures."""
        ours = self.compute()
        return [Line(self.name, label, text, Figure(ours[label], 0.0, 0)) for label, text in self.paper.items()], []


@dataclass(frozen=True, kw_only=True)
class Study:
    """One table of a paper.

    Attributes:
        name: What `mpecdemand replicate` calls it.
        title: What the table shows.
        citation: The paper.
        cells: The experiments.
        paper_replications: The number of samples behind the paper's figures, which sets their simulation error.
        replications: Our default number.
        notes: Departures from the paper, and the reasons for any difference.
    """

    name: str
    title: str
    citation: str
    cells: Sequence[Cell | Computed]
    paper_replications: int = 1000
    replications: int = 100
    notes: Sequence[str] = ()

    def run(
        self,
        replications: int | None = None,
        *,
        cells: Iterable[str] | None = None,
        seed: int = 0,
        jobs: int = -1,
        checkpoint: str | PathLike[str] | None = None,
    ) -> Table:
        """Compute our figures, and set them beside the paper's.

        Args:
            replications: Samples for each cell, by default the study's own number.
            cells: Names, or patterns such as "I, *", of the cells to run. By default, all.
            seed: Seeds the samples. A cell's figures do not depend on which other cells run.
            jobs: Processes, or -1 for every core.
            checkpoint: A folder that keeps each finished replication, so that a run can be resumed or extended.
        """
        replications = self.replications if replications is None else replications
        require_count("replications", replications)
        require_seed_and_jobs(seed, jobs)
        lines, failures = [], []
        for cell in self._select(cells):
            file = None if checkpoint is None else Path(checkpoint, self.name, _file_name(cell.name, seed))
            new_lines, new_failures = cell.run(replications, seed, jobs, file)
            lines += new_lines
            failures += new_failures
        heading = f"{self.name}: {self.title}"
        return Table(heading, self.citation, self.paper_replications, tuple(lines), tuple(failures), tuple(self.notes))

    def _select(self, patterns: Iterable[str] | None) -> list[Cell | Computed]:
        names = [cell.name for cell in self.cells]
        wanted: set[str] = set()
        for pattern in [patterns] if isinstance(patterns, str) else patterns or ["*"]:
            matches = [pattern] if pattern in names else [name for name in names if fnmatchcase(name, pattern)]
            if not matches:
                raise InputError(f"{self.name} has no cell '{pattern}'. {suggestion(pattern, names)}")
            wanted.update(matches)
        return [cell for cell in self.cells if cell.name in wanted]


def _file_name(cell: str, seed: int) -> str:
    readable = re.sub(r"[^a-z0-9]+", "-", cell.lower()).strip("-")
    return f"{readable}-{zlib.crc32(cell.encode()):08x}-seed-{seed}.jsonl"
