"""Run independent solves in parallel: multistarts, bootstraps, grids and replications.

They run in processes through joblib, because IPOPT's linear solver, MUMPS, allows one thread at a time. A backend that
is chosen with `joblib.parallel_config`, such as Dask, takes the place of the local processes.
"""

import multiprocessing
import os
import pickle
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from typing import Any, TypeVar

from mpecdemand.errors import SolveError, warn
from mpecdemand.runtime.progress import Progress
from mpecdemand.runtime.threads import single_threaded_blas

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Workers take time to start, so less work than this stays in the calling process.
WORTH_WORKERS_SECONDS = 5.0
# A first item that is quicker than this may have spent most of its time filling caches.
TYPICAL_SECONDS = 1.0

_worker = threading.local()


def run_all(function: Callable[[Item], Answer], items: Iterable[Item], jobs: int, title: str) -> Iterator[Answer]:
    """Yield `function(item)` in order, on `jobs` processes (-1 for every core) if the work is slow enough."""
    early: dict[int, Answer] = {}
    due = 0
    for position, answer in run_unordered(function, items, jobs, title):
        early[position] = answer
        while due in early:
            yield early.pop(due)
            due += 1


def run_unordered(
    function: Callable[[Item], Answer], items: Iterable[Item], jobs: int, title: str
) -> Iterator[tuple[int, Answer]]:
    """Yield each item's position and `function(item)`, as soon as it is known."""
    items = list(items)
    with Progress(title, total=len(items)) as progress:
        for done, pair in enumerate(_answers(function, items, jobs), start=1):
            progress.show(done=done)
            yield pair


def _answers(function: Callable[[Any], Any], items: list[Any], jobs: int) -> Iterator[tuple[int, Any]]:
    may_use_workers, asked = jobs != 1 and not _is_worker(), _is_configured()
    seconds: list[float] = []
    modules = len(sys.modules)
    for position, item in enumerate(items):
        left = len(items) - position
        if may_use_workers and left > 1 and (asked or _is_worth_workers(seconds, left, len(sys.modules) > modules)):
            may_use_workers = False
            if (workers := _count_workers(jobs)) and (task := _Task.pack(function)):
                yield from _on_workers(task, list(enumerate(items))[position:], workers)
                return
        clock, processor = time.perf_counter(), time.process_time()
        with single_threaded_blas():
            answer = function(item)
        # Time spent waiting for a busy machine is no reason to start more processes on it.
        seconds.append(min(time.perf_counter() - clock, time.process_time() - processor))
        yield position, answer


def _is_worth_workers(seconds: list[float], left: int, has_imported: bool) -> bool:
    """Predict the time that is left. The first item's time may include imports, so it counts only while it is alone."""
    if len(seconds) < 2:
        is_typical = sum(seconds) > TYPICAL_SECONDS and not has_imported
        return sum(seconds) * (left if is_typical else 1) > WORTH_WORKERS_SECONDS
    recent = seconds[max(1, len(seconds) - 10) :]
    return sum(recent) / len(recent) * left > WORTH_WORKERS_SECONDS


def _is_worker() -> bool:
    """Whether this code already runs in a worker, ours or the user's, so that the other cores are busy."""
    if getattr(_worker, "busy", False) or multiprocessing.current_process().daemon:
        return True
    return "joblib" in sys.modules and bool(_configuration()[0].nesting_level)


def _is_configured() -> bool:
    """Whether the user has chosen a backend or a number of workers, and so wants them used at once."""
    if "joblib" not in sys.modules:
        return False
    backend, count = _configuration()
    return count is not None or not _is_local(backend)


def _configuration() -> tuple[Any, int | None]:
    from joblib.parallel import get_active_backend

    backend, count = get_active_backend()
    return backend, count


def _is_local(backend: Any) -> bool:
    from joblib.parallel import BACKENDS

    # Where processes are forbidden, as by JOBLIB_MULTIPROCESSING=0, threads are joblib's default.
    return isinstance(backend, BACKENDS.get("loky", BACKENDS["threading"]))


def _has_processes() -> bool:
    from joblib.parallel import BACKENDS

    return "loky" in BACKENDS


def _count_workers(jobs: int) -> int:
    """Return joblib's `n_jobs`, or 0 to stay in this process. A cluster is used even if it has one worker."""
    backend, configured = _configuration()
    wanted = configured if jobs == -1 and configured else jobs
    if not _is_local(backend):
        return wanted
    count = int(backend.effective_n_jobs(wanted))
    return count if count > 1 and _has_processes() else 0


def _on_workers(task: "_Task", numbered: list[tuple[int, Any]], workers: int) -> Iterator[tuple[int, Any]]:
    from joblib import Parallel, cpu_count, delayed, parallel_config

    backend, calls = _configuration()[0], [delayed(task)(pair) for pair in numbered]
    if not backend.supports_return_generator:
        with Parallel(workers) as pool:
            size = 4 * backend.effective_n_jobs(workers)
            for first in range(0, len(calls), size):
                yield from pool(calls[first : first + size])
        return
    if _is_local(backend):
        workers = min(workers, len(calls))
        # Otherwise each worker would inherit this process's OMP_NUM_THREADS, and overload the cores.
        with parallel_config(backend="loky", inner_max_num_threads=max(1, cpu_count() // workers)):
            pool = Parallel(workers, return_as="generator_unordered", max_nbytes=None)
    else:
        pool = Parallel(workers, return_as="generator_unordered")
    try:
        yield from pool(calls)
    except BrokenProcessPool as error:
        raise SolveError(
            "A worker process stopped, most often for lack of memory. Run again with fewer `jobs`, or with jobs=1 to "
            "see the cause."
        ) from error


@dataclass(frozen=True)
class _Task:
    """A function, pickled once and unpickled once in each thread that runs it, so that threads share no state.

    It is sent with every batch, and each item is wrapped in a tuple. Otherwise joblib would scatter large arguments
    over a Dask cluster, and they would be lost if the worker that held them stopped.
    """

    pickled: bytes = field(repr=False)
    token: str
    caller: int

    @classmethod
    def pack(cls, function: Callable[[Any], Any]) -> "_Task | None":
        from joblib import wrap_non_picklable_objects

        try:
            pickled = pickle.dumps(wrap_non_picklable_objects(function, keep_wrapper=False))
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            warn(f"The work stays in one process, because it cannot be sent to others: {error}")
            return None
        return cls(pickled, uuid.uuid4().hex, os.getpid())

    def __call__(self, numbered: tuple[int, Any]) -> tuple[int, Any]:
        position, item = numbered
        if os.getpid() != self.caller:
            os.environ.setdefault("OMP_NUM_THREADS", "1")
        if getattr(_worker, "token", None) != self.token:
            _worker.function, _worker.token = pickle.loads(self.pickled), self.token
        _worker.busy = True
        try:
            with single_threaded_blas():
                return position, _worker.function(item)
        finally:
            _worker.busy = False
