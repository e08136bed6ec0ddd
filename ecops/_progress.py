"""A progress indicator for long fits, which short fits and scripts never see."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import Any

_QUIET_SECONDS = 2.0


class _Indicator:
    """tqdm's own `delay` will not do: making a bar starts a thread, and fixes multiprocessing's start method."""

    def __init__(self, description: str) -> None:
        self._description, self._started, self._steps = description, monotonic(), 0
        self.bar: Any = None

    def step(self) -> None:
        self._steps += 1
        if (elapsed := monotonic() - self._started) < _QUIET_SECONDS:
            return
        from tqdm import tqdm

        line = f"{self._description}: step {self._steps}, {tqdm.format_interval(elapsed)} elapsed"
        if self.bar is None:
            self.bar = tqdm(desc=line, bar_format="{desc}", leave=False, miniters=1)
        self.bar.set_description_str(line, refresh=False)
        self.bar.update()


_active: ContextVar[_Indicator | None] = ContextVar("ecops_progress", default=None)


@contextmanager
def progress(description: str) -> Iterator[None]:
    """Show the count of `tick`s on stderr once a block or a decorated function has run for two seconds.

    It is drawn only in a terminal or an interactive session, such as a notebook. Inner blocks share the outermost one.
    """
    is_watched = hasattr(sys, "ps1") or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    if _active.get() is not None or not is_watched:
        yield
        return
    token = _active.set(indicator := _Indicator(description))
    try:
        yield
    finally:
        _active.reset(token)
        if indicator.bar is not None:
            indicator.bar.close()


def tick() -> None:
    """Count one step of the enclosing `progress` block, if there is one."""
    if (indicator := _active.get()) is not None:
        indicator.step()
