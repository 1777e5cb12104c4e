"""The file itself: written whole or not at all, and refused when it is damaged or newer."""

import json
import os
import secrets
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpecdemand import __version__
from mpecdemand.errors import InputError
from mpecdemand.results.storage.changes import VERSION, NewerFileError
from mpecdemand.results.storage.values import Reader, Writer

FORMAT = "mpecdemand result"


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result to one file. A file that is already there is replaced only once the new one is complete."""
    target, writer = _path(path), Writer()
    document = {"result": writer.write(result), "objects": writer.objects}
    members = {
        "format.json": json.dumps({"format": FORMAT, "version": VERSION, "release": __version__}).encode(),
        "summary.txt": f"{result}\n".encode(errors="replace"),
        "result.json": json.dumps(document, allow_nan=False, separators=(",", ":")).encode(),
    }
    try:
        _write_whole(Path(os.path.realpath(target)), members | writer.arrays)
    except OSError as error:
        raise InputError(f"Cannot save to '{target}': {error.strerror or error}. Nothing was changed.") from error


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Any:
    """Open a result that `save` wrote, in this release or any earlier one. Nothing in the file is run.

    Args:
        path: The file.
        trusted: Accept formulas that go beyond arithmetic and the usual transformations. They are Python, and run
            when a counterfactual needs them.

    Returns:
        The result, with its model and data, so that its counterfactuals work.
    """
    source = _path(path)
    try:
        stream = source.open("rb")
    except OSError as error:
        raise InputError(f"Cannot open '{source}': {error.strerror or error}.") from error
    header: dict[str, Any] = {}
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            header = _header(archive)
            if header["version"] > VERSION:
                raise NewerFileError(f"version {header['version']} of the format")
            document = json.loads(archive.read("result.json"))
            reader = Reader(archive.read, document["objects"], trusted)
            if not hasattr(result := reader.read(document["result"]), "save"):
                raise ValueError("it holds no result")
            return result
    except NewerFileError as error:
        raise InputError(
            f"'{source}' was saved by mpecdemand {header.get('release')}, and uses {error}, which this release "
            f"({__version__}) does not know. Upgrade mpecdemand to open it."
        ) from None
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as almost any exception, from zipfile, zlib, json, NumPy or pandas.
        raise InputError(
            f"'{source}' is damaged, or is not a saved result ({type(error).__name__}: {error}). Restore it from a "
            "copy, or fit the model again."
        ) from error


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give a path such as 'result.mpec', not a {type(path).__name__}.")
    return Path(path).expanduser()


def _header(archive: zipfile.ZipFile) -> dict[str, Any]:
    header: dict[str, Any] = json.loads(archive.read("format.json"))
    if header["format"] != FORMAT or not isinstance(header["version"], int) or header["version"] < 1:
        raise ValueError(f"its header is {header}")
    return header


def _write_whole(target: Path, members: Mapping[str, bytes]) -> None:
    if target.exists() and not target.is_file():
        raise OSError("it is not a regular file")
    draft = target.parent / f".{secrets.token_hex(8)}.part"
    try:
        with draft.open("xb") as stream:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            with zipfile.ZipFile(stream, "w") as archive:
                for name, content in members.items():
                    # Members carry no date, so one result always gives the same bytes.
                    member = zipfile.ZipInfo(name)
                    member.external_attr = 0o644 << 16
                    archive.writestr(member, content, zipfile.ZIP_DEFLATED, compresslevel=1)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
