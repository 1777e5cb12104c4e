"""The IPOPT settings that `Ipopt`, `CyIpopt` and `Pyomo` share."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.program import Program
from mpecdemand.algebra.solution import Solution
from mpecdemand.errors import InputError, require_choice
from mpecdemand.runtime.arrays import Array, stacked
from mpecdemand.solvers.base import Solver

DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    # Otherwise a stray ipopt.opt in the working folder changes the answer.
    "option_file_name": "",
    "max_iter": 1000,
    "honor_original_bounds": "yes",
    # Programs state their own scales, and the residuals are checked in those.
    "nlp_scaling_method": "none",
    # Approximate minimum degree with detection of dense rows, which suits one block a market plus a few dense rows.
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}

WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "warm_start_bound_push": 1e-9,
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_mult_bound_push": 1e-11,
}

# An implicit atom's value has the noise of its inner iteration, which hides the gain from Newton's last steps. Steps as
# short as this are therefore taken with no line search.
NOISY = {"tiny_step_tol": 1e-7}

# The library and the executable word it differently.
SUCCESSES = ("Solve_Succeeded", "Optimal_Solution_Found")
NEAR_SUCCESSES = (*SUCCESSES, "Solved_To_Acceptable_Level")
QUASI_NEWTON = {"hessian_approximation": "limited-memory", "limited_memory_max_history": 30}


@dataclass(frozen=True, kw_only=True, repr=False)
class IpoptBase(Solver):
    """The arguments and settings of every solver that runs IPOPT."""

    hessian: str = "exact"
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("hessian", self.hessian, ["exact", "quasi-newton"])
        object.__setattr__(self, "options", checked(self.options))

    def __repr__(self) -> str:
        given = {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) not in (f.default, {})}
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in given.items())})"

    @property
    def uses_hessian(self) -> bool:
        """Whether IPOPT asks for second derivatives."""
        return self.settings().get("hessian_approximation") != "limited-memory"

    def solve(self, program: Program) -> Solution:
        """Solve a program, and check the answer's residuals.

        IPOPT relaxes bounds slightly, which helps it, and moves its answer back inside them at the end. If that move
        makes a steep constraint fail the check, the program is solved again with no relaxation: from that answer, and
        if that fails from its own start.
        """
        solution = super().solve(program)
        evidence = solution.evidence
        if evidence.is_stationary or evidence.status not in NEAR_SUCCESSES or "bound_relax_factor" in self.options:
            return solution
        if solution.active().empty:
            return solution
        exact = replace(self, options={**self.options, "bound_relax_factor": 0.0})
        again = exact.solve(copy.copy(program).start_from(solution, multipliers=True))
        return again if again.converged else exact.solve(program)

    def settings(self, program: Program | None = None, warm: bool = False) -> dict[str, Any]:
        """Return the defaults, overridden by the user's options."""
        approximation = QUASI_NEWTON if self.hessian == "quasi-newton" else {}
        limit = {} if program is None or program.most_violation is None else {"theta_max_fact": program.most_violation}
        is_noisy = program is not None and any(call.atom.is_implicit for call in program.calls) and self.uses_hessian
        defaults = {**DEFAULTS, **limit, **(NOISY if is_noisy else {}), **approximation, **(WARM if warm else {})}
        return {**defaults, **self.options}


def checked(options: Any) -> dict[str, Any]:
    """Return a copy of a solver's options, with NumPy's numbers as Python's."""
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise InputError(f"`options` must map names to values, such as {{'max_iter': 100}}, not {options!r}.")
    return {name: value.item() if isinstance(value, np.generic) else value for name, value in options.items()}


def warm_multipliers(nlp: NLP) -> tuple[Array, Array] | None:
    """Return starting multipliers for the bounds and the constraints, if the program was given some."""
    program = nlp.program
    if program.start_multipliers is None:
        return None
    known, parts = program.start_multipliers, []
    for name, block in program.constraint_blocks.items():
        fits = name in known and len(known[name]) == len(block.labels)
        parts.append(known[name] / program.objective_scale if fits else np.zeros(len(block.labels)))
    multipliers = stacked(parts)
    at_bound = np.minimum(nlp.start - nlp.lower, nlp.upper - nlp.start) < 1e-6
    return np.where(at_bound, -nlp.gradient(nlp.start, multipliers), 0), multipliers
