"""A file of finished replications: one line of JSON for the experiment, then one for each replication."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from mpecdemand import __version__
from mpecdemand.errors import InputError
from mpecdemand.simulation.description import describe
from mpecdemand.simulation.experiment import Experiment, Record, signature

FORMAT = "mpecdemand Monte Carlo checkpoint 1"
REMEDY = "Give another `checkpoint`, or delete this one to start again."


class Checkpoint:
    """Lines are only ever appended, so a kill can damage none but the one being written, which is then run again."""

    def __init__(self, path: str | os.PathLike[str], experiment: Experiment) -> None:
        self.path, self.experiment = Path(path), experiment
        settings = {field.name: describe(getattr(experiment, field.name)) for field in dataclasses.fields(experiment)}
        self.header = {"format": FORMAT, "version": __version__} | settings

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
        self._require_same_experiment(_parsed(first))
        records = {record["replication"]: record for record in map(_parsed, lines) if "replication" in record}
        if records:
            self._require_same_samples(records[min(records)])
        return records

    def add(self, record: Record) -> None:
        """Put a record on disk before returning. Its leading newline closes any line that a kill left open."""
        _write(self.path, "ab", "\n" + json.dumps(record))

    def _create(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_name(f".{self.path.name}.{os.getpid()}")
        _write(draft, "wb", json.dumps(self.header))
        draft.replace(self.path)

    def _require_same_experiment(self, saved: Record) -> None:
        if saved.get("format") != FORMAT:
            raise InputError(f"{self.path} is not a checkpoint that this version can read. Name another file.")
        for name, value in self.header.items():
            if saved.get(name) != value:
                raise InputError(
                    f"{self.path} belongs to another experiment: it has {name} = {saved.get(name)}, and this one has "
                    f"{value}. {REMEDY}"
                )

    def _require_same_samples(self, saved: Record) -> None:
        """Settings do not show an edit to a design's code, but its samples do."""
        if not np.allclose(signature(self.experiment.sample(saved["replication"])), saved["signature"], 1e-7, 0):
            raise InputError(f"{self.path} belongs to another experiment: the design now draws other samples. {REMEDY}")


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
