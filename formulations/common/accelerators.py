"""Keep account of the specialised methods that supply starts or run repeated solves in the solver's place."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_seconds: ContextVar[dict[str, float] | None] = ContextVar("seconds", default=None)


@contextmanager
def accelerator(name: str) -> Iterator[None]:
    """Count the time of a block under this name, in the `solves` of the result that is being estimated."""
    began = time.perf_counter()
    try:
        yield
    finally:
        add_time({name: time.perf_counter() - began})


def timed(function: Callable[[Item], Answer], item: Item) -> tuple[Answer, dict[str, float]]:
    """Return `function(item)`, and the seconds that it spent in each accelerator."""
    seconds: dict[str, float] = defaultdict(float)
    token = _seconds.set(seconds)
    try:
        return function(item), dict(seconds)
    finally:
        _seconds.reset(token)


def add_time(seconds: dict[str, float]) -> None:
    """Add to the account of the enclosing call of `timed`, if there is one."""
    if (account := _seconds.get()) is not None:
        for name, spent in seconds.items():
            account[name] += spent
