"""A formula and a data frame in, a labelled `Fit` out; specification tests."""

from ecops.data import Design, design
from ecops.models._between import between
from ecops.models._first_difference import first_difference
from ecops.models._hausman_taylor import hausman_taylor
from ecops.models._mixed import mixed
from ecops.models._mundlak import mundlak
from ecops.models._parks_kmenta import parks_kmenta
from ecops.models._pooled import pooled
from ecops.models._random_coefficients import random_coefficients
from ecops.models._random_effects import random_effects
from ecops.models._systems import multivariate, sur
from ecops.models._within import within
from ecops.models.diagnostics import (
    breusch_pagan,
    dependence_test,
    effects_f,
    hausman,
    honda,
    likelihood_ratio,
    poolability,
    serial_test,
)
from ecops.models.dynamic import dynamic_gmm
from ecops.results import Fit, TestResult, compare

__all__ = [
    "Design",
    "Fit",
    "TestResult",
    "between",
    "breusch_pagan",
    "compare",
    "dependence_test",
    "design",
    "dynamic_gmm",
    "effects_f",
    "first_difference",
    "hausman",
    "hausman_taylor",
    "honda",
    "likelihood_ratio",
    "mixed",
    "multivariate",
    "mundlak",
    "parks_kmenta",
    "poolability",
    "pooled",
    "random_coefficients",
    "random_effects",
    "serial_test",
    "sur",
    "within",
]
