"""The verification kit: compare any operator or estimator with dense algebra.

`check_operator`, `assert_equal` and the references in `dense` need nothing beyond ecops.
`strategies` needs the "testing" extra.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from ecops.testing import dense
from ecops.testing._check import check_operator
from ecops.testing._comparisons import assert_equal

if TYPE_CHECKING:
    from ecops.testing import strategies

__all__ = ["assert_equal", "check_operator", "dense", "strategies"]


def __getattr__(name: str) -> ModuleType:
    if name == "strategies":
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
