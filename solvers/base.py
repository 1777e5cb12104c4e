"""What every solver does: compile, iterate, and have the answer checked."""

import time
from abc import ABC, abstractmethod

import numpy as np

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.optimality import conclude
from mpecdemand.algebra.program import Program
from mpecdemand.algebra.solution import Iterate, Solution
from mpecdemand.errors import InputError
from mpecdemand.runtime.interrupts import interruptible
from mpecdemand.runtime.threads import single_threaded_blas


class Solver(ABC):
    """The base class of solvers. To use an algorithm of your own, subclass it and pass `fit(..., solver=...)`.

    A subclass writes `iterate`, and may override `uses_hessian` and `admit`. It does not decide convergence: `solve`
    checks the constraints and the first-order conditions at the returned point, to 1e-6. One solver serves many
    programs and may be sent to other processes, so it should hold only its settings.
    """

    @property
    def uses_hessian(self) -> bool:
        """Whether the algorithm asks for second derivatives. If not, `solve` skips them and its test for a saddle."""
        return True

    @abstractmethod
    def iterate(self, nlp: NLP) -> Iterate:
        """Run the algorithm from `nlp.start`, and return where it stopped, even if that is not an optimum."""

    def admit(self, program: Program) -> None:  # noqa: B027
        """Raise an `InputError`, before any work is done, if this solver cannot take the program."""

    def solve(self, program: Program) -> Solution:
        """Compile and solve a program, and return the checked `Solution`. Read its `converged` before using it."""
        if not isinstance(program, Program):
            raise InputError(f"solve takes a Program, such as MPEC().build(model), not a {type(program).__name__}.")
        self.admit(program)
        with interruptible(), single_threaded_blas():
            began = time.perf_counter()
            nlp = NLP(program)
            _ = nlp.jacobian_pattern  # Worked out now, so that it counts as building time.
            hessian_nonzeros = len(nlp.hessian_pattern[0]) if self.uses_hessian else 0
            built = time.perf_counter()
            if (nlp.lower < nlp.upper).any():
                iterate = self.iterate(nlp)
            else:
                iterate = Iterate(nlp.start, np.zeros(nlp.m), "No_Free_Variables", 0)
            return conclude(nlp, iterate, hessian_nonzeros, built - began, time.perf_counter() - built)
