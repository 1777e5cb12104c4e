"""`mpecdemand replicate`: recompute a table of a paper."""

from pathlib import Path
from typing import Annotated

import typer

from mpecdemand.cli.exits import NOT_CONVERGED
from mpecdemand.cli.output import print_json, print_text
from mpecdemand.errors import InputError


def replicate(
    name: Annotated[str | None, typer.Argument(help="The study, as --list names it.", show_default=False)] = None,
    replications: Annotated[int | None, typer.Option(help="Samples for each cell. Each study has a default.")] = None,
    cell: Annotated[
        list[str] | None, typer.Option(help="Run only this cell. Repeat it, or use * as a wildcard.")
    ] = None,
    checkpoint: Annotated[Path | None, typer.Option(help="A folder from which a run resumes, or is extended.")] = None,
    seed: Annotated[int, typer.Option(help="Seeds the samples.")] = 0,
    jobs: Annotated[int, typer.Option(help="Processes, or -1 for every core. Results do not depend on it.")] = -1,
    list_names: Annotated[bool, typer.Option("--list", help="List the studies, or the cells of one.")] = False,
    markdown: Annotated[bool, typer.Option("--markdown", help="Print the table as Markdown.")] = False,
    json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Recompute a paper's table, and print our figures beside its own.

    A star marks a figure that differs by more than rounding and simulation error explain.

    \b
    Examples:
      mpecdemand replicate --list
      mpecdemand replicate gandhi-lu-shi-2023-table-3 --replications 20
      mpecdemand replicate lieber-wiemann-2025-table-1 --checkpoint runs
    """
    from mpecdemand.simulation.replications.catalogue import find_study

    if markdown and json:
        raise InputError("Give --markdown or --json, not both.")
    if list_names:
        _list(name, json)
        return
    if name is None:
        raise InputError("Name the study to replicate. `mpecdemand replicate --list` shows them.")
    study = find_study(name)
    table = study.run(replications, cells=cell, seed=seed, jobs=jobs, checkpoint=checkpoint)
    figures = table.frame
    if json:
        remarks = {"failures": table.failures, "notes": table.notes}
        print_json({"name": name, "title": study.title, "citation": study.citation, "figures": figures} | remarks)
    else:
        print_text(table.markdown() if markdown else table)
    if table.failures and figures.ours.isna().any():
        raise typer.Exit(NOT_CONVERGED)


def _list(name: str | None, json: bool) -> None:
    from mpecdemand.simulation.replications.catalogue import find_study, studies

    listed: list[str] | dict[str, str]
    if name is None:
        listed = {study.name: study.title for study in studies().values()}
        width = max(map(len, listed), default=0)
        lines = [f"{study:<{width}}  {title}" for study, title in listed.items()]
    else:
        listed = lines = [cell.name for cell in find_study(name).cells]
    if json:
        print_json(listed)
    else:
        print_text("\n".join(lines))
