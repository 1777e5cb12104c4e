"""Save an object as its class's name and its fields. Loading runs no constructor."""

import importlib
import inspect
import sys
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

from mpecdemand.errors import warn
from mpecdemand.model.model import Model
from mpecdemand.results.outcome import Outcome
from mpecdemand.results.storage.changes import RENAMED, UPGRADES, NewerFileError
from mpecdemand.results.storage.table import SAVED

MODULE_OF = {name: module for module, _, name in (path.rpartition(".") for path in SAVED)}


def can_save(kind: type) -> bool:
    """Say whether this class is in the table, or is a class of results, such as a user's."""
    return _path(kind) in SAVED or (is_dataclass(kind) and issubclass(kind, Outcome))


def saved_fields(kind: type) -> list[str]:
    """Return the fields that the table gives a class and its bases. A user's class of results adds its own."""
    if _path(kind) not in SAVED:
        return [field.name for field in fields(kind) if field.metadata.get("saved", True)]
    return [name for base in reversed(kind.__mro__) for name in SAVED.get(_path(base), "").split()]


def lineage(kind: type) -> list[list[str]]:
    """Return the module and name of a class and, if it is a user's, of its bases up to one of the package's."""
    bases = [[base.__module__, base.__name__] for base in kind.__mro__ if can_save(base)]
    first_of_ours = [_is_ours(module) for module, _ in bases].index(True)
    return bases[: first_of_ours + 1]


def state_of(value: Any) -> dict[str, Any]:
    """Return an object's fields, without what can be computed again."""
    return {name: getattr(value, name) for name in saved_fields(type(value))}


def restore(names: list[list[str]], state: dict[str, Any]) -> Any:
    """Return the object that `lineage` and `state_of` described, in this release's terms."""
    kind, exact = _find(names)
    for base in reversed(kind.__mro__):
        if base.__name__ in UPGRADES and _is_ours(base.__module__):
            UPGRADES[base.__name__](state)
    value: Any = object.__new__(kind)
    for name, part in _completed(kind, state, exact).items():
        object.__setattr__(value, name, part)
    if kind is Model:
        value.arguments = _all_arguments(value.arguments)
        value._prepare()
    return value


def _completed(kind: Any, state: dict[str, Any], exact: bool) -> dict[str, Any]:
    """Give new fields their defaults. An unknown field may change what the others mean, so it is never ignored."""
    names, completed = saved_fields(kind), {}
    if exact and (unknown := sorted(state.keys() - set(names))):
        raise NewerFileError(f"the field '{unknown[0]}' of {kind.__name__}")
    declared = {field.name: field for field in fields(kind)} if is_dataclass(kind) else {}
    for name in names:
        field = declared.get(name)
        if name in state:
            completed[name] = state[name]
        elif field is not None and field.default_factory is not MISSING:
            completed[name] = field.default_factory()
        elif field is not None and field.default is not MISSING:
            completed[name] = field.default
        else:
            raise ValueError(f"{kind.__name__} lacks its field '{name}'")
    return completed


def _all_arguments(saved: dict[str, Any]) -> dict[str, Any]:
    """Give a model's new arguments their defaults, and refuse any that this release does not know."""
    declared = {name: entry.default for name, entry in inspect.signature(Model).parameters.items() if name != "data"}
    if unknown := sorted(saved.keys() - declared.keys()):
        raise NewerFileError(f"the argument '{unknown[0]}' of Model")
    return declared | saved


def _find(names: list[list[str]]) -> tuple[type, bool]:
    """Return the first class of a lineage that is defined here, and whether it is the object's own."""
    for place, (module, name) in enumerate(names):
        kind = _our_class(RENAMED.get(name, name)) if _is_ours(module) else _users_class(module, name)
        if kind is None:
            continue
        if place:
            warn(
                f"The file holds a {'.'.join(names[0])}, which is not defined here, so it opens as a {name}, without "
                "that class's own fields and methods. To keep them, import the class before loading."
            )
        return kind, not place
    raise NewerFileError(f"the class {names[-1][1]}")


def _users_class(module: str, name: str) -> type | None:
    """Find a user's class among the modules that are already imported. A file must never cause an import."""
    kind = vars(sys.modules[module]).get(name) if sys.modules.get(module) else None
    return kind if isinstance(kind, type) and is_dataclass(kind) and issubclass(kind, Outcome) else None


def _our_class(name: str) -> type | None:
    return getattr(importlib.import_module(MODULE_OF[name]), name) if name in MODULE_OF else None


def _is_ours(module: str) -> bool:
    return module.startswith("mpecdemand.")


def _path(kind: type) -> str:
    return f"{kind.__module__}.{kind.__name__}"
