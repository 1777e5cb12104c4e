"""The package's objects as a class's name and its fields. No constructor runs on the way back."""

import importlib
import inspect
import pkgutil
import re
import sys
from collections.abc import Iterator
from dataclasses import MISSING, fields, is_dataclass
from functools import cache, cached_property
from types import ModuleType
from typing import Any

import mpecdemand
from mpecdemand.data import Data
from mpecdemand.model.model import Model
from mpecdemand.results.caveats import warn
from mpecdemand.results.outcome import Outcome
from mpecdemand.storage.changes import RENAMED, UPGRADES, NewerFileError

# What `Model._prepare` computes again.
DERIVED = ("clusters", "demand", "absorbed_linear", "_absorbed_instruments")
# These use results, and define no part of one, so the search for a class that has moved passes them by.
FRONT_ENDS = ("mpecdemand.cli", "mpecdemand.replications", "mpecdemand.report")


def can_save(kind: type) -> bool:
    """Say whether this is the model, the data, one of the package's dataclasses, or anyone's class of results."""
    return kind in (Model, Data) or (is_dataclass(kind) and (_is_ours(kind.__module__) or issubclass(kind, Outcome)))


def lineage(kind: type) -> list[list[str]]:
    """Return the module and name of a class and, if it is a user's, of its bases up to one of the package's."""
    bases = [[base.__module__, base.__name__] for base in kind.__mro__ if can_save(base)]
    return bases[: 1 + [_is_ours(module) for module, _ in bases].index(True)]


def state_of(value: Any) -> dict[str, Any]:
    """Return an object's fields, without what can be computed again."""
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return {
        name: part
        for name, part in vars(value).items()
        if name not in DERIVED and not isinstance(getattr(type(value), name, None), cached_property)
    }


def restore(names: list[list[str]], state: dict[str, Any]) -> Any:
    """Return the object that `lineage` and `state_of` described, in this release's terms."""
    kind, exact = _find(names)
    for base in reversed(kind.__mro__):
        if base.__name__ in UPGRADES and _is_ours(base.__module__):
            UPGRADES[base.__name__](state)
    value: Any = object.__new__(kind)
    for name, part in (_completed(kind, state, exact) if is_dataclass(kind) else state).items():
        object.__setattr__(value, name, part)
    if kind is Model:
        value.arguments = _all_arguments(value.arguments)
        value._prepare()
    return value


def _completed(kind: Any, state: dict[str, Any], exact: bool) -> dict[str, Any]:
    """Give new fields their defaults. An unknown field may change what the others mean, so it is never ignored."""
    declared = {field.name: field for field in fields(kind)}
    if exact and (unknown := sorted(state.keys() - declared.keys())):
        raise NewerFileError(f"the field '{unknown[0]}' of {kind.__name__}")
    for name, field in declared.items():
        if name not in state:
            if field.default is MISSING and field.default_factory is MISSING:
                raise ValueError(f"{kind.__name__} lacks its field '{name}'")
            state[name] = field.default if field.default_factory is MISSING else field.default_factory()
    return {name: state[name] for name in declared}


def _all_arguments(saved: dict[str, Any]) -> dict[str, Any]:
    """Treat a model's arguments as `_completed` treats fields."""
    declared = {name: entry.default for name, entry in inspect.signature(Model).parameters.items() if name != "data"}
    if unknown := sorted(saved.keys() - declared.keys()):
        raise NewerFileError(f"the argument '{unknown[0]}' of Model")
    return declared | saved


def _find(names: list[list[str]]) -> tuple[type, bool]:
    """Return the first class of a lineage that is at hand, and whether it is the object's own."""
    for place, (module, name) in enumerate(names):
        if (kind := _our_class(module, RENAMED.get(name, name)) if _is_ours(module) else _users(module, name)) is None:
            continue
        if place:
            warn(
                f"The file holds a {'.'.join(names[0])}, which is not defined here, so it opens as a {name}, without "
                "that class's own fields and methods. To keep them, import the class before loading."
            )
        return kind, not place
    raise NewerFileError(f"the class {names[-1][1]}")


def _users(module: str, name: str) -> type | None:
    """A user's module is never imported on a file's word."""
    kind = _defined_in(sys.modules.get(module), name)
    return kind if kind is not None and issubclass(kind, Outcome) else None


def _our_class(module: str, name: str) -> type | None:
    """The saved module is only a hint: a class that has moved is found by its name."""
    if (kind := _defined_in(_imported(module), name)) is not None:
        return kind
    found = {_defined_in(candidate, name) for candidate in _all_modules()} - {None}
    return found.pop() if len(found) == 1 else None


def _defined_in(module: ModuleType | None, name: str) -> type | None:
    kind = None if module is None else vars(module).get(name)
    return kind if isinstance(kind, type) and can_save(kind) else None


def _is_ours(module: str) -> bool:
    return re.fullmatch(r"mpecdemand(\.[a-z]\w*)+", module) is not None


def _imported(module: str) -> ModuleType | None:
    try:
        return importlib.import_module(module)
    except ImportError:  # It has gone, or needs an extra.
        return None


@cache
def _all_modules() -> list[ModuleType]:
    return list(_modules_under(mpecdemand))


def _modules_under(package: ModuleType) -> Iterator[ModuleType]:
    for entry in pkgutil.iter_modules(getattr(package, "__path__", []), f"{package.__name__}."):
        if _is_ours(entry.name) and entry.name not in FRONT_ENDS and (module := _imported(entry.name)) is not None:
            yield module
            yield from _modules_under(module)
