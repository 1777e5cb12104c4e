"""Paragraphs for a terminal."""

import sys
import textwrap
from contextlib import suppress

WIDTH = 100


def wrapped(text: str, lead: str, width: int = WIDTH) -> str:
    """Return `lead` and then the text, in lines that hang under its first word."""
    return textwrap.fill(text, width, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False)


def printable(text: str) -> str:
    """Return the text unchanged, having made sure that printing it will not fail on a letter that the console lacks.

    The same text may be bound for a file, so it is standard output that changes, and only if it would fail: it then
    writes escapes, as standard error and Python's prompt always do.
    """
    stream = sys.stdout
    try:
        text.encode(getattr(stream, "encoding", None) or "utf-8", getattr(stream, "errors", None) or "strict")
    except UnicodeEncodeError:
        with suppress(AttributeError, OSError, ValueError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    return text
