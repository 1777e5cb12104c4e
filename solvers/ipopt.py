"""The IPOPT that ships inside CasADi."""

from dataclasses import dataclass

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.expansion import require_expandable
from mpecdemand.algebra.program import Program
from mpecdemand.algebra.solution import Iterate
from mpecdemand.errors import require_choice
from mpecdemand.solvers.nlpsol import Problem, by_callbacks, run, with_split_jacobian
from mpecdemand.solvers.options import IpoptBase, warm_multipliers


@dataclass(frozen=True, kw_only=True, repr=False)
class Ipopt(IpoptBase):
    """The default solver: IPOPT with MUMPS, and exact sparse first and second derivatives.

    Args:
        derivatives: "atoms" uses the closed forms. "symbolic" expands the atoms and leaves everything to CasADi's
            automatic differentiation, which suits small problems only.
        hessian: "exact", or "quasi-newton" for IPOPT's limited-memory approximation.
        options: IPOPT's own options, such as `{"max_iter": 100, "print_level": 5}`.
    """

    derivatives: str = "atoms"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("derivatives", self.derivatives, ["atoms", "symbolic"])

    def admit(self, program: Program) -> None:
        """Refuse a program that is too large to expand, if it has to be."""
        if self.derivatives == "symbolic":
            require_expandable(program)

    def iterate(self, nlp: NLP) -> Iterate:
        """Run IPOPT from `nlp.start`, and return where it stopped."""
        if self.derivatives == "atoms":
            problem = by_callbacks(nlp, self.uses_hessian, warm_multipliers(nlp))
        else:
            problem = with_split_jacobian(Problem.expanded(nlp.program))
        settings = {"ipopt": self.settings(nlp.program, warm="lam_g0" in problem.arguments), "no_nlp_grad": True}
        return run("ipopt", problem, settings, self.options).first(nlp.n, nlp.m)
