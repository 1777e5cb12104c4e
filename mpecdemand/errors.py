"""The package's exceptions and warnings, and the phrases that its messages share."""

import inspect
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib import import_module
from itertools import islice
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """The data, model or options cannot be used as given. The message names the cause and the remedy."""


class SolveError(RuntimeError):
    """A computation failed, so there is no answer. The message says what failed."""


class ResultWarning(UserWarning):
    """An answer was returned, but may be unreliable. The message says why."""


def warn(message: str) -> None:
    """Issue a `ResultWarning` at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mpecdemand."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ResultWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Silence warnings. Once the block ends, the list holds the message of each `ResultWarning`."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResultWarning)
        yield messages
    messages += [str(warning.message) for warning in caught if warning.category is ResultWarning]


def listing(items: Iterable[Any], most: int = 5) -> str:
    """Join the first few items, and count the rest."""
    remaining = iter(items)
    first = ", ".join(str(item) for item in islice(remaining, most))
    hidden = sum(1 for _ in remaining)
    return f"{first} and {hidden:,} more" if hidden else first


def counted(number: int, noun: str) -> str:
    """Write a number with its noun: "1 row", "2,000 rows"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def shown(value: Any) -> str:
    """Write a value for a message: as in Python if that is short, and otherwise by its type."""
    text = repr(value)
    return text if isinstance(value, str) or (len(text) <= 80 and "\n" not in text) else f"a {type(value).__name__}"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Propose the nearest known name, or list the known ones."""
    by_lower_case = {str(candidate).lower(): candidate for candidate in known}
    if close := get_close_matches(str(name).lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[close[0]]}'?"
    return f"Choose from: {listing(by_lower_case.values(), 12)}." if by_lower_case else "There are none."


def require_choice(argument: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not among the choices."""
    choices = list(choices)
    # An array or a table would be compared entry by entry.
    if getattr(value, "ndim", 0) or value not in choices:
        raise InputError(f"{argument}={shown(value)} is not known. {suggestion(value, choices)}")


def require_type(argument: str, value: Any, kinds: Any, wanted: str) -> None:
    """Refuse a value that is not an instance of `kinds`. `wanted` describes them, as in "a column's name"."""
    if not isinstance(value, kinds):
        raise InputError(f"`{argument}` must be {wanted}, not {shown(value)}.")


def require_flag(argument: str, value: Any) -> None:
    """Refuse anything but True or False. The text "False" would count as true."""
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise InputError(f"`{argument}` must be True or False, not {shown(value)}.")


def require_number(argument: str, value: Any, least: float = -math.inf, most: float = math.inf) -> None:
    """Refuse anything but a finite number from `least` to `most`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or not least <= value <= most:
        limits = [f"at {word} {end:g}" for word, end in (("least", least), ("most", most)) if math.isfinite(end)]
        wanted = f"a number of {' and '.join(limits)}" if limits else "a finite number"
        raise InputError(f"{argument} must be {wanted}, not {shown(value)}.")


def require_count(argument: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {shown(value)}.")


def require_probability(argument: str, value: Any) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not isinstance(value, int | float) or not 0 < value < 1:
        raise InputError(f"{argument} must be a number strictly between 0 and 1, not {shown(value)}.")


def require_seed_and_jobs(seed: Any, jobs: Any) -> None:
    """Refuse a bad `seed`, or a bad number of `jobs`."""
    require_count("seed", seed, least=0)
    if isinstance(jobs, bool) or not isinstance(jobs, Integral) or not (int(jobs) >= 1 or jobs == -1):
        raise InputError(f"jobs must be a whole number of at least 1, or -1 for every core, not {shown(jobs)}.")


def require_extra(module: str, purpose: str, command: str) -> Any:
    """Return an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(f"{purpose} needs {package}, which cannot be imported ({error}). Run: {command}") from error
