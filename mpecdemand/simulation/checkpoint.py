"""A file of finished replications, as lines of JSON.

The first line describes the experiment, and each replication adds one. A later release that resumes the run adds a line
with its own description.
"""

import dataclasses
import hashlib
import json
import os
import sys
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import numpy as np

from mpecdemand import __version__
from mpecdemand.errors import InputError
from mpecdemand.simulation.description import describe, without_code
from mpecdemand.simulation.experiment import Experiment, Record, signature

FORMAT = "mpecdemand Monte Carlo checkpoint 1"
REMEDY = "Give another `checkpoint`, or delete this one to start again."
# Two releases agree if their numbers are within this relative difference, about the precision of an end of a set.
TOLERANCE = 1e-3


class Checkpoint:
    """Lines are only ever appended, so a kill can damage none but the one being written, which is then run again."""

    def __init__(self, path: str | os.PathLike[str], experiment: Experiment) -> None:
        self.path, self.experiment = Path(path), experiment
        self.settings = {field.name: getattr(experiment, field.name) for field in dataclasses.fields(experiment)}

    def resume(self) -> dict[int, Record]:
        """Return the saved records by replication, starting the file if there is none."""
        try:
            if not self.path.exists() or not self.path.stat().st_size:
                self._create()
            first, *lines = self.path.read_bytes().splitlines()
            # Find out now, and not after the first replication, that the file cannot be written.
            self.path.open("ab").close()
        except OSError as error:
            raise InputError(
                f"Cannot use {self.path} as a checkpoint: {error.strerror}. Name a writable file."
            ) from error
        header, entries = _parsed(first), [_parsed(line) for line in lines]
        if header.get("format") != FORMAT:
            raise InputError(f"{self.path} is not a checkpoint that this version can read. Name another file.")
        releases = {entry.get("release"): entry for entry in (header, *entries)}
        self._require_same_experiment(releases.get(release(), header))
        records = {entry["replication"]: entry for entry in entries if "replication" in entry}
        for record in records.values():
            # A default label lists the formulation's arguments, and a later release may have more of them.
            record["fits"] = dict(zip(self.experiment.estimators, record["fits"].values(), strict=True))
        if records:
            self._require_same_samples(records[min(records)])
        if release() not in releases:
            if records:
                self._require_same_results(records)
            self.add(self._header())
        return records

    def add(self, record: Record) -> None:
        """Put a record on disk before returning. Its leading newline closes any line that a kill left open."""
        _write(self.path, "ab", "\n" + json.dumps(record))

    def _header(self) -> Record:
        settings = {name: describe(value) for name, value in self.settings.items()}
        return {"format": FORMAT, "version": __version__, "release": release()} | settings

    def _create(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_name(f".{self.path.name}.{os.getpid()}")
        _write(draft, "wb", json.dumps(self._header()))
        draft.replace(self.path)

    def _require_same_experiment(self, saved: Record) -> None:
        for name, value in self.settings.items():
            before, now = str(saved.get(name)), describe(value)
            if saved.get("release") != release():
                before, now = without_code(before), without_code(describe(value, earlier=before))
            if before != now:
                raise InputError(
                    f"{self.path} belongs to another experiment: it has {name} = {before}, and this one has {now}. "
                    f"{REMEDY}"
                )

    def _require_same_samples(self, saved: Record) -> None:
        """Settings do not show an edit to a design's code, but its samples do."""
        now = signature(self.experiment.sample(saved["replication"]))
        if not np.allclose(now, saved["signature"], rtol=1e-7, atol=0):
            raise InputError(f"{self.path} belongs to another experiment: the design now draws other samples. {REMEDY}")

    def _require_same_results(self, records: dict[int, Record]) -> None:
        """Run one replication again: the first of those in which the most estimators gave an answer."""
        number = max(sorted(records), key=lambda number: len(_numbers(records[number])))
        before, now = _numbers(records[number]), _numbers(self.experiment.run(number))
        for name in before | now:
            old, new = before.get(name, np.nan), now.get(name, np.nan)
            if not np.isclose(new, old, rtol=TOLERANCE, atol=1e-3 * TOLERANCE, equal_nan=True):
                was, is_now = ("missing" if np.isnan(value) else f"{value:.6g}" for value in (old, new))
                raise InputError(
                    f"{self.path} was written by a release that gives other results: in replication {number}, {name} "
                    f"was {was}, and is now {is_now}. {REMEDY}"
                )


@cache
def release() -> str:
    """Return a digest of the package's source, since different releases can have the same version number.

    Python's version counts too: the description of a function depends on its bytecode.
    """
    return hashlib.sha256(_source(files("mpecdemand")) + sys.implementation.cache_tag.encode()).hexdigest()[:12]


def _source(entry: Traversable) -> bytes:
    if entry.is_dir():
        return b"".join(map(_source, sorted(entry.iterdir(), key=lambda inner: inner.name)))
    return entry.read_bytes() if entry.name.endswith(".py") and entry.is_file() else b""


def _numbers(record: Record) -> dict[str, float]:
    """Return every number that a replication recorded, under a name that a message can use."""
    numbers = {f"the measure '{name}'": value for name, value in record["measures"].items()}
    for label, fit in record["fits"].items():
        for quantity, columns in fit.get("quantities", {}).items():
            numbers |= {f"the {column} of {quantity} by '{label}'": value for column, value in columns.items()}
    return numbers


def _write(path: Path, mode: str, text: str) -> None:
    with path.open(mode) as file:
        file.write(text.encode())
        file.flush()
        os.fsync(file.fileno())


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        content = json.loads(line)
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}
