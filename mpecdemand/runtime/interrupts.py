"""Make sure that Ctrl-C stops a computation.

CasADi's bindings discard an exception that is raised while they convert an argument, or turn it into another.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_raised: list[BaseException] = []


@contextmanager
def intercepting(wrapper: Callable[..., Any]) -> Iterator[None]:
    """Handle Ctrl-C by `wrapper(handler, *event)`, where `handler` is the current one. Main thread only."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or not _on_main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *event: wrapper(handler, *event))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


@contextmanager
def interruptible() -> Iterator[None]:
    """Remember Ctrl-C as it is raised, and raise it again at the end of this block or the start of one inside it."""
    _raise_again()
    try:
        with intercepting(_remembering):
            yield
    finally:
        _raise_again()


def _remembering(handler: Callable[..., Any], *event: Any) -> None:
    try:
        handler(*event)
    except BaseException as error:
        _raised.append(error)
        raise


def _raise_again() -> None:
    if _raised and _on_main_thread():
        error = _raised[0]
        _raised.clear()
        raise error from None


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
