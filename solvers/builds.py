"""Which build of IPOPT runs.

CasADi's and cyipopt's libraries have the same name, so in each process the first that is loaded serves both.
"""

import ctypes
import os
from functools import cache
from pathlib import Path

import casadi as ca

from mpecdemand.errors import warn

CASADI = Path(ca.__file__).resolve().parent


@cache
def casadi_library() -> str:
    """Return the file of the IPOPT that CasADi runs. Warn, once, if it is not the one that CasADi ships."""
    ca.has_nlpsol("ipopt")
    # A wheel holds several copies of the plugin, of which one is loaded.
    library = max(map(_linked_ipopt, CASADI.glob("libcasadi_nlpsol_ipopt.*")), default="")
    if library and Path(library).parent != CASADI and any(CASADI.glob("libipopt*")):
        warn(
            f"CasADi is running the IPOPT in {library}, not its own, because that one was loaded first, as CyIpopt() "
            "does. To use CasADi's, start a new Python session that does not use cyipopt."
        )
    return library


@cache
def cyipopt_library(extension: str) -> str:
    """Return the file of the IPOPT that cyipopt's compiled module has loaded. Warn, once, if it is CasADi's."""
    library = _linked_ipopt(Path(extension))
    if library and Path(library).parent == CASADI:
        warn(
            f"CyIpopt() is running CasADi's IPOPT ({library}), not cyipopt's own build, because an earlier fit loaded "
            "CasADi's first. To use that build and its linear solvers, start a new Python session and pass "
            "solver=CyIpopt() to every fit."
        )
    return library


class _Symbol(ctypes.Structure):
    """The `Dl_info` that `dladdr` fills."""

    _fields_ = (
        ("file", ctypes.c_char_p),
        ("base", ctypes.c_void_p),
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
    )


def _linked_ipopt(caller: Path) -> str:
    """Ask the system where a loaded library's IPOPT lies. The answer is empty where it cannot say, as on Windows."""
    symbol = _Symbol()
    try:
        function = ctypes.CDLL(str(caller), os.RTLD_NOLOAD | os.RTLD_LAZY).IpoptSolve
        found = ctypes.CDLL(None).dladdr(ctypes.cast(function, ctypes.c_void_p), ctypes.byref(symbol))
    except (AttributeError, OSError):
        return ""
    return os.path.realpath(os.fsdecode(symbol.file)) if found else ""
