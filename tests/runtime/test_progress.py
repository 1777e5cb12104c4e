"""What progress shows in a notebook and in a log. The solvers' tests cover a terminal."""

import io
import sys
import threading
from types import SimpleNamespace

import pytest

from mpecdemand.runtime import progress
from mpecdemand.runtime.progress import Progress


@pytest.fixture
def clock(monkeypatch):
    """Time passes only when a test says so, and no thread draws meanwhile."""
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(Progress, "_keep_drawing", lambda self: None)
    return clock


@pytest.fixture
def notebook(monkeypatch):
    """Stand in for a kernel, and record each text that its one output holds."""
    seen = SimpleNamespace(outputs=0, texts=[], drawn=threading.Event())

    def update(bundle, raw):
        seen.texts.append(bundle["text/plain"])
        seen.drawn.set()

    def display(bundle, raw, display_id):
        seen.outputs += 1
        update(bundle, raw)
        return SimpleNamespace(update=update)

    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None)))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    return seen


def work(clock, seconds, total):
    with Progress("Ends", total) as shown:
        for done, step in enumerate(seconds, start=1):
            clock.now += step
            shown.show(done=done)


def test_a_notebook_gets_one_line_that_updates_and_is_cleared(clock, notebook, capsys):
    work(clock, [1, 99, 0.01, 300], 4)
    assert notebook.outputs == 1
    assert notebook.texts == [
        "Ends: 2 of 4 done (2 min so far, about 2 min left)",
        "Ends: 4 of 4 done (7 min so far)",
        "",
    ]
    assert capsys.readouterr() == ("", "")


def test_quick_work_leaves_no_output_in_a_notebook(clock, notebook):
    work(clock, [0.1] * 5, 5)
    assert notebook.outputs == 0


def test_the_line_appears_during_the_first_task_and_goes_after_an_interrupt(notebook, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0.01)

    def interrupted():
        with Progress("Starts", 3):
            assert notebook.drawn.wait(60)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert notebook.texts[0].startswith("Starts: 0 of 3 done")
    assert notebook.texts[-1] == ""
    assert Progress._open == 0


@pytest.mark.parametrize(
    ("seconds", "total", "line"),
    [
        ([4] * 10, 10, ""),
        ([3] + [0.01] * 99, 100, ""),
        ([100], 1, ""),
        ([4] * 30, 30, "Ends: 3 of 30 done (12 s so far, about 2 min left)"),
        ([20] * 3, 1_000, "Ends: 1 of 1,000 done (20 s so far, about 5.5 hours left)"),
        ([25] * 5, None, "Ends (75 s so far)"),
    ],
)
def test_a_log_gets_one_line_about_long_work_only(clock, capsys, seconds, total, line):
    work(clock, seconds, total)
    assert capsys.readouterr() == ("", line and f"mpecdemand is still working. {line}\n")


def test_ipython_without_a_kernel_is_no_notebook(clock, notebook, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: None))
    work(clock, [50, 50], 2)
    assert notebook.outputs == 0
    assert "1 of 2 done" in capsys.readouterr().err


def test_inner_work_and_workers_are_silent(clock, notebook, monkeypatch, capsys):
    with Progress("Outer"):
        work(clock, [100] * 3, 3)
    monkeypatch.setattr(progress.multiprocessing, "parent_process", object)
    work(clock, [100] * 3, 3)
    assert notebook.outputs == 0
    assert capsys.readouterr() == ("", "")


def test_work_goes_on_without_standard_error(clock, monkeypatch, capsys):
    class Broken(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    for stream in None, Broken():
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            work(clock, [100] * 3, 3)
    assert capsys.readouterr().out == ""
