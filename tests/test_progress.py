import inspect
import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from ecops._progress import progress, tick
from ecops._warnings import caller_frame


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("ecops._progress.monotonic", lambda: clock.now)
    return clock


def capture_stderr(monkeypatch, terminal=True):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    return stream


def test_indicator_appears_only_after_two_seconds(clock, monkeypatch):
    stderr = capture_stderr(monkeypatch)
    with progress("Fitting"):
        clock.now = 1.9
        tick()
        assert stderr.getvalue() == ""
        clock.now = 2.1
        tick()
        assert "Fitting: step 2, 00:02 elapsed" in stderr.getvalue()


@pytest.mark.parametrize("shown", [False, True])
def test_without_a_terminal_only_an_interactive_session_shows_the_indicator(clock, monkeypatch, shown):
    stderr = capture_stderr(monkeypatch, terminal=False)
    if shown:
        monkeypatch.setattr(sys, "ps1", "In : ", raising=False)
    with progress("Fitting"):
        clock.now = 60
        tick()
    assert bool(stderr.getvalue()) == shown


def test_nested_blocks_share_the_outer_indicator(clock, monkeypatch):
    stderr = capture_stderr(monkeypatch)
    with progress("Outer"):
        with progress("Inner"):
            tick()
        clock.now = 3
        with progress("Inner"):
            tick()
    assert "Outer: step 2" in stderr.getvalue()
    assert "Inner" not in stderr.getvalue()


def test_interrupt_passes_through_and_the_line_is_cleared(clock, monkeypatch):
    stderr = capture_stderr(monkeypatch)
    with pytest.raises(KeyboardInterrupt), progress("Fitting"):
        clock.now = 3
        tick()
        raise KeyboardInterrupt
    shown = stderr.getvalue()
    assert "Fitting" in shown
    assert shown.rstrip("\r").rpartition("\r")[2].isspace()
    tick()
    assert stderr.getvalue() == shown


def test_another_thread_does_not_step_the_indicator(clock, monkeypatch):
    stderr = capture_stderr(monkeypatch)
    with progress("Fitting"), ThreadPoolExecutor(1) as pool:
        clock.now = 3
        pool.submit(tick).result()
    assert stderr.getvalue() == ""


def test_decorator_keeps_the_signature_and_times_each_call_afresh(clock, monkeypatch):
    stderr = capture_stderr(monkeypatch)

    def model(seconds, *, scale=2):
        clock.now += seconds
        tick()
        return scale * seconds

    decorated = progress("Fitting")(model)
    assert inspect.signature(decorated) == inspect.signature(model)
    assert [decorated(1.5), decorated(1.5, scale=4)] == [3, 6]
    assert stderr.getvalue() == ""
    decorated(3)
    assert "Fitting: step 1" in stderr.getvalue()


def test_decorator_does_not_pass_for_the_caller():
    assert progress("Fitting")(caller_frame)()[0] is inspect.currentframe()


def test_short_work_does_not_import_tqdm():
    script = (
        "import sys; sys.modules['tqdm'] = None; sys.stderr.isatty = lambda: True\n"
        "from ecops._progress import progress, tick\n"
        "with progress('Fitting'): tick()"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
