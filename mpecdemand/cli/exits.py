"""Exit codes, and the one place that turns an error into a message."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import typer

from mpecdemand.errors import InputError, SolveError

BAD_INPUT = 2
NOT_CONVERGED = 3


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Make a command report the user's mistakes, and warnings, in plain words on standard error."""

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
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
            stop("Out of memory. Use fewer draws or markets, or NestedFixedPoint for large markets.", BAD_INPUT)

    return run


def stop(message: str, code: int) -> NoReturn:
    """Print an error and exit."""
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(code)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    typer.echo(f"Warning: {message}", err=True)
