"""Time an estimator beside its peers, each in a fresh process so that its peak memory is its own."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

ENOUGH_SECONDS = 5.0
MOST_REPEATS = 7


@dataclass(frozen=True)
class Case:
    """One comparison. Its functions must pickle: define them at module level, or as partials of such.

    Attributes:
        inputs: Makes the tables, outside the timing. The same seed serves every contender.
        ours: Takes the inputs, and returns a converged result.
        peers: By name, functions that take the inputs. Each returns what `figure` does, or None if it estimates
            something else.
        figure: Reads from our result the numbers that a peer must match, such as the objective.
        larger: Makes inputs of `growth` times the size.
    """

    name: str
    inputs: Callable[[], Any]
    ours: Callable[[Any], Any]
    peers: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    figure: Callable[[Any], Any] | None = None
    tolerance: float = 1e-5
    larger: Callable[[], Any] | None = None
    growth: int = 10


@dataclass(frozen=True)
class Measurement:
    """The median time of up to seven runs, and the process's memory after the first, in megabytes."""

    seconds: float
    first_seconds: float
    peak_megabytes: float
    added_megabytes: float
    figure: Any


def measure_ours(case: Case, inputs: Callable[[], Any]) -> Measurement:
    return _in_fresh_process(_measure, inputs, case.ours, case.figure, True)


def share_outside_ipopt(case: Case) -> float:
    """Count every solve, those that a result does not keep included, in a run that stays in one process."""
    return _in_fresh_process(_share_outside_ipopt, case.inputs, case.ours)


@cache
def measure_peer(inputs: Callable[[], Any], peer: Callable[[Any], Any]) -> Measurement:
    """A peer that several cases share is timed once."""
    return _in_fresh_process(_measure, inputs, peer, None, False)


def agree(case: Case, ours: Measurement, peer: Measurement) -> bool | None:
    if ours.figure is None or peer.figure is None:
        return None
    return bool(np.allclose(ours.figure, peer.figure, rtol=case.tolerance, atol=0))


def _in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _measure(inputs: Callable[[], Any], run: Callable[[Any], Any], figure: Any, is_ours: bool) -> Measurement:
    import mpecdemand as md

    # Neither side is charged for its imports.
    _ = md.fit, md.Data
    import_module("casadi").has_nlpsol("ipopt")
    given = inputs()
    _forget_peak()
    before, times, peak = _peak_megabytes(), [], 0.0
    while sum(times) < ENOUGH_SECONDS and len(times) < MOST_REPEATS:
        answer = None
        began = time.perf_counter()
        answer = run(given)
        times.append(time.perf_counter() - began)
        peak = peak or _peak_megabytes()
    if is_ours:
        if not getattr(answer, "converged", True):
            raise RuntimeError(f"A benchmark did not converge:\n{answer}")
        answer = None if figure is None else figure(answer)
    return Measurement(float(np.median(times)), times[0], peak, peak - before, answer)


def _share_outside_ipopt(inputs: Callable[[], Any], run: Callable[[Any], Any]) -> float:
    from joblib import parallel_config

    from mpecdemand import Solver

    given, solve, inside = inputs(), Solver.solve, []

    def counted(solver: Solver, program: Any) -> Any:
        solution = solve(solver, program)
        inside.append(solution.evidence.solver_seconds)
        return solution

    with parallel_config(n_jobs=1):
        run(given)  # The first run pays for imports.
        with patch.object(Solver, "solve", counted):
            began = time.perf_counter()
            run(given)
            return 1 - sum(inside) / (time.perf_counter() - began)


def _forget_peak() -> None:
    """Leave out what simulating the inputs took. Only Linux can."""
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")


def _peak_megabytes() -> float:
    # On Linux, getrusage would include the parent's peak.
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
