"""Warnings about numbers that were computed as asked, but that rest on something doubtful."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class ResultWarning(UserWarning):
    """The answer needs a second look. The message says why."""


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
