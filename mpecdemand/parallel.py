"""The one path for independent solves: multistarts, bootstraps, grids and replications.

They run in processes through joblib, because MUMPS holds a lock that threads would queue for.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from mpecdemand.progress import Progress

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Starting workers takes about this long, so less work than this stays in the calling process.
WORTH_WORKERS_SECONDS = 4.0


def run_all(function: Callable[[Item], Answer], items: Iterable[Item], jobs: int, title: str) -> Iterator[Answer]:
    """Yield `function(item)` in order, on `jobs` processes (-1 for every core) once the work proves worth it."""
    items = list(items)
    with Progress(title, total=len(items)) as progress:
        for done, answer in enumerate(_answers(function, items, jobs), start=1):
            progress.show(done=done)
            yield answer


def _answers(function: Callable[[Item], Answer], items: list[Item], jobs: int) -> Iterator[Answer]:
    began = time.perf_counter()
    for done, item in enumerate(items):
        left = len(items) - done
        if jobs != 1 and done and left > 1 and (time.perf_counter() - began) / done * left > WORTH_WORKERS_SECONDS:
            from joblib import Parallel, delayed

            yield from Parallel(n_jobs=jobs, return_as="generator")(delayed(function)(item) for item in items[done:])
            return
        yield function(item)


def run_unordered(
    function: Callable[[Item], Answer], items: Iterable[Item], jobs: int, title: str
) -> Iterator[tuple[int, Answer]]:
    """Yield each item's position and `function(item)`, as soon as it is known."""
    yield from enumerate(run_all(function, items, jobs, title))
