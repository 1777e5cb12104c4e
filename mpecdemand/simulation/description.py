"""Describe an experiment in text that is the same in every process, so that a checkpoint can recognise it."""

import dataclasses
import dis
import hashlib
import re
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

QUOTED = re.compile(r"""(['"])(?:\\.|[^\\])*?\1""")


def describe(value: Any, within: tuple[int, ...] = (), earlier: str | None = None) -> str:
    """Return a value's settings in full. Unlike `repr`, this shows no address and abbreviates no array.

    Given an `earlier` release's description, arguments that it did not have are left out if they are at their defaults.
    `within` holds the ids of the enclosing objects, so that one that contains itself ends the recursion.
    """
    if id(value) in within:
        return "..."
    part = partial(describe, within=(*within, id(value)), earlier=earlier)
    match value:
        case np.generic():
            return repr(value.item())
        case type() | ModuleType():
            return value.__name__
        case np.ndarray() | pd.Index():
            return f"array({_digest(part(value.tolist()) if value.dtype == object else np.asarray(value).tobytes())})"
        case pd.Series() | pd.DataFrame():
            return f"table({_digest(value.to_csv())})"
        case Mapping():
            pairs = []
            for key, item in value.items():
                # An estimator's default label is its description, so it must leave out the same arguments.
                is_default_label = earlier and isinstance(key, str) and key == describe(item, (*within, id(value)))
                pairs.append(f"{part(part(item) if is_default_label else key)}: {part(item)}")
            return "{" + ", ".join(pairs) + "}"
        case list() | tuple():
            return f"[{', '.join(map(part, value))}]"
        case set() | frozenset():
            return part(sorted(map(part, value)))
        case partial():
            return f"partial{part([value.func, value.args, value.keywords])}"
        case MethodType():
            return f"{part(value.__self__)}.{part(value.__func__)}"
        case FunctionType():
            return f"{value.__name__}({_digest(part(_behaviour(value)))})"
        case CodeType():
            return part([value.co_code, value.co_consts, value.co_names])
    if dataclasses.is_dataclass(value):
        settings = {}
        for field in dataclasses.fields(value):
            given = getattr(value, field.name)
            if not (earlier and _is_new(type(value), field.name, earlier) and part(given) == part(_default(field))):
                settings[field.name] = given
    elif type(value).__repr__ is object.__repr__:
        settings = getattr(value, "__dict__", {})
    else:
        return repr(value).split(" at 0x")[0]
    return f"{type(value).__name__}({', '.join(f'{name}={part(item)}' for name, item in settings.items())})"


def without_code(description: str) -> str:
    """Remove the digests of functions, since those of the package's own change from one release to the next."""
    return re.sub(r"(?<!\barray)(?<!\btable)\([0-9a-f]{12}\)", "(...)", description)


def _default(field: dataclasses.Field[Any]) -> Any:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def _is_new(kind: type, argument: str, earlier: str) -> bool:
    """Say whether an earlier description of this class lacks the argument. Other objects may be nested in it."""
    earlier = QUOTED.sub("", earlier)
    if (found := re.search(rf"\b{kind.__name__}\(", earlier)) is None:
        return False
    depth, own = 1, ""
    for character in earlier[found.end() :]:
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        if depth == 0:
            break
        if depth == 1:
            own += character
    return re.search(rf"\b{argument}=", own) is None


def _behaviour(function: FunctionType) -> list[Any]:
    """A function's code, and the values that it captures. The functions that it calls are not followed."""
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    used = {name: function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__}
    constants = {name: value for name, value in used.items() if not (callable(value) or isinstance(value, ModuleType))}
    return [function.__code__, function.__defaults__, function.__kwdefaults__, captured, constants]


def _names(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()[:12]
