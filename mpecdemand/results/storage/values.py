"""Any value of a result as JSON and arrays, and back.

Values of JSON's own types are unchanged. Anything else is an object whose `kind` says how to read it. The package's
objects, and pandas' tables, are listed once each, after their parts, and referred to by their place in that list.
"""

import hashlib
import io
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from scipy import sparse

from mpecdemand.errors import InputError, warn
from mpecdemand.model.model import Model
from mpecdemand.results.storage import classes, formulas, tables
from mpecdemand.results.storage.changes import NewerFileError
from mpecdemand.results.storage.scalars import SCALARS
from mpecdemand.runtime.arrays import Array

COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}


class UnsavableError(InputError):
    """A value has no form in the file."""


class Writer:
    """Turns values into JSON, and collects the `objects` and `arrays` that it refers to."""

    def __init__(self) -> None:
        self.objects: list[Any] = []
        self.arrays: dict[str, bytes] = {}
        # Holding each value keeps its id from being reused.
        self._listed: dict[int, tuple[int, Any]] = {}
        self._as_text: set[type] = set()

    def write(self, value: Any) -> Any:
        """Return the JSON that stands for a value."""
        if isinstance(value, np.datetime64 | np.timedelta64):
            return {"kind": "cell", "array": self.write(np.array(value))}
        if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
            value = float(value) if isinstance(value, np.floating) else value.item()
        if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
            return value
        if isinstance(value, list):
            return [self.write(item) for item in value]
        for kind, (source, to_json, _) in SCALARS.items():
            if isinstance(value, source):
                return {"kind": kind, "value": to_json(value)}
        if isinstance(value, pd.DataFrame | pd.Index | ModelSpec | formulas.SavedSpec) or classes.can_save(type(value)):
            if id(value) not in self._listed:
                self.objects.append(self._composite(value))
                self._listed[id(value)] = len(self.objects) - 1, value
            return {"kind": "reference", "place": self._listed[id(value)][0]}
        return self._composite(value)

    def _composite(self, value: Any) -> dict[str, Any]:
        if classes.can_save(type(value)):
            fields = {name: self._field(value, name, part) for name, part in classes.state_of(value).items()}
            return {"kind": "object", "class": classes.lineage(type(value)), "fields": fields}
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return {"kind": "array", "member": self._member(value), "writeable": value.flags.writeable}
        kind, parts = tables.parts_of(value) or _parts_of(value)
        write = self._cells if kind == "objects" else self.write
        return {"kind": kind} | {name: write(part) for name, part in parts.items()}

    def _field(self, owner: Any, name: str, value: Any) -> Any:
        try:
            return self.write(value)
        except UnsavableError as error:
            raise InputError(
                f"Cannot save {type(owner).__name__}.{name}, which holds {error}. A result's fields can hold numbers, "
                "text, arrays, tables, and collections of these."
            ) from None

    def _cells(self, cells: list[Any]) -> list[Any]:
        """Write a cell of an unknown type as text, so that a column which may not even be used cannot stop the save."""
        written = []
        for cell in cells:
            try:
                written.append(self.write(cell))
            except UnsavableError:
                if type(cell) not in self._as_text:
                    warn(f"Cells of the type {type(cell).__name__} have no form in the file, and are saved as text.")
                self._as_text.add(type(cell))
                written.append(str(cell))
        return written

    def _member(self, array: Array) -> str:
        """Store an array under a digest of its bytes, so that equal arrays are stored once, and return that name."""
        buffer = io.BytesIO()
        np.lib.format.write_array(buffer, array, allow_pickle=False)
        name = f"arrays/{hashlib.sha256(buffer.getbuffer()).hexdigest()[:24]}.npy"
        self.arrays[name] = buffer.getvalue()
        return name


def _parts_of(value: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(value, np.ndarray):
        return "objects", {"shape": list(value.shape), "cells": list(value.ravel())}
    if isinstance(value, ModelSpec | formulas.SavedSpec):
        return "formula", formulas.spec_parts(value)
    if isinstance(value, Mapping):
        return "mapping", {"keys": list(value), "values": list(value.values())}
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return "sparse", {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
    for kind, collection in COLLECTIONS.items():
        if type(value) is collection:  # A named tuple would come back without its names.
            items: Any = value
            return kind, {"items": list(items) if kind == "tuple" else sorted(items, key=repr)}
    raise UnsavableError(f"a {type(value).__name__}")


class Reader:
    """Turns a `Writer`'s JSON back into values. `member` returns the bytes of an array by its name."""

    def __init__(self, member: Callable[[str], bytes], objects: list[Any], trusted: bool) -> None:
        self._member, self._trusted = member, trusted
        self._objects: list[Any] = []
        for node in objects:
            self._objects.append(self.read(node))

    def read(self, node: Any) -> Any:
        """Return the value that some JSON stands for."""
        if not isinstance(node, dict):
            return [self.read(item) for item in node] if isinstance(node, list) else node
        if (kind := node["kind"]) == "reference":
            return self._objects[node["place"]]
        if kind in SCALARS:
            return SCALARS[kind][2](node["value"])
        if kind == "array":
            array = np.lib.format.read_array(io.BytesIO(self._member(node["member"])), allow_pickle=False)
            array.flags.writeable = node["writeable"]
            return array
        if kind == "object":
            return self._object(node)
        if kind not in BUILDERS:
            raise NewerFileError(f"values of the kind '{kind}'")
        return BUILDERS[kind](**{name: self.read(part) for name, part in node.items() if name != "kind"})

    def _object(self, node: dict[str, Any]) -> Any:
        value = classes.restore(node["class"], {name: self.read(part) for name, part in node["fields"].items()})
        if isinstance(value, Model):
            specs = [spec for spec in self._objects if isinstance(spec, formulas.SavedSpec) and spec.table is None]
            formulas.attach(value, specs, self._trusted)
        return value


def _sparse(data: Array, indices: Array, indptr: Array, shape: tuple[int, ...]) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, indptr), shape)
    matrix.check_format()
    return matrix


BUILDERS: dict[str, Callable[..., Any]] = tables.BUILDERS | {
    "cell": lambda array: array[()],
    "objects": lambda shape, cells: np.fromiter(cells, object, len(cells)).reshape(shape),
    "formula": formulas.SavedSpec,
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "sparse": _sparse,
    "tuple": lambda items: tuple(items),
    "set": lambda items: set(items),
    "frozenset": lambda items: frozenset(items),
}
