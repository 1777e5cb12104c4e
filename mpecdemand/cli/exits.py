"""Exit codes, and the one place that turns an error into a message."""

import functools
import re
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import typer

from mpecdemand.cli.flags import DATA, FILE, option
from mpecdemand.errors import InputError, SolveError

BAD_INPUT = 2
NOT_CONVERGED = 3
ARGUMENT = re.compile(r"`(\w+)`|\b(\w+)=")
SETTING = re.compile(r"\b[Pp]ass (zeros|steps)='?(\w+)")
VARIANCE = re.compile(r"CountGMM\(variance='[\w ()+:]+'\)")


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Make a command report the user's mistakes, and warnings, in plain words on standard error."""

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = functools.partial(_show_warning, set())
                command(*arguments, **options)
        except InputError as error:
            stop(str(error), BAD_INPUT)
        except SolveError as error:
            stop(str(error), NOT_CONVERGED)
        except BrokenPipeError:
            raise  # Typer exits quietly, as it should after `| head`.
        except OSError as error:
            stop(f"{error.strerror}: {error.filename}" if error.filename else str(error), BAD_INPUT)
        except MemoryError:
            stop(
                "Out of memory. Use fewer columns, markets or draws, or NestedFixedPoint for large markets.", BAD_INPUT
            )

    return run


def stop(message: str, code: int) -> NoReturn:
    """Print an error and exit."""
    typer.echo(f"Error: {message}{as_flags(message)}", err=True)
    raise typer.Exit(code)


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Show each warning once. Python's own record of them is reset whenever a library changes the filters."""
    if (text := str(message).strip()) not in shown:
        shown.add(text)
        typer.echo(f"Warning: {text}{as_flags(text)}", err=True)


def as_flags(message: str) -> str:
    """The library's messages name Python arguments. Return a further line that says which flags those are, if any."""
    named = dict.fromkeys(quoted or assigned for quoted, assigned in ARGUMENT.findall(message))
    shared = FILE.keys() if "File(" in message else DATA.keys() | {"endogenous", "nodes"}
    # A formulation has an `outside` of its own, which is an interval and not the flag's label.
    if "label" not in message:
        named.pop("outside", None)
    flags = [option(name) for name in named if name in shared and option(name) not in message]
    if setting := SETTING.search(message):
        flags.append(f'-f "NAME({setting[1]}={setting[2]})"')
    flags += [f'-f "{example}"' for example in dict.fromkeys(VARIANCE.findall(message))]
    if not flags:
        return ""
    others = " For --agents or --consumers, give \"File('PATH', ...)\" as the value." if "File(" in message else ""
    return f"\nOn the command line: {', '.join(flags)}.{others}"
