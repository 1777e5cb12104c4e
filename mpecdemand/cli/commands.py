"""`fit`, `compare`, `explain` and `check`."""

import sys
from collections.abc import Iterable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

import mpecdemand as md
from mpecdemand.cli.destinations import require_room, require_writable, write_rows, write_table, write_text
from mpecdemand.cli.exits import BAD_INPUT, NOT_CONVERGED, as_flags
from mpecdemand.cli.flags import DATA, FILE, MODEL, SEARCH, with_flags
from mpecdemand.cli.output import print_json, print_text, say
from mpecdemand.errors import InputError, counted

FORMULATION = 'An estimator as in Python, such as CountGMM or "MPEC(steps=1, zeros=drop)". `check` lists them.'
DEFAULT = "Default: MPEC, or NestedFixedPoint where markets have so many products that it is faster."
SOLVER = 'A solver as in Python, such as Pyomo or "Ipopt(options={max_iter: 100})".'

Source = Annotated[Path, typer.Argument(metavar="FILE", help="The products table, or a study in a .toml file.")]
OneFormulation = Annotated[
    str | None, typer.Option("--formulation", "-f", metavar="NAME", help=f"{FORMULATION} {DEFAULT}")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Report = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a self-contained HTML page.")]
Table = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the estimates as .tex, .csv, .html or .txt.")]


@with_flags(DATA, MODEL, SEARCH, FILE)
def fit(
    source: Source,
    *,
    flags: dict[str, Any],
    formulation: OneFormulation = None,
    solver: Annotated[str | None, typer.Option(metavar="NAME", help=SOLVER)] = None,
    json: Json = False,
    report: Report = None,
    table: Table = None,
    rows: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write each row's delta, xi, share and elasticity: .csv, .xlsx or .parquet."),
    ] = None,
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the result, for mpecdemand.load.")] = None,
) -> None:
    """Estimate a model, and print the evidence of convergence and the estimates.

    \b
    Examples:
      mpecdemand fit sales.csv --linear "1 + prices" --instruments cost
      mpecdemand fit sales.xlsx --quantity units --size customers --linear prices \\
          --absorb product_ids --instruments cost -f CountGMM
      mpecdemand fit study.toml -f "CountGMM(variance='C(product_ids)')"
      mpecdemand fit study.toml --report study.html --table estimates.tex
    """
    from mpecdemand.cli import records
    from mpecdemand.cli.study import read_study
    from mpecdemand.reporting.report import render_report

    study = read_study(source, flags)
    require_writable(study.inputs, report=report, table=table, rows=rows, save=save)
    chosen, route, model = study.formulation(formulation), study.solver(solver), study.model
    require_room(rows, len(model.data))
    say(f"Fitting {type(chosen).__name__} to {_extent(model)}")
    # A solver's own log must not mix with the answer.
    with redirect_stdout(sys.stderr):
        result = md.fit(model, chosen, solver=route, **study.search("fit"))
    print_json(records.of_result(result)) if json else print_text(result)
    _say_flags(result.notes)
    if save:
        result.save(save)
        say(f"Wrote {save}")
    if table:
        write_table(table, md.compare(model, [result]))
    if report:
        write_text(report, render_report(source.name, model, md.compare(model, [result]), [chosen]))
    if rows:
        write_rows(rows, records.rows_of(result))
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


@with_flags(DATA, MODEL, SEARCH, FILE)
def compare(
    source: Source,
    *,
    flags: dict[str, Any],
    formulation: Annotated[
        list[str] | None, typer.Option("--formulation", "-f", metavar="NAME", help=f"{FORMULATION} Repeatable.")
    ] = None,
    solver: Annotated[list[str] | None, typer.Option(metavar="NAME", help=f"{SOLVER} Repeatable.")] = None,
    json: Json = False,
    report: Report = None,
    table: Table = None,
) -> None:
    """Estimate a model in several ways, and print one table.

    An estimator that fails shows why in its own column, and sets the exit code.

    \b
    Examples:
      mpecdemand compare study.toml -f CountGMM -f Bounds -f ProfiledBounds
      mpecdemand compare study.toml -f MPEC --solver Ipopt --solver Pyomo
      mpecdemand compare study.toml --table estimates.tex --report study.html
    """
    from mpecdemand.cli import records
    from mpecdemand.cli.study import read_study
    from mpecdemand.reporting.report import render_report

    study = read_study(source, flags)
    require_writable(study.inputs, report=report, table=table)
    chosen = study.several("formulations", formulation, md.Formulation)
    if not chosen:
        raise InputError("Name the estimators, as in -f CountGMM -f Bounds, or as `formulations` in [compare].")
    routes, model = study.several("solvers", solver, md.Solver) or study.solver(None), study.model
    say(f"Comparing estimators on {_extent(model)}")
    with redirect_stdout(sys.stderr):
        comparison = md.compare(model, chosen, solvers=routes, **study.search("fit", "compare"))
    print_json(records.of_comparison(comparison)) if json else print_text(comparison)
    notes = [note for result in comparison.results.values() for note in result.notes]
    _say_flags([*notes, *map(str, comparison.errors.values())])
    if table:
        write_table(table, comparison)
    if report:
        formulations = chosen.values() if isinstance(chosen, dict) else chosen
        write_text(report, render_report(source.name, model, comparison, formulations))
    if not comparison.converged:
        refused = any(isinstance(error, InputError) for error in comparison.errors.values())
        raise typer.Exit(BAD_INPUT if refused else NOT_CONVERGED)


@with_flags(DATA, MODEL, FILE)
def explain(
    source: Source,
    *,
    flags: dict[str, Any],
    formulation: OneFormulation = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print LaTeX, for mathematics mode.")] = False,
    number: Annotated[int | None, typer.Option("--program", help="Print only this program, counting from 1.")] = None,
    json: Json = False,
) -> None:
    """Print each program that an estimator solves, in order, with its symbols and sizes.

    \b
    Examples:
      mpecdemand explain study.toml -f EZMPEC
      mpecdemand explain sales.csv --linear "1 + prices" --random "0 + prices" --latex
    """
    from mpecdemand.algebra.printing import in_order
    from mpecdemand.cli import records
    from mpecdemand.cli.study import read_study

    if latex and json:
        raise InputError("Give --latex or --json, not both. The JSON holds the LaTeX too.")
    study = read_study(source, flags)
    chosen = study.formulation(formulation)
    programs = chosen.programs(study.model)
    if number is not None:
        if not 1 <= number <= len(programs):
            raise InputError(f"--program must be from 1 to {len(programs)} for {chosen!r}, not {number}.")
        programs = [programs[number - 1]]
    if json:
        print_json(records.of_programs(repr(chosen), programs))
    elif latex:
        parts = " \\\\[2ex]\n".join(program.to_latex() for program in programs)
        print_text(parts if len(programs) == 1 else f"\\begin{{gathered}}\n{parts}\n\\end{{gathered}}")
    else:
        print_text(in_order(programs))


@with_flags(DATA, MODEL, FILE)
def check(source: Source, *, flags: dict[str, Any], json: Json = False, report: Report = None) -> None:
    """Diagnose the data, and say which estimators suit them.

    With a model, the verdicts are about that model. Nothing is estimated. If sales are ever zero, it ends with
    the command to run next.

    \b
    Examples:
      mpecdemand check sales.csv --quantity units --size customers
      mpecdemand check scanner.txt --market store,week --product brand --quantity sold
      mpecdemand check study.toml --report data.html
    """
    from mpecdemand.cli import records
    from mpecdemand.cli.next_step import with_command
    from mpecdemand.cli.objects import members
    from mpecdemand.cli.study import read_study
    from mpecdemand.reporting.report import render_report
    from mpecdemand.reporting.report.diagnosis import diagnose

    study = read_study(source, flags)
    require_writable(study.inputs, report=report)
    diagnosis = diagnose(study.model if study.sections["model"] else study.data, members(md.Formulation))
    diagnosis = with_command(diagnosis, study, flags)
    print_json(records.of_diagnosis(diagnosis)) if json else print_text(diagnosis)
    # After a command to paste, a line about other estimators' flags would read as a part of it.
    if not diagnosis.command:
        _say_flags([diagnosis.advice, *(verdict.obstacle or "" for verdict in diagnosis.verdicts)])
    if report:
        write_text(report, render_report(source.name, diagnosis))


def _extent(model: "md.Model") -> str:
    return f"{counted(len(model.data), 'row')} in {counted(len(model.data.markets), 'market')}"


def _say_flags(remarks: Iterable[str]) -> None:
    if line := as_flags(" ".join(remarks)):
        say(line)
