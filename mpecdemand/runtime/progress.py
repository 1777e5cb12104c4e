"""Say how slow work is going: in a line that updates on a terminal or in a notebook, and otherwise in one plain line.

Nothing appears for quick work, and nothing goes to standard output.
"""

import multiprocessing
import sys
import threading
import time
from contextlib import suppress
from contextvars import copy_context
from typing import Any, ClassVar, NamedTuple, Protocol

QUIET_SECONDS = 1.5
REDRAW_SECONDS = 0.5
# A log gets a line about work that takes longer than the first. It is predicted only after the second, because the
# first tasks pay for imports and run before any workers start.
LONG_SECONDS, PREDICTABLE_SECONDS = 60.0, 10.0


class State(NamedTuple):
    """How far the work has got. `left` is the predicted time that remains, in seconds, if there is a prediction."""

    text: str
    done: int
    total: int | None
    elapsed: float
    left: float | None

    def __str__(self) -> str:
        count = f": {self.done:,} of {self.total:,} done" if self.total else ""
        left = "" if self.left is None else f", about {_duration(self.left)} left"
        return f"{self.text.removesuffix(':')}{count} ({_duration(self.elapsed)} so far{left})"


class Display(Protocol):
    """A place where progress appears."""

    def draw(self, state: State) -> None:
        """Show the state, or leave it out."""

    def close(self) -> None:
        """Remove whatever should not outlast the work."""


class Progress:
    """A context manager. While one is open, those opened inside it stay silent, as do those in worker processes."""

    _open: ClassVar[int] = 0

    def __init__(self, title: str, total: int | None = None) -> None:
        self._title, self._total = title, total
        self._drawing, self._ended = threading.Lock(), threading.Event()
        self._clock: threading.Thread | None = None

    def __enter__(self) -> "Progress":
        self._began = time.perf_counter()
        # The text, the count, and the time at which the count last changed.
        self._latest = self._title, 0, 0.0
        self._display = _display_here() if Progress._open == 0 else None
        # Calls to `show` may be far apart, so a thread draws too. A solve that only a log sees is not worth one.
        if self._display is not None and (self._total or not isinstance(self._display, _Log)):
            # A notebook's kernel reads from the context which cell the output belongs to.
            self._clock = threading.Thread(target=copy_context().run, args=[self._keep_drawing], daemon=True)
            self._clock.start()
        Progress._open += 1
        return self

    def __exit__(self, *_: object) -> None:
        Progress._open -= 1
        self._ended.set()
        if self._clock is not None:
            self._clock.join()
        if self._display is not None:
            self._display.close()

    def show(self, detail: str = "", done: int = 0) -> None:
        """Report the state of the work."""
        _, before, counted = self._latest
        if done != before:
            counted = time.perf_counter() - self._began
        self._latest = f"{self._title} {detail}".strip(), done, counted
        self._draw()

    def _keep_drawing(self) -> None:
        while not self._ended.wait(REDRAW_SECONDS):
            self._draw()

    def _draw(self) -> None:
        if self._display is None or (elapsed := time.perf_counter() - self._began) < QUIET_SECONDS:
            return
        with self._drawing:
            text, done, counted = self._latest
            left = counted / done * self._total - elapsed if self._total and done else 0
            self._display.draw(State(text, done, self._total, elapsed, left if left > 0 else None))


def _display_here() -> Display | None:
    if multiprocessing.parent_process() is not None:
        return None
    # A kernel has imported IPython already.
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    if get_shell is not None and hasattr(get_shell(), "kernel"):
        return _Notebook()
    if sys.stderr is None:
        return None
    return _Terminal() if sys.stderr.isatty() else _Log()


class _Terminal:
    def __init__(self) -> None:
        self._bar: Any = None

    def draw(self, state: State) -> None:
        if self._bar is None:
            self._start(state)
        self._bar.update(self._task, completed=state.done, description=state.text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()

    def _start(self, state: State) -> None:
        from rich import progress
        from rich.console import Console

        counts = [progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()]
        console = Console(stderr=True)
        bar = progress.Progress(
            progress.SpinnerColumn("line" if console.options.ascii_only else "dots"),
            progress.TextColumn("{task.description}", markup=False),
            *(counts if state.total else []),
            console=console,
            transient=True,
            redirect_stdout=False,
        )
        self._task = bar.add_task(state.text, total=state.total, completed=state.done)
        bar.start()
        self._bar = bar


class _Notebook:
    """Plain text needs no widgets, so every front end can show it."""

    def __init__(self) -> None:
        self._handle: Any = None
        self._drawn = 0.0

    def draw(self, state: State) -> None:
        if self._handle is None:
            from IPython.display import display

            self._handle = display({"text/plain": str(state)}, raw=True, display_id=True)
        elif state.elapsed - self._drawn >= REDRAW_SECONDS / 2:
            self._handle.update({"text/plain": str(state)}, raw=True)
        else:
            return
        self._drawn = state.elapsed

    def close(self) -> None:
        if self._handle is not None:
            self._handle.update({"text/plain": ""}, raw=True)


class _Log:
    def __init__(self) -> None:
        self._has_spoken = False

    def draw(self, state: State) -> None:
        if self._has_spoken or state.done == state.total or state.elapsed < PREDICTABLE_SECONDS:
            return
        if state.elapsed + (state.left or 0) > LONG_SECONDS:
            self._has_spoken = True
            # A log that was closed is no reason to lose the work.
            with suppress(OSError, ValueError):
                print(f"mpecdemand is still working. {state}", file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6_000 else f"{seconds / 3_600:.1f} hours"
