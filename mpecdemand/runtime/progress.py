"""A progress line on standard error. It appears only on a terminal, and only after a short delay."""

import multiprocessing
import sys
import threading
import time
from typing import Any, ClassVar

QUIET_SECONDS = 1.5


class Progress:
    """A context manager. While one is open, those opened inside it stay silent."""

    _open: ClassVar[int] = 0

    def __init__(self, title: str, total: int | None = None) -> None:
        self._title, self._total = title, total
        self._display: Any = None
        self._drawing = threading.Lock()
        self._state: dict[str, Any] = {"completed": 0, "description": title}

    def __enter__(self) -> "Progress":
        on_terminal = sys.stderr is not None and sys.stderr.isatty() and multiprocessing.parent_process() is None
        self._wanted, self._began = on_terminal and Progress._open == 0, time.perf_counter()
        # The first call to `show` may come late, so a timer draws the line too.
        self._timer = threading.Timer(QUIET_SECONDS, self._draw)
        self._timer.daemon = True
        if self._wanted:
            self._timer.start()
        Progress._open += 1
        return self

    def __exit__(self, *_: object) -> None:
        Progress._open -= 1
        self._timer.cancel()
        if self._timer.is_alive():
            self._timer.join()
        if self._display is not None:
            self._display.stop()

    def show(self, detail: str = "", done: int = 0) -> None:
        """Report the state of the work."""
        self._state = {"completed": done, "description": f"{self._title} {detail}".strip()}
        if self._wanted and time.perf_counter() - self._began >= QUIET_SECONDS:
            self._draw()

    def _draw(self) -> None:
        with self._drawing:
            if self._display is None:
                self._start()
            self._display.update(self._task, **self._state)

    def _start(self) -> None:
        from rich import progress
        from rich.console import Console

        bar = [progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()]
        console = Console(stderr=True)
        display = progress.Progress(
            progress.SpinnerColumn("line" if console.options.ascii_only else "dots"),
            progress.TextColumn("{task.description}", markup=False),
            *(bar if self._total else []),
            console=console,
            transient=True,
            redirect_stdout=False,
        )
        self._task = display.add_task(total=self._total, **self._state)
        display.start()
        self._display = display
