"""Paragraphs for a terminal."""

import textwrap

WIDTH = 100


def wrapped(text: str, lead: str, width: int = WIDTH) -> str:
    """Return `lead` and then the text, in lines that hang under its first word."""
    return textwrap.fill(text, width, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False)
