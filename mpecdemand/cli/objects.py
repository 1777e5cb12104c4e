"""Formulations, solvers and rules from their spelling in Python, such as "EZMPEC(alpha=0.05)". Nothing is evaluated."""

import ast
import dataclasses
import inspect
import math
import re
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import mpecdemand
from mpecdemand.errors import InputError, suggestion
from mpecdemand.formulations.common.base import Formulation

WORDS = {"true": True, "false": False, "none": None, "inf": math.inf}
PLAIN: dict[Any, tuple[str, Any]] = {
    str: ("text", str),
    bool: ("true or false", bool),
    int: ("a whole number", int),
    float: ("a number", int | float),
    type(None): ("", type(None)),
    Mapping: ("a table of names and values", Mapping),
    Sequence: ("a list", list | tuple),
    tuple: ("a list", list | tuple),
}


def members(kind: type) -> dict[str, type]:
    """Return the package's public classes of a kind, by name."""
    found = ((name, getattr(mpecdemand, name)) for name in mpecdemand.__all__ if name[0].isupper())
    return {name: one for name, one in found if _is_member(one, kind)}


def build(written: Any, kind: type, noun: str) -> Any:
    """Return an object from text as in Python, or from a table with its `name` and its arguments."""
    if isinstance(written, Mapping):
        arguments = dict(written)
        if not isinstance(name := arguments.pop("name", None), str):
            raise InputError(f'A {noun} written as a table needs its name, as in {{name = "{min(members(kind))}"}}.')
        return call(_find(name, kind, noun), **arguments)
    if not isinstance(written, str):
        raise InputError(f"A {noun} is a name, with any arguments in brackets, not {written!r}.")
    name, bracket, rest = written.strip().partition("(")
    found = _find(name.strip(), kind, noun)
    try:
        tree = ast.parse(f"_{bracket}{rest}" if bracket else "_()", mode="eval").body
        if not isinstance(tree, ast.Call) or not isinstance(tree.func, ast.Name):
            raise SyntaxError("one name at a time")
    except (SyntaxError, ValueError) as error:
        raise InputError(f"Cannot read the {noun} {written!r}. Write it as {found.__name__}(name=value).") from error
    return _called(found, tree)


def call(function: Callable[..., Any], /, *values: Any, **arguments: Any) -> Any:
    """Call a function, having checked the names and the plain types of its arguments."""
    check(function, arguments)
    known = inspect.signature(function).parameters
    arguments = {name: _nested(known[name].annotation, value) for name, value in arguments.items()}
    try:
        inspect.signature(function).bind(*values, **arguments)
    except TypeError as error:
        names = ", ".join(f"{name}=..." for name in inspect.signature(function).parameters)
        raise InputError(f"{function.__name__}: {error}. It takes {names}.") from error
    return function(*values, **arguments)


def check(function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    """Refuse a name that a function does not take, or a value of the wrong plain type."""
    known = inspect.signature(function).parameters
    for name, value in arguments.items():
        if name not in known:
            raise InputError(f"{function.__name__} has no argument '{name}'. {suggestion(name, known)}")
        hint = known[name].annotation
        options = typing.get_args(hint) if typing.get_origin(hint) in (types.UnionType, typing.Union) else [hint]
        kinds = [typing.get_origin(option) or option for option in options]
        if not all(kind in PLAIN for kind in kinds):
            continue
        if not (bool in kinds if isinstance(value, bool) else any(isinstance(value, PLAIN[k][1]) for k in kinds)):
            wanted = " or ".join(filter(None, dict.fromkeys(PLAIN[kind][0] for kind in kinds)))
            raise InputError(f"`{name}` of {function.__name__} must be {wanted}, not {value!r}.")


def _nested(hint: Any, value: Any) -> Any:
    """An argument that takes a formulation can have it as text, or as a table with its `name`."""
    is_written = isinstance(value, str) or (isinstance(value, Mapping) and isinstance(value.get("name"), str))
    return build(value, Formulation, "formulation") if is_written and Formulation in typing.get_args(hint) else value


def _is_member(candidate: Any, kind: type) -> bool:
    return isinstance(candidate, type) and dataclasses.is_dataclass(candidate) and issubclass(candidate, kind)


def _find(name: str, kind: type, noun: str) -> type:
    """Letter case and hyphens do not matter. Only the class that is asked for is imported."""
    for public in mpecdemand.__all__:
        if public.lower() == re.sub(r"[-_]", "", name).lower() and _is_member(getattr(mpecdemand, public), kind):
            return getattr(mpecdemand, public)
    if "," in name:
        raise InputError(f"'{name}' is more than one {noun}. `compare` takes several, each after a flag of its own.")
    raise InputError(f"There is no {noun} '{name}'. {suggestion(name, members(kind))}")


def _called(found: type, tree: ast.Call) -> Any:
    arguments = {keyword.arg or "**": _value(keyword.value) for keyword in tree.keywords}
    if len(arguments) < len(tree.keywords):
        raise InputError(f"{found.__name__} is given the same argument twice. Keep one.")
    return call(found, *map(_value, tree.args), **arguments)


def _value(node: ast.expr | None) -> Any:
    """Return the value of an argument. A bare word is read as text, so it needs no quotes in a shell."""
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(word):
            return WORDS.get(word.lower(), word)
        case ast.UnaryOp(ast.USub(), operand) if isinstance(number := _value(operand), int | float):
            return -number
        case ast.Tuple(items):
            return tuple(map(_value, items))
        case ast.List(items):
            return list(map(_value, items))
        case ast.Dict(keys, values) if all(isinstance(key, ast.Constant | ast.Name) for key in keys):
            return dict(zip(map(_value, keys), map(_value, values), strict=True))
        # These start a formula, as in variance=C(brand), which is text.
        case ast.Call(ast.Name(name)) if name not in ("C", "I", "log", "exp", "center", "scale"):
            return _called(_find(name, object, "class"), node)
    raise InputError(f"Cannot read {ast.unparse(node) if node else '**'} as a value. If it is text, put it in quotes.")
