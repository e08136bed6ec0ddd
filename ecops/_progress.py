"""A progress indicator for long fits, which short fits and scripts never see."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_QUIET_SECONDS = 2.0
_bar: ContextVar[Any] = ContextVar("ecops_progress", default=None)


@contextmanager
def progress(description: str) -> Iterator[None]:
    """Show the count of `tick`s on stderr once a block or a decorated function has run for two seconds.

    It is drawn only in a terminal or an interactive session, such as a notebook. Inner blocks share the outermost one.
    """
    is_watched = hasattr(sys, "ps1") or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    if _bar.get() is not None or not is_watched:
        yield
        return
    from tqdm import tqdm

    line = "{desc}: step {n}, {elapsed} elapsed"
    with tqdm(desc=description, bar_format=line, delay=_QUIET_SECONDS, leave=False, miniters=1) as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def tick() -> None:
    """Count one step of the enclosing `progress` block, if there is one."""
    if (bar := _bar.get()) is not None:
        bar.update()
