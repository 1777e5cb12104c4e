"""What `--json` prints and `--rows` writes."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd

from mpecdemand import __version__
from mpecdemand.algebra.program import Program
from mpecdemand.errors import InputError
from mpecdemand.reporting.comparison import Comparison
from mpecdemand.reporting.report.diagnosis import Diagnosis
from mpecdemand.results.outcome import Outcome
from mpecdemand.results.result import Result

VERSION = {"version": __version__}


def of_result(result: Outcome) -> dict[str, Any]:
    """Return a point or a set, with its evidence. Every method has the same keys."""
    return VERSION | {
        "method": result.method,
        "converged": result.converged,
        "rejected": getattr(result, "rejected", False),
        "objective": result.objective,
        "rows": len(result.model.data),
        "markets": len(result.model.data.markets),
        "level": getattr(result, "level", 0.95),
        "estimates": result.tidy().to_dict("index"),
        "mean_own_elasticity": result.elasticity_summary() or None,
        "j_test": getattr(result, "j_test", None),
        "specification_test": getattr(result, "specification_test", None),
        "solves": [asdict(solve) | {"converged": solve.converged} for solve in result.solves],
        "ends": None if result._end_table is None else result.ends().reset_index().to_dict("records"),
        "details": dict(result.details),
        "failures": result.failures,
        "notes": result.notes,
        "citation": result.citation,
    }


def of_comparison(comparison: Comparison) -> dict[str, Any]:
    """Return each result, and each error, by its label."""
    return VERSION | {
        "converged": comparison.converged,
        "results": {label: of_result(result) for label, result in comparison.results.items()},
        "errors": {label: str(error) for label, error in comparison.errors.items()},
    }


def of_programs(method: str, programs: Sequence[Program]) -> dict[str, Any]:
    """Return the first program as text and as LaTeX, with its sizes, and then the same of each."""
    each = [{"name": one.name, "text": str(one), "latex": one.to_latex(), "sizes": one.sizes()} for one in programs]
    return VERSION | {"method": method} | {key: each[0][key] for key in ("text", "latex", "sizes")} | {"programs": each}


def of_diagnosis(diagnosis: Diagnosis) -> dict[str, Any]:
    """Return the counts, the zeros, and the verdict on each formulation."""
    zeros = diagnosis.zeros
    return VERSION | {
        "rows": zeros.rows,
        "markets": len(zeros.by_market),
        "products": None if zeros.by_product is None else len(zeros.by_product),
        "zeros": zeros.zeros,
        "long_tail": zeros.long_tail,
        "facts": dict(diagnosis.facts),
        "notes": zeros.notes,
        "advice": diagnosis.advice or None,
        "command": diagnosis.command or None,
        "formulations": {
            verdict.name: {"applies": verdict.obstacle is None, "obstacle": verdict.obstacle}
            for verdict in diagnosis.verdicts
        },
    }


def rows_of(result: Outcome) -> pd.DataFrame:
    """Return the ids of each input row, with its delta, xi, fitted share and own-price elasticity."""
    if not isinstance(result, Result):
        raise InputError(f"{result.method} gives a set, and so no values by row. Leave --rows out.")
    data = result.model.input_data
    parts = [data.products[[name for name in (*data.names.market, data.names.product) if name]], result.products]
    return pd.concat(
        [*parts, result.own_elasticities()] if "estimate" in result.elasticity_summary() else parts, axis=1
    )
