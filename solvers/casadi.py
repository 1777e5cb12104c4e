"""CasADi's other NLP plugins, by name."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import casadi as ca

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.expansion import require_expandable
from mpecdemand.algebra.program import Program
from mpecdemand.algebra.solution import Iterate
from mpecdemand.errors import InputError, require_type, suggestion
from mpecdemand.solvers.base import Solver
from mpecdemand.solvers.nlpsol import Problem, run
from mpecdemand.solvers.options import DEFAULTS, checked

# No printing, and tolerances tighter than those of the check that follows every solve.
PRESETS: dict[str, dict[str, Any]] = {
    "ipopt": {"ipopt": DEFAULTS},
    "sqpmethod": {
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
        "max_iter": 200,
        "tol_pr": 1e-8,
        "tol_du": 1e-8,
        "qpsol": "qrqp",
        "qpsol_options": {"print_header": False, "print_iter": False, "print_info": False, "error_on_fail": False},
    },
}


@dataclass(frozen=True)
class Casadi(Solver):
    """Any plugin of `casadi.nlpsol`. The atoms are expanded into plain symbols, which suits small problems only.

    Args:
        plugin: Its name, such as "sqpmethod", or "knitro" where that is installed.
        options: The options of `casadi.nlpsol`.
    """

    plugin: str
    _: KW_ONLY
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_type("plugin", self.plugin, str, "a name, such as 'sqpmethod'")
        listed = [name.partition("::") for name in ca.CasadiMeta.plugins().split(";")]
        if self.plugin not in (known := [name for kind, _, name in listed if kind == "Nlpsol"]):
            raise InputError(f"CasADi has no NLP plugin {self.plugin!r}. {suggestion(self.plugin, known)}")
        if not ca.has_nlpsol(self.plugin):
            raise InputError(
                f"CasADi cannot load '{self.plugin}'. Install that solver's own library where the system's loader "
                "finds it, or use Ipopt()."
            )
        object.__setattr__(self, "options", checked(self.options))

    def admit(self, program: Program) -> None:
        """Refuse a program that is too large to expand."""
        require_expandable(program)

    def iterate(self, nlp: NLP) -> Iterate:
        """Run the plugin from `nlp.start`, and return where it stopped."""
        settings = dict(PRESETS.get(self.plugin, {}))
        if "qpsol" in self.options:
            settings.pop("qpsol_options", None)
        for name, value in self.options.items():
            settings[name] = {**settings.get(name, {}), **value} if isinstance(value, Mapping) else value
        return run(self.plugin, Problem.expanded(nlp.program), settings, self.options).first(nlp.n, nlp.m)
