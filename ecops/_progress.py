"""A progress indicator for long fits, which short fits and scripts never see."""

import functools
import sys
from collections.abc import Callable
from contextvars import ContextVar, Token
from time import monotonic
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_QUIET_SECONDS = 2.0


class progress:
    """Count the steps of some work, and show the count on stderr once the work has run for two seconds.

    As a context manager it yields `tick`; as a decorator it covers each call. It is drawn by `tick`, and only in a
    terminal or a notebook. Blocks within a block share the outermost indicator.

    Examples:
        >>> with progress("Summing") as step:
        ...     for _ in range(3):
        ...         step()
    """

    def __init__(self, description: str) -> None:
        self._description = description
        self._token: Token[progress | None] | None = None
        self._bar: Any = None

    def __enter__(self) -> Callable[[], None]:
        if _active.get() is None:
            self._started, self._steps = monotonic(), 0
            self._token = _active.set(self)
        return tick

    def __exit__(self, *exception: object) -> None:
        token, bar, self._token, self._bar = self._token, self._bar, None, None
        if token is not None:
            _active.reset(token)
        if bar is not None:
            bar.close()

    def __call__(self, function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        # Not contextlib's decorator: its frame lies outside ecops, so it would pass for the caller's.
        description = self._description

        @functools.wraps(function)
        def with_progress(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            with progress(description):
                return function(*args, **kwargs)

        return with_progress

    def _step(self) -> None:
        self._steps += 1
        if self._bar is not None:
            self._bar.update()
        elif (elapsed := monotonic() - self._started) >= _QUIET_SECONDS and _someone_is_watching():
            from tqdm import tqdm

            self._bar = tqdm(desc=self._description, initial=self._steps, leave=False, miniters=1, bar_format="{desc}")
            if self._bar.disable:  # by TQDM_DISABLE
                return
            self._bar.start_t -= elapsed
            self._bar.bar_format = "{desc}: step {n}, {elapsed} elapsed"
            self._bar.refresh()


_active: ContextVar[progress | None] = ContextVar("ecops_progress", default=None)


def tick() -> None:
    """Count one step of the enclosing `progress` block, if there is one."""
    if (indicator := _active.get()) is not None:
        indicator._step()


def _someone_is_watching() -> bool:
    """Whether stderr is a terminal or a notebook's cell, rather than a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
