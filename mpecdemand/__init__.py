"""Demand estimation for differentiated products, declared as algebraic programs and solved by IPOPT."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name is imported on first use, so that importing the package and asking for help take no time.
_HOMES = {
    "Atom": "algebra.atom",
    "Bounds": "formulations.bounds",
    "CLEER": "formulations.likelihood",
    "Casadi": "solvers.casadi",
    "Comparison": "reporting.comparison",
    "ConformantGMM": "formulations.micro",
    "CountGMM": "formulations.counts",
    "CyIpopt": "solvers.cyipopt",
    "Data": "data",
    "EZMPEC": "formulations.ezmpec",
    "File": "data",
    "Formulation": "formulations.common.base",
    "Halton": "demand.integration",
    "InputError": "errors",
    "Ipopt": "solvers.ipopt",
    "Iterate": "algebra.solution",
    "MDLE": "formulations.likelihood",
    "MPEC": "formulations.mpec",
    "MicroGMM": "formulations.micro",
    "MicroMoment": "formulations.micro",
    "MixedLogit": "formulations.likelihood",
    "Model": "model.model",
    "MonteCarlo": "demand.integration",
    "NLP": "algebra.compiler",
    "NestedFixedPoint": "formulations.mpec",
    "ProfiledBounds": "formulations.profiled",
    "Program": "model.program",
    "Pyomo": "solvers.pyomo",
    "Quadrature": "demand.integration",
    "Result": "results.result",
    "ResultWarning": "errors",
    "ScoreGMM": "formulations.likelihood",
    "Search": "formulations.common.search",
    "SetResult": "results.sets",
    "ShareConstrained": "formulations.likelihood",
    "Sobol": "demand.integration",
    "Solution": "algebra.solution",
    "SolveError": "errors",
    "Solver": "solvers.base",
    "UnknownMarketSize": "formulations.market_size",
    "blp_instruments": "instruments.builders",
    "compare": "reporting.comparison",
    "diagnose_zeros": "reporting.zeros",
    "differentiation_instruments": "instruments.builders",
    "fit": "estimation",
    "load": "results.storage",
    "monte_carlo": "simulation",
    "nonparametric_bounds": "formulations.nonparametric",
    "optimal_instruments": "results.optimal_instruments",
}

__all__ = list(_HOMES)

if TYPE_CHECKING:
    from mpecdemand.algebra.atom import Atom as Atom
    from mpecdemand.algebra.compiler import NLP as NLP
    from mpecdemand.algebra.solution import Iterate as Iterate
    from mpecdemand.algebra.solution import Solution as Solution
    from mpecdemand.data import Data as Data
    from mpecdemand.data import File as File
    from mpecdemand.demand.integration import Halton as Halton
    from mpecdemand.demand.integration import MonteCarlo as MonteCarlo
    from mpecdemand.demand.integration import Quadrature as Quadrature
    from mpecdemand.demand.integration import Sobol as Sobol
    from mpecdemand.errors import InputError as InputError
    from mpecdemand.errors import ResultWarning as ResultWarning
    from mpecdemand.errors import SolveError as SolveError
    from mpecdemand.estimation import fit as fit
    from mpecdemand.formulations.bounds import Bounds as Bounds
    from mpecdemand.formulations.common.base import Formulation as Formulation
    from mpecdemand.formulations.common.search import Search as Search
    from mpecdemand.formulations.counts import CountGMM as CountGMM
    from mpecdemand.formulations.ezmpec import EZMPEC as EZMPEC
    from mpecdemand.formulations.likelihood import CLEER as CLEER
    from mpecdemand.formulations.likelihood import MDLE as MDLE
    from mpecdemand.formulations.likelihood import MixedLogit as MixedLogit
    from mpecdemand.formulations.likelihood import ScoreGMM as ScoreGMM
    from mpecdemand.formulations.likelihood import ShareConstrained as ShareConstrained
    from mpecdemand.formulations.market_size import UnknownMarketSize as UnknownMarketSize
    from mpecdemand.formulations.micro import ConformantGMM as ConformantGMM
    from mpecdemand.formulations.micro import MicroGMM as MicroGMM
    from mpecdemand.formulations.micro import MicroMoment as MicroMoment
    from mpecdemand.formulations.mpec import MPEC as MPEC
    from mpecdemand.formulations.mpec import NestedFixedPoint as NestedFixedPoint
    from mpecdemand.formulations.nonparametric import nonparametric_bounds as nonparametric_bounds
    from mpecdemand.formulations.profiled import ProfiledBounds as ProfiledBounds
    from mpecdemand.instruments.builders import blp_instruments as blp_instruments
    from mpecdemand.instruments.builders import differentiation_instruments as differentiation_instruments
    from mpecdemand.model.model import Model as Model
    from mpecdemand.model.program import Program as Program
    from mpecdemand.reporting.comparison import Comparison as Comparison
    from mpecdemand.reporting.comparison import compare as compare
    from mpecdemand.reporting.zeros import diagnose_zeros as diagnose_zeros
    from mpecdemand.results.optimal_instruments import optimal_instruments as optimal_instruments
    from mpecdemand.results.result import Result as Result
    from mpecdemand.results.sets import SetResult as SetResult
    from mpecdemand.results.storage import load as load
    from mpecdemand.simulation import monte_carlo as monte_carlo
    from mpecdemand.solvers.base import Solver as Solver
    from mpecdemand.solvers.casadi import Casadi as Casadi
    from mpecdemand.solvers.cyipopt import CyIpopt as CyIpopt
    from mpecdemand.solvers.ipopt import Ipopt as Ipopt
    from mpecdemand.solvers.pyomo import Pyomo as Pyomo
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*_HOMES, "__version__"]
