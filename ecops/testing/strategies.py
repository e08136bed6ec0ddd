"""Hypothesis strategies for panels, processes, covariances and operators. They need the "testing" extra.

Every example is small enough for dense algebra.
"""

from ecops._checks import import_extra

import_extra("hypothesis", "testing", "ecops.testing.strategies")

from ecops.testing._panels import covariances, panels, processes  # noqa: E402
from ecops.testing._trees import operators  # noqa: E402

__all__ = ["covariances", "operators", "panels", "processes"]
