"""Time an estimator beside its peers, each in a fresh process so that its peak memory is its own."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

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
    outside_solver: float | None


def measure_ours(case: Case, inputs: Callable[[], Any]) -> Measurement:
    return _in_fresh_process(inputs, case.ours, case.figure, True)


def measure_peer(case: Case, name: str) -> Measurement:
    return _in_fresh_process(case.inputs, case.peers[name], None, False)


def agree(case: Case, ours: Measurement, peer: Measurement) -> bool | None:
    if ours.figure is None or peer.figure is None:
        return None
    return bool(np.allclose(ours.figure, peer.figure, rtol=case.tolerance, atol=0))


def _in_fresh_process(*arguments: Any) -> Measurement:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, *arguments).result()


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
    outside = None
    if is_ours:
        if not answer.converged:
            raise RuntimeError(f"A benchmark did not converge:\n{answer}")
        outside = 1 - sum(solve.solver_seconds for solve in answer.solves) / times[-1]
        answer = None if figure is None else figure(answer)
    return Measurement(float(np.median(times)), times[0], peak, peak - before, answer, outside)


def _forget_peak() -> None:
    """Leave out what simulating the inputs took. Only Linux can."""
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")


def _peak_megabytes() -> float:
    # On Linux, getrusage would include the parent's peak.
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
