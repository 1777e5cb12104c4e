"""A progress line on standard error. It appears only on a terminal, and only once the work has proved slow."""

import multiprocessing
import sys
import time
from typing import Any, ClassVar

QUIET_SECONDS = 1.5


class Progress:
    """A context manager. While one is open, those opened inside it stay silent."""

    _open: ClassVar[int] = 0

    def __init__(self, title: str, total: int | None = None) -> None:
        self._title, self._total = title, total
        self._display: Any = None

    def __enter__(self) -> "Progress":
        on_terminal = sys.stderr is not None and sys.stderr.isatty() and multiprocessing.parent_process() is None
        self._wanted = on_terminal and Progress._open == 0
        self._began = time.perf_counter()
        Progress._open += 1
        return self

    def __exit__(self, *_: object) -> None:
        Progress._open -= 1
        if self._display is not None:
            self._display.stop()

    def show(self, detail: str = "", done: int = 0) -> None:
        """Report the state of the work."""
        if not self._wanted or time.perf_counter() - self._began < QUIET_SECONDS:
            return
        if self._display is None:
            self._start()
        self._display.update(self._task, completed=done, description=f"{self._title} {detail}".strip())

    def _start(self) -> None:
        from rich import progress
        from rich.console import Console

        bar = [progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()]
        self._display = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            *(bar if self._total else []),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._display.add_task(self._title, total=self._total)
        self._display.start()
