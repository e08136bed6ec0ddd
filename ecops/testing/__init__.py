"""The verification kit: compare any operator or estimator with dense algebra.

`check_operator`, `assert_equal` and the references in `dense` need nothing beyond ecops.
`strategies` needs the "testing" extra.
"""

import lazy_loader

from ecops.testing import dense
from ecops.testing._check import check_operator
from ecops.testing._comparisons import assert_equal

__all__ = ["assert_equal", "check_operator", "dense", "strategies"]
__getattr__, _, _ = lazy_loader.attach(__name__, ["strategies"])
