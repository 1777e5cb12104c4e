"""The IPOPT settings that every route to it starts from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpecdemand.algebra.compiler import NLP
from mpecdemand.arrays import Array, stacked

DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    # Otherwise a stray ipopt.opt in the working folder changes the answer.
    "option_file_name": "",
    "max_iter": 1000,
    "honor_original_bounds": "yes",
    # Programs state their own scales, and the residuals are checked in those.
    "nlp_scaling_method": "none",
    # Approximate minimum degree with detection of dense rows: it finds the arrow of market blocks at once.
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
    "warm_start_mult_bound_push": 1e-9,
}


def ipopt_options(given: Mapping[str, Any], warm: bool) -> dict[str, Any]:
    """Return the defaults, overridden by the user's options."""
    return {**DEFAULTS, **(WARM if warm else {}), **given}


def warm_multipliers(nlp: NLP) -> tuple[Array, Array] | None:
    """Return starting multipliers for the bounds and the constraints, if the program was given some."""
    program = nlp.program
    if program.warm_start is None:
        return None
    known, parts = program.warm_start.multiplier_arrays, []
    for name, block in program.constraint_blocks.items():
        fits = name in known and len(known[name]) == len(block.labels)
        parts.append(known[name] / program.objective_scale if fits else np.zeros(len(block.labels)))
    multipliers = stacked(parts)
    at_bound = np.minimum(nlp.start - nlp.lower, nlp.upper - nlp.start) < 1e-6
    return np.where(at_bound, -nlp.gradient(nlp.start, multipliers), 0), multipliers
