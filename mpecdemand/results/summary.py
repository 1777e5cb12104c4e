"""The printed summary: evidence of convergence first, then the estimates, then what to know about them."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mpecdemand.algebra.evidence import Evidence
from mpecdemand.errors import listing
from mpecdemand.model.model import Model
from mpecdemand.results.ends import describe_ends
from mpecdemand.runtime.wrapping import printable, wrapped

if TYPE_CHECKING:
    from mpecdemand.results.result import Result

HEADINGS = {
    "estimate": "Estimate",
    "std_error": "Std. error",
    "lower": "95% lower",
    "upper": "95% upper",
    "range_lower": "Range from",
    "range_upper": "Range to",
}


def summarise(result: "Result") -> str:
    """Return the summary of a point estimate."""
    facts = [("Objective", f"{result.objective:.8g}"), *model_facts(result.model), *result.details]
    if (test := result.j_test) is not None:
        facts.append(("J test", str(test)))
    estimates = result.tidy()
    if "range_lower" in estimates:
        facts += end_facts(result._end_table)
    table = estimates.filter(list(HEADINGS)).rename(columns=HEADINGS)
    fixed = np.array(result.model.parameters.names)[~result.model.parameters.free]
    notes = list(result.notes)
    if len(fixed):
        notes.append(f"Held fixed: {listing(fixed, 12)}.")
    head = [result.method, *convergence_lines(result.converged, result.solves, result.failures)]
    return layout(head, facts, table, notes, result.citation)


def layout(
    head: Sequence[str], facts: Sequence[tuple[str, str]], table: pd.DataFrame, notes: Iterable[str], citation: str
) -> str:
    """Arrange the parts that every summary has."""
    indent = max(len(label) for label, _ in facts) + 2
    sections = [
        head,
        [wrapped(text, f"{label:<{indent}}") for label, text in facts],
        [format_table(table)],
        [wrapped(note, "Note: ") for note in notes],
        [wrapped(citation, "Cite: ")] if citation else [],
    ]
    return printable("\n\n".join("\n".join(lines) for lines in sections if lines))


def convergence_lines(converged: bool, solves: Sequence[Evidence], failures: Iterable[str]) -> list[str]:
    """Return the verdict, and a line for each solve. Many solves of one program share a line."""
    lines = ["Converged" if converged else "NOT CONVERGED: do not rely on these numbers."]
    by_solver = (solve for solve in solves if not solve.is_accelerator)
    for _, group in groupby(by_solver, lambda solve: (solve.program, solve.converged)):
        alike = list(group)
        lines += [_solve_line(alike)] if len(alike) > 2 else [_solve_line([solve]) for solve in alike]
    if accelerators := [solve.program for solve in solves if solve.is_accelerator]:
        lines.append(wrapped(f"Accelerated by: {'; '.join(accelerators)}", "  ", 120))
    return lines + [wrapped(failure, "  ") for failure in failures]


def _solve_line(solves: Sequence[Evidence]) -> str:
    """Give the iterations of all these solves, and the largest of their residuals and sizes."""
    first, largest = solves[0], max(solves, key=lambda solve: solve.constraints)
    verdict = "" if first.converged else f" FAILED ({first.reason}),"
    count = f" {len(solves)} solves," if len(solves) > 1 else ""
    text = (
        f"{first.program}:{verdict}{count} {sum(solve.iterations for solve in solves)} iterations, infeasibility "
        f"{max(solve.infeasibility for solve in solves):.0e}, stationarity "
        f"{max(solve.stationarity for solve in solves):.0e} ({largest.variables:,} variables, "
        f"{largest.constraints:,} constraints)"
    )
    return wrapped(text, "  ", 120)


def end_facts(table: pd.DataFrame | None) -> list[tuple[str, str]]:
    """Return the line that says how the ends of sets were found, if there are any."""
    return [] if table is None or table.empty else [("Ends", describe_ends(table))]


def model_facts(model: Model) -> list[tuple[str, str]]:
    """Return what was estimated on what."""
    facts = [("Data", _sample(model))]
    facts.append(("Endogenous", listing(model.endogenous_terms) or "nothing"))
    if model.effects:
        sets = zip(model.effects.names, model.effects.levels, strict=True)
        facts.append(("Fixed effects", ", ".join(f"{name} ({len(levels):,})" for name, levels in sets)))
    if len(model.tastes):
        facts.append(("Integration", f"{model.draws.description}, up to {model.draws.counts.max():,} draws a market"))
    return facts


def _sample(model: Model) -> str:
    """Count the rows that were used, and the zeros among those that were given."""
    data, given = model.data, model.input_data
    used, unsold = f"{len(data):,} rows in {len(data.markets):,} markets", given.sales.amounts == 0
    # One zero among many rows must not round to none.
    zeros = f"{unsold.mean():.1%}" if unsold.mean() >= 0.001 or not unsold.any() else f"{unsold.sum():,}"
    if len(data) == len(given):
        return f"{used}, {zeros} with zero sales"
    before = f" ({zeros} with zero sales)" if unsold.any() else ""
    return f"{used}, after dropping {len(given) - len(data):,} of the {len(given):,} rows given{before}"


def format_table(table: pd.DataFrame) -> str:
    """Return a table of numbers as aligned text, with a dash for a missing value."""
    return str(table.rename_axis(None).to_string(float_format="{:.5g}".format, na_rep="-", col_space=12))
