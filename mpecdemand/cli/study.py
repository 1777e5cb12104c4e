"""A study: the arguments of `Data`, `Model`, `fit` and `compare`, from a TOML file and from flags."""

import inspect
import re
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mpecdemand.cli import objects
from mpecdemand.cli.flags import DATA, FILE, MODEL, SEARCH, option
from mpecdemand.data import Data, File
from mpecdemand.data.files.decoding import to_utf8
from mpecdemand.data.files.unpacking import contents
from mpecdemand.demand.integration import Integration
from mpecdemand.errors import InputError, suggestion
from mpecdemand.estimation import fit
from mpecdemand.formulations.common.base import Formulation
from mpecdemand.formulations.mpec import fastest_form
from mpecdemand.model.model import Model
from mpecdemand.reporting.comparison import compare
from mpecdemand.solvers.base import Solver

SECTIONS: dict[str, Any] = {"data": Data, "model": Model, "fit": fit, "compare": compare}
KEYS = {
    section: [name for name in inspect.signature(function).parameters if name not in SECTIONS]
    for section, function in SECTIONS.items()
}
TABLES = "products", "agents", "consumers"
NUMBER = re.compile(r"[-+]?(\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Study:
    """Each section's arguments. Nothing is read until it is needed, so that a misspelling is found at once."""

    source: Path
    sections: dict[str, dict[str, Any]]

    @property
    def inputs(self) -> list[Path]:
        """Every file that the study reads."""
        tables = self.sections["data"]
        return [self.source, *(Path(tables[role].path).expanduser() for role in TABLES if role in tables)]

    @cached_property
    def data(self) -> Data:
        """The tables, read and checked."""
        return objects.call(Data, **self.sections["data"])

    @cached_property
    def model(self) -> Model:
        """The model."""
        arguments = dict(self.sections["model"])
        if "linear" not in arguments:
            raise InputError('Give the terms of mean utility, as in --linear "1 + prices", or as `linear` in [model].')
        if "integration" in arguments:
            arguments["integration"] = objects.build(arguments["integration"], Integration, "integration rule")
        return objects.call(Model, self.data, **arguments)

    def formulation(self, written: str | None) -> Formulation:
        """Return the formulation of a flag, or else the file's, or else the default."""
        chosen = self.sections["fit"].get("formulation") if written is None else written
        return fastest_form(self.model) if chosen is None else objects.build(chosen, Formulation, "formulation")

    def solver(self, written: str | None) -> Solver | None:
        """Return the solver of a flag, or else the file's."""
        chosen = self.sections["fit"].get("solver") if written is None else written
        return None if chosen is None else objects.build(chosen, Solver, "solver")

    def several(self, key: str, written: list[str] | None, kind: type) -> list[Any] | dict[str, Any]:
        """Return the formulations or the solvers to compare: a list, or a mapping from their labels."""
        chosen, noun = written or self.sections["compare"].get(key, []), key.removesuffix("s")
        if isinstance(chosen, Mapping):
            return {label: objects.build(one, kind, noun) for label, one in chosen.items()}
        return [objects.build(one, kind, noun) for one in (chosen if isinstance(chosen, list) else [chosen])]

    def search(self, *sections: str) -> dict[str, Any]:
        """Return the arguments that `fit` and `compare` share. A later section overrides an earlier one."""
        return {key: value for section in sections for key, value in self.sections[section].items() if key in SEARCH}


def read_study(source: Path, flags: Mapping[str, Any]) -> Study:
    """Read a TOML file, or take `source` as the products. Flags override the file."""
    sections: dict[str, dict[str, Any]] = {section: {} for section in SECTIONS}
    if source.suffix.lower() == ".toml":
        sections |= _read_toml(source)
    else:
        sections["data"]["products"] = File(source)
    for name, written in flags.items():
        for section, known in ("data", DATA), ("model", MODEL), ("fit", SEARCH), ("compare", SEARCH):
            if name not in known:
                continue
            value, before = _flag_value(name, written), sections[section].get(name)
            both_tables = isinstance(value, dict) and isinstance(before, dict)
            sections[section][name] = before | value if both_tables else value
    reading = {name: _flag_value(name, written) for name, written in flags.items() if name in FILE}
    sections["data"]["products"] = replace(sections["data"]["products"], **reading)
    for section, function in SECTIONS.items():
        objects.check(function, sections[section])
    return Study(source, sections)


def _read_toml(path: Path) -> dict[str, dict[str, Any]]:
    try:
        sections = tomllib.loads(to_utf8(contents(path), None, lambda text: warnings.warn(text, stacklevel=1)).decode())
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Text goes in quotes, as do keys such as "sigma[prices]", and a path '
            "with backslashes in single quotes."
        ) from error
    for section, keys in sections.items():
        if section not in SECTIONS or not isinstance(keys, dict):
            raise InputError(f"{path} has '{section}' in place of a section. {_advice(section, SECTIONS)}")
        for key in keys:
            if key not in KEYS[section]:
                raise InputError(f"[{section}] in {path} has no key '{key}'. {_advice(key, KEYS[section])}")
    tables = sections.get("data", {})
    if "products" not in tables:
        raise InputError(f'{path} names no table. Add products = "sales.csv" under [data].')
    for role in tables.keys() & TABLES:
        file = _file(role, tables[role])
        tables[role] = replace(file, path=path.parent / Path(file.path).expanduser())
    return sections


def _advice(key: str, known: Any) -> str:
    home = next((section for section, keys in KEYS.items() if key in keys), None)
    if key in FILE:
        return f'Give it with its table, as in products = {{path = "...", {key} = ...}}.'
    return f"It belongs under [{home}]." if home else suggestion(key, known)


def _file(role: str, written: Any) -> File:
    if isinstance(written, Mapping):
        return objects.call(File, **written)
    if not isinstance(written, str):
        raise InputError(f"`{role}` must be a path, not {written!r}.")
    return objects.build(written, File, "file") if re.match(r"File\(.*\)$", written) else File(written)


def _flag_value(name: str, written: Any) -> Any:
    """Return the Python argument that a flag's text stands for."""
    match name:
        case "market":
            return _columns(written)
        case "names":
            return _columns([written])
        case "clusters":
            return columns if len(columns := _columns(written)) > 1 else columns[0]
        case "lags":
            return int(written) if written.isdecimal() else written
        case "nodes":
            return _pairs(name, written)
        case "size":
            return _number(name, written) if NUMBER.fullmatch(written) else written
        case "agents" | "consumers":
            return _file(name, written)
        case "correlated":
            return {"true": True, "false": False}.get(written.lower(), written)
        case "start" | "fixed":
            return {key: _number(name, value) for key, value in _pairs(name, written).items()}
        case "bounds":
            return {key: _ends(value) for key, value in _pairs(name, written).items()}
    return written


def _columns(written: list[str]) -> list[str]:
    return [column.strip() for columns in written for column in columns.split(",")]


def _pairs(name: str, written: list[str]) -> dict[str, str]:
    pairs = {}
    for text in written:
        key, _, value = (part.strip() for part in text.rpartition("="))
        if not key or key in pairs:
            raise InputError(f"{option(name)} takes NAME=VALUE, once for each name, not {text!r}.")
        pairs[key] = value
    return pairs


def _ends(text: str) -> tuple[float | None, ...]:
    if text.count(":") != 1:
        raise InputError(f"--bounds takes NAME=LOW:HIGH, such as prices=-5:0 or prices=:0, not {text!r}.")
    return tuple(_number("bounds", end) if end.strip() else None for end in text.split(":"))


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError as error:
        raise InputError(f"{option(name)} needs a number, with a decimal point, not {text!r}.") from error
