"""Demand estimation for differentiated products, declared as algebraic programs and solved by IPOPT."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name is imported on first use, so that importing the package and asking for help take no time.
_HOMES = {
    "Data": "data",
    "Formulation": "formulations.base",
    "Halton": "model.integration",
    "InputError": "errors",
    "Ipopt": "solvers.ipopt",
    "MPEC": "formulations.mpec",
    "Model": "model.model",
    "MonteCarlo": "model.integration",
    "NestedFixedPoint": "formulations.mpec",
    "Program": "algebra.program",
    "Quadrature": "model.integration",
    "Result": "results.result",
    "Sobol": "model.integration",
    "SolveError": "errors",
    "fit": "estimation",
}

__all__ = list(_HOMES)

if TYPE_CHECKING:
    from mpecdemand.algebra.program import Program as Program
    from mpecdemand.data import Data as Data
    from mpecdemand.errors import InputError as InputError
    from mpecdemand.errors import SolveError as SolveError
    from mpecdemand.estimation import fit as fit
    from mpecdemand.formulations.base import Formulation as Formulation
    from mpecdemand.formulations.mpec import MPEC as MPEC
    from mpecdemand.formulations.mpec import NestedFixedPoint as NestedFixedPoint
    from mpecdemand.model.integration import Halton as Halton
    from mpecdemand.model.integration import MonteCarlo as MonteCarlo
    from mpecdemand.model.integration import Quadrature as Quadrature
    from mpecdemand.model.integration import Sobol as Sobol
    from mpecdemand.model.model import Model as Model
    from mpecdemand.results.result import Result as Result
    from mpecdemand.solvers.ipopt import Ipopt as Ipopt
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*_HOMES, "__version__"]
