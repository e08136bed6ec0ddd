"""The warnings that ecops gives, and the one function that gives them."""

import contextlib
import functools
import os
import sys
import warnings
from types import FrameType

# Caches and context managers put the standard library's frames between two of ecops's own.
_OWN_FILES = (os.path.dirname(__file__) + os.sep, functools.__file__, contextlib.__file__)


class EcopsWarning(UserWarning):
    """The base of every warning from ecops."""


class DataWarning(EcopsWarning):
    """Rows or columns were left out, or labels look mistyped."""


class ConvergenceWarning(EcopsWarning):
    """An optimiser or iteration stopped short; the result has `converged` false."""


class InferenceWarning(EcopsWarning):
    """A standard error or a test may not mean what it seems to."""


def caller_frame() -> tuple[FrameType, int]:
    """The nearest frame outside ecops, and how many frames above this function's caller it is."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OWN_FILES):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[EcopsWarning]) -> None:
    """Warn at the user's line, however deep in ecops the cause is."""
    warnings.warn(message, category, stacklevel=caller_frame()[1] + 1)
