"""Paragraphs for a terminal."""

import sys
import textwrap
from contextlib import suppress

WIDTH = 100


def wrapped(text: str, lead: str, width: int = WIDTH) -> str:
    """Return `lead` and then the text, wrapped with a hanging indent."""
    return textwrap.fill(text, width, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False)


def printable(text: str) -> str:
    """Return the text unchanged. If standard output cannot encode it, make that stream write escapes and not fail.

    The text itself is not escaped, because it may be written to a file too.
    """
    stream = sys.stdout
    try:
        text.encode(getattr(stream, "encoding", None) or "utf-8", getattr(stream, "errors", None) or "strict")
    except UnicodeEncodeError:
        with suppress(AttributeError, OSError, ValueError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    return text
