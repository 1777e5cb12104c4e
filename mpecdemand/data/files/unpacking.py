"""From a path to the bytes of a table, through any compression."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from mpecdemand.data.files.limits import require_bytes
from mpecdemand.errors import InputError, listing, suggestion

COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
ZIP = b"PK\x03\x04"


def contents(path: Path) -> bytes:
    """Return a file's bytes, unpacked."""
    if not path.exists():
        neighbours = [item.name for item in path.parent.glob(f"*{path.suffix}")] if path.parent.is_dir() else []
        raise InputError(f"There is no such file. {suggestion(path.name, neighbours) if neighbours else ''}".strip())
    if path.is_dir():
        raise InputError("It is a folder. Name one file.")
    try:
        require_bytes(path.stat().st_size)
        with path.open("rb") as stream:
            raw = _limited(stream)
        for signature, opener in COMPRESSED.items():
            if re.match(signature, raw):
                return _limited(opener(io.BytesIO(raw)))
        return _unzipped(raw) if raw.startswith(ZIP) else raw
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"It is damaged, incomplete or protected ({error}). Save or copy it again.") from error


def _limited(stream: Any) -> bytes:
    whole = io.BytesIO()
    while part := stream.read(2**24):
        require_bytes(whole.tell() + len(part))
        whole.write(part)
    return whole.getvalue()


def _unzipped(raw: bytes) -> bytes:
    """Return an archive's only file. A workbook is an archive too, and stays whole."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    is_workbook = not {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())
    require_bytes(sum(member.file_size for member in archive.infolist()), is_workbook)
    if is_workbook:
        return raw
    names = [name for name in archive.namelist() if not name.endswith(("/", ".DS_Store")) and "__MACOSX" not in name]
    if len(names) != 1:
        raise InputError(f"It is an archive of {len(names)} files ({listing(names)}). Unpack the one that you need.")
    return archive.read(names[0])
