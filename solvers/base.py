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
    """A subclass implements `iterate`. Convergence is never its to declare."""

    @property
    def uses_hessian(self) -> bool:
        """Whether the algorithm asks for second derivatives. If not, their pattern is never worked out."""
        return True

    @abstractmethod
    def iterate(self, nlp: NLP) -> Iterate:
        """Run the algorithm from `nlp.start`, and return where it stopped."""

    def admit(self, program: Program) -> None:  # noqa: B027
        """Raise an `InputError`, before any work is done, if this solver cannot take the program."""

    def solve(self, program: Program) -> Solution:
        """Solve a program, and check the answer's residuals."""
        if not isinstance(program, Program):
            raise InputError(f"solve takes a Program, such as MPEC().build(model), not a {type(program).__name__}.")
        self.admit(program)
        with interruptible(), single_threaded_blas():
            began = time.perf_counter()
            nlp = NLP(program)
            _, hessian_nonzeros = nlp.jacobian_pattern, len(nlp.hessian_pattern[0]) if self.uses_hessian else 0
            built = time.perf_counter()
            if (nlp.lower < nlp.upper).any():
                iterate = self.iterate(nlp)
            else:
                iterate = Iterate(nlp.start, np.zeros(nlp.m), "No_Free_Variables", 0)
            return conclude(nlp, iterate, hessian_nonzeros, built - began, time.perf_counter() - built)
