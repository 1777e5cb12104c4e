"""Optional dependencies, imported when they are first needed."""

from importlib import import_module
from typing import Any

from mpecdemand.errors import InputError


def require_extra(module: str, purpose: str, command: str) -> Any:
    """Return a module, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(f"{purpose} needs {package}, which cannot be imported ({error}). Run: {command}") from error
