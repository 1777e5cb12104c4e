"""Threads within one solve. Chunks of markets are spread over the cores, and each BLAS call keeps to one."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import threadpoolctl

T = TypeVar("T")


def thread_count() -> int:
    """Return the threads to use: `OMP_NUM_THREADS`, which joblib and Dask set in their workers, or else the cores."""
    given = os.environ.get("OMP_NUM_THREADS", "")
    if given.isdigit() and int(given) > 0:
        return int(given)
    return min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


@cache
def _keep_freed_memory() -> None:
    """Free one large block. glibc then reuses smaller ones, and does not fetch fresh pages for every task's arrays."""
    np.empty(2_000_000)


def map_threads(function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], parallel: bool = True) -> list[T]:
    """Return `function(*task)` for each task, in order. Overflow gives NaN, and no warning."""
    _keep_freed_memory()
    results: list[Any] = [None] * len(tasks)
    queue = iter(list(enumerate(tasks)))

    def work() -> None:
        with np.errstate(all="ignore"):
            for position, task in queue:
                results[position] = function(*task)

    extra_threads = min(thread_count(), len(tasks)) - 1 if parallel else 0
    if extra_threads <= 0:
        work()
        return results
    with single_threaded_blas():
        running = [_pool(os.getpid()).submit(work) for _ in range(extra_threads)]
        try:
            work()
        finally:
            # After an error or Ctrl-C, empty the queue so that the other threads stop.
            for _ in queue:
                pass
            for future in running:
                if not future.cancel():
                    future.result()
    return results


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS to one thread: the matrices here are too small to gain from more."""
    controller = _controller("cyipopt" in sys.modules)
    # Some libraries have one limit for the process, and others one for each thread.
    with _process_limit.held(controller), controller.limit(limits=1, user_api="blas"):
        yield


class _ProcessLimit:
    """Fits in several threads may end in any order, so the first to start sets the limit and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._limiter: Any = None

    @contextmanager
    def held(self, controller: threadpoolctl.ThreadpoolController) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limiter = controller.limit(limits=1, user_api="blas")
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    # Leaving the block restores the limits, and lets other threads set them again.
                    with self._limiter:
                        pass


_process_limit = _ProcessLimit()


class _CasadiBLAS(threadpoolctl.OpenBLASController):
    """The copy of OpenBLAS under IPOPT, which has a name of its own."""

    filename_prefixes = ("libcasadi-tp-openblas",)


@cache
def _controller(with_cyipopt: bool) -> threadpoolctl.ThreadpoolController:
    """A controller sees only the libraries that are loaded when it is made, and cyipopt may bring another."""
    import casadi

    # This loads CasADi's BLAS without its IPOPT, which would take the place of cyipopt's.
    casadi.has_linsol("lapacklu")
    threadpoolctl.register(_CasadiBLAS)
    return threadpoolctl.ThreadpoolController()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process id, since a forked child inherits no threads."""
    return ThreadPoolExecutor(thread_name_prefix="mpecdemand")
