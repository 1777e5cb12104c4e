"""What every solver does: compile, iterate, and have the answer checked."""

import time
from abc import ABC, abstractmethod

import numpy as np

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.optimality import conclude
from mpecdemand.algebra.program import Program
from mpecdemand.algebra.solution import Iterate, Solution
from mpecdemand.threads import single_threaded_blas


class Solver(ABC):
    """A subclass implements `iterate`. Convergence is never its to declare."""

    @abstractmethod
    def iterate(self, nlp: NLP) -> Iterate:
        """Run the algorithm from `nlp.start`, and return where it stopped."""

    def solve(self, program: Program) -> Solution:
        """Solve a program, and check the answer's residuals."""
        with single_threaded_blas():
            began = time.perf_counter()
            nlp = NLP(program)
            _, hessian_rows = nlp.jacobian_pattern, nlp.hessian_pattern[0]
            built = time.perf_counter()
            if (nlp.lower < nlp.upper).any():
                iterate = self.iterate(nlp)
            else:
                iterate = Iterate(nlp.start, np.zeros(nlp.m), "No_Free_Variables", 0)
            return conclude(nlp, iterate, len(hessian_rows), built - began, time.perf_counter() - built)
