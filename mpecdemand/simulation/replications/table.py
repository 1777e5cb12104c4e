"""Our figures beside a paper's, with a mark on those that differ by more than chance and rounding explain."""

import re
import textwrap
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from mpecdemand.runtime.wrapping import WIDTH, printable
from mpecdemand.simulation import Figure

SIGNIFICANCE = 0.01
HEADINGS = ("Cell", "Figure", "Paper", "Ours", "Error", "Samples", "")


@dataclass(frozen=True)
class Line:
    """One figure: the paper's as printed, and ours. One that needs no simulation has no error and no replications.

    Where the paper has no figure, `printed` is empty, or "%" to show ours as a percentage.
    """

    cell: str
    label: str
    printed: str
    figure: Figure

    @property
    def paper(self) -> float:
        """The paper's figure, in its own unit, or NaN if it has none."""
        return float(self._decimal)

    @property
    def ours(self) -> Figure:
        """Our figure, in the paper's unit."""
        unit = 100 if self.printed.endswith("%") else 1
        return Figure(unit * self.figure.value, unit * self.figure.error, self.figure.replications)

    def allowance(self, paper_replications: int) -> float:
        """Return the largest difference that rounding and both simulations explain, or NaN if that is unknown.

        The paper's simulation error is taken to be ours, rescaled to its number of replications.
        """
        _, error, replications = self.ours
        rounding = 0.5 * 10.0**-self._digits * (1 + 1e-9)
        if not replications:
            return rounding + error
        combined = error * np.sqrt(1 + replications / paper_replications)
        return float(rounding + stdtrit(replications - 1, 1 - SIGNIFICANCE / 2) * combined)

    def differs(self, paper_replications: int) -> bool | None:
        """Return whether the figures differ beyond the allowance, or None if the replications cannot tell."""
        if np.isinf(self.ours.value) and not np.isnan(self.paper):
            return self.ours.value != self.paper
        gap, allowance = abs(self.ours.value - self.paper), self.allowance(paper_replications)
        return bool(gap > allowance) if np.isfinite(gap) and np.isfinite(allowance) else None

    def text(self, value: float) -> str:
        """Write one of our numbers as the paper would, with a further digit if the error would not show."""
        if np.isnan(value):
            return "-"
        digits = self._digits if self.ours.error >= 10.0**-self._digits else self._digits + 1
        return f"{value:.{digits}f}" + ("%" if self.printed.endswith("%") else "")

    @property
    def _decimal(self) -> Decimal:
        return Decimal(self.printed.removesuffix("%").replace(",", "") or "NaN")

    @property
    def _digits(self) -> int:
        exponent = self._decimal.as_tuple().exponent
        if isinstance(exponent, int):
            return max(-exponent, 0)
        return 1 if self.printed == "%" else 3  # The paper has no figure.


@dataclass(frozen=True, repr=False)
class Table:
    """The outcome of a study. It prints as text."""

    title: str
    citation: str
    paper_replications: int
    lines: tuple[Line, ...]
    failures: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def frame(self) -> pd.DataFrame:
        """One row for each figure. `differs` is missing where the paper has none, or the replications cannot tell."""
        n = self.paper_replications
        rows = [(x.cell, x.label, x.paper, *x.ours, x.allowance(n), x.differs(n)) for x in self.lines]
        columns = ["cell", "figure", "paper", "ours", "error", "replications", "allowance", "differs"]
        return pd.DataFrame(rows, columns=columns).astype({"differs": "boolean"})

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        aligned = [
            "  ".join(text.ljust(widths[i]) if i < 2 else text.rjust(widths[i]) for i, text in enumerate(row)).rstrip()
            for row in rows
        ]
        remarks = [*self._remarks(), *(f"Note: {note}" for note in self.notes), f"Paper: {self.citation}"]
        wrapped = [textwrap.fill(remark, WIDTH, subsequent_indent="  ") for remark in remarks]
        return printable("\n".join([self.title, "", *aligned, "", *wrapped]))

    def markdown(self) -> str:
        """Return the table and its remarks as Markdown."""
        head, *body = ([_escaped(text) for text in row] for row in self._rows())
        rule = ["---", "---", *["--:"] * 4, "---"]
        table = "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))
        return "\n\n".join([table, *(textwrap.fill(_escaped(text), 120) for text in (*self._remarks(), *self.notes))])

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [HEADINGS]
        for previous, line in zip((None, *self.lines), self.lines, strict=False):
            value, error, replications = line.ours
            cell = "" if previous is not None and previous.cell == line.cell else line.cell
            simulation = (line.text(error), f"{replications:,}") if replications else ("", "")
            mark = {True: "*", False: "", None: "?"}[line.differs(self.paper_replications)]
            printed, mark = ("-", "") if np.isnan(line.paper) else (line.printed, mark)
            rows.append((cell, line.label, printed, line.text(value), *simulation, mark))
        return rows

    def _remarks(self) -> list[str]:
        verdicts = [line.differs(self.paper_replications) for line in self.lines if not np.isnan(line.paper)]
        if not verdicts:
            return ["The paper has no figures to compare. Error is our simulation's standard error.", *self.failures]
        remark = f"{verdicts.count(True)} of {len(verdicts)} figures differ (*) beyond the paper's rounding"
        if any(line.figure.replications for line in self.lines):
            samples = "one sample" if self.paper_replications == 1 else f"{self.paper_replications:,} samples"
            remark += (
                f" and the simulation error of both sides, in a {SIGNIFICANCE:.0%} test. Error is our simulation's "
                f"standard error. The paper has {samples}"
            )
        if None in verdicts:
            remark += f". {verdicts.count(None)} cannot be judged (?) on these samples"
        return [f"{remark}.", *self.failures]


def _escaped(text: str) -> str:
    return re.sub(r"[\\|*[\]`]", r"\\\g<0>", text).replace("<", "&lt;")
