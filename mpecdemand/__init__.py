"""Demand estimation for differentiated products, declared as algebraic programs and solved by IPOPT."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name is imported on first use, so that importing the package and asking for help take no time.
_HOMES = {
    "Bounds": "formulations.bounds",
    "CLEER": "formulations.likelihood",
    "Casadi": "solvers.casadi",
    "Comparison": "comparison",
    "CyIpopt": "solvers.cyipopt",
    "Data": "data",
    "EZMPEC": "formulations.ezmpec",
    "File": "data",
    "Formulation": "formulations.base",
    "Halton": "model.integration",
    "InputError": "errors",
    "Ipopt": "solvers.ipopt",
    "MDLE": "formulations.likelihood",
    "MPEC": "formulations.mpec",
    "MicroGMM": "formulations.micro",
    "MicroMoment": "formulations.micro",
    "MixedLogit": "formulations.likelihood",
    "Model": "model.model",
    "MonteCarlo": "model.integration",
    "NestedFixedPoint": "formulations.mpec",
    "ProfiledBounds": "formulations.profiled",
    "Program": "algebra.program",
    "Pyomo": "solvers.pyomo",
    "Quadrature": "model.integration",
    "Result": "results.result",
    "ResultWarning": "results.caveats",
    "SetResult": "results.sets",
    "ShareConstrained": "formulations.likelihood",
    "Sobol": "model.integration",
    "SolveError": "errors",
    "Solver": "solvers.base",
    "UnknownMarketSize": "formulations.market_size",
    "blp_instruments": "instruments.builders",
    "compare": "comparison",
    "diagnose_zeros": "diagnostics.zeros",
    "differentiation_instruments": "instruments.builders",
    "fit": "estimation",
    "load": "storage",
    "monte_carlo": "simulation",
    "nonparametric_bounds": "nonparametric",
    "optimal_instruments": "instruments.optimal",
}

__all__ = list(_HOMES)

if TYPE_CHECKING:
    from mpecdemand.algebra.program import Program as Program
    from mpecdemand.comparison import Comparison as Comparison
    from mpecdemand.comparison import compare as compare
    from mpecdemand.data import Data as Data
    from mpecdemand.data import File as File
    from mpecdemand.diagnostics.zeros import diagnose_zeros as diagnose_zeros
    from mpecdemand.errors import InputError as InputError
    from mpecdemand.errors import SolveError as SolveError
    from mpecdemand.estimation import fit as fit
    from mpecdemand.formulations.base import Formulation as Formulation
    from mpecdemand.formulations.bounds import Bounds as Bounds
    from mpecdemand.formulations.ezmpec import EZMPEC as EZMPEC
    from mpecdemand.formulations.likelihood import CLEER as CLEER
    from mpecdemand.formulations.likelihood import MDLE as MDLE
    from mpecdemand.formulations.likelihood import MixedLogit as MixedLogit
    from mpecdemand.formulations.likelihood import ShareConstrained as ShareConstrained
    from mpecdemand.formulations.market_size import UnknownMarketSize as UnknownMarketSize
    from mpecdemand.formulations.micro import MicroGMM as MicroGMM
    from mpecdemand.formulations.micro import MicroMoment as MicroMoment
    from mpecdemand.formulations.mpec import MPEC as MPEC
    from mpecdemand.formulations.mpec import NestedFixedPoint as NestedFixedPoint
    from mpecdemand.formulations.profiled import ProfiledBounds as ProfiledBounds
    from mpecdemand.instruments.builders import blp_instruments as blp_instruments
    from mpecdemand.instruments.builders import differentiation_instruments as differentiation_instruments
    from mpecdemand.instruments.optimal import optimal_instruments as optimal_instruments
    from mpecdemand.model.integration import Halton as Halton
    from mpecdemand.model.integration import MonteCarlo as MonteCarlo
    from mpecdemand.model.integration import Quadrature as Quadrature
    from mpecdemand.model.integration import Sobol as Sobol
    from mpecdemand.model.model import Model as Model
    from mpecdemand.nonparametric import nonparametric_bounds as nonparametric_bounds
    from mpecdemand.results.caveats import ResultWarning as ResultWarning
    from mpecdemand.results.result import Result as Result
    from mpecdemand.results.sets import SetResult as SetResult
    from mpecdemand.simulation import monte_carlo as monte_carlo
    from mpecdemand.solvers.base import Solver as Solver
    from mpecdemand.solvers.casadi import Casadi as Casadi
    from mpecdemand.solvers.cyipopt import CyIpopt as CyIpopt
    from mpecdemand.solvers.ipopt import Ipopt as Ipopt
    from mpecdemand.solvers.pyomo import Pyomo as Pyomo
    from mpecdemand.storage import load as load
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*_HOMES, "__version__"]
