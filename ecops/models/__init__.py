"""A formula and a data frame in, a labelled `Fit` out; specification tests."""

from ecops.models._compare import compare
from ecops.models._design import Design, design
from ecops.models._fit import Fit
from ecops.models._least_squares import between, pooled
from ecops.models._parks_kmenta import parks_kmenta
from ecops.models._random_effects import mundlak, random_coefficients, random_effects
from ecops.models._specification import breusch_pagan, effects_f, hausman, honda, poolability
from ecops.models._systems import multivariate, sur
from ecops.models._test_result import TestResult
from ecops.models._within import within

__all__ = [
    "Design",
    "Fit",
    "TestResult",
    "between",
    "breusch_pagan",
    "compare",
    "design",
    "effects_f",
    "hausman",
    "honda",
    "multivariate",
    "mundlak",
    "parks_kmenta",
    "poolability",
    "pooled",
    "random_coefficients",
    "random_effects",
    "sur",
    "within",
]
