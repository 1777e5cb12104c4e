"""The application, and the commands that it offers."""

from collections.abc import Callable
from typing import Annotated

import typer

from mpecdemand import __version__
from mpecdemand.cli.commands import check, compare, explain, fit
from mpecdemand.cli.demo import demo
from mpecdemand.cli.exits import guarded
from mpecdemand.cli.parsing import StrictCommand
from mpecdemand.cli.replicate import replicate

app = typer.Typer(
    name="mpecdemand",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"mpecdemand {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Estimate demand for differentiated products, with zero sales, an unknown market size or consumer data.

    \b
    Examples:
      mpecdemand demo
      mpecdemand check sales.csv --quantity units --size customers
      mpecdemand fit study.toml --report study.html

    \b
    Exit codes: 0 done, 2 bad input, 3 not converged.
    """


# Short enough for the list of commands, which would cut off the first lines of their docstrings.
SUMMARIES: dict[Callable[..., None], str] = {
    check: "Diagnose the data, and say which estimators suit them.",
    fit: "Estimate a model.",
    compare: "Estimate a model in several ways, and print one table.",
    explain: "Print the program that an estimator solves.",
    demo: "Show the estimators beside the truth, on simulated data.",
    replicate: "Recompute a paper's table, beside its own figures.",
}
for command, summary in SUMMARIES.items():
    needs_file = command not in (demo, replicate)
    app.command(cls=StrictCommand, short_help=summary, no_args_is_help=needs_file)(guarded(command))
