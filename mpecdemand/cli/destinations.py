"""The files that a command writes. Their names are checked before any work is done."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from mpecdemand.cli.output import say
from mpecdemand.errors import InputError, listing

if TYPE_CHECKING:
    from mpecdemand.comparison import Comparison

TABLE_FORMS = {".csv": "to_csv", ".tex": "to_latex", ".html": "to_html", ".txt": "to_text"}


def require_writable(inputs: Iterable[Path], **destinations: Path | None) -> None:
    """Refuse a destination that cannot be written, or that would replace an input or another output."""
    taken = {path.resolve(): "an input" for path in inputs}
    for flag, path in destinations.items():
        if path is None:
            continue
        if path.is_dir():
            raise InputError(f"--{flag} {path} is a folder. Name a file.")
        if not path.parent.is_dir():
            raise InputError(f"--{flag} {path}: there is no folder {path.parent}. Create it first.")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"--{flag} {path} cannot be written. Choose another place.")
        for other, role in taken.items():
            if path.resolve() == other or (path.exists() and other.exists() and path.samefile(other)):
                raise InputError(f"--{flag} {path} would overwrite {role}. Choose another name.")
        taken[path.resolve()] = f"the file of --{flag}"
    if (table := destinations.get("table")) and table.suffix.lower() not in TABLE_FORMS:
        raise InputError(f"--table {table} must end in one of {listing(TABLE_FORMS)}.")


def write_text(path: Path, text: str) -> None:
    """Write a file in UTF-8, and say so."""
    path.write_text(text, encoding="utf-8")
    say(f"Wrote {path}")


def write_table(path: Path, comparison: "Comparison") -> None:
    """Write the table of estimates in the form that the file's ending names."""
    write_text(path, getattr(comparison, TABLE_FORMS[path.suffix.lower()])())
