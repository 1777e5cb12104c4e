"""The application, and the commands that it offers."""

from typing import Annotated

import typer

from mpecdemand import __version__
from mpecdemand.cli.commands import check, compare, explain, fit
from mpecdemand.cli.demo import demo
from mpecdemand.cli.exits import guarded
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


for command in (check, fit, compare, explain):
    app.command(no_args_is_help=True)(guarded(command))
for example in (demo, replicate):
    app.command()(guarded(example))
