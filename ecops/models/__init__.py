"""A formula and a data frame in, a labelled `Fit` out; specification tests."""

from ecops.data import Design, design
from ecops.models._dynamic import dynamic_gmm
from ecops.models._instrumented_effects import hausman_taylor
from ecops.models._least_squares import between, first_difference, pooled, within
from ecops.models._mixed import mixed
from ecops.models._mundlak import mundlak
from ecops.models._random_coefficients import random_coefficients
from ecops.models._random_effects import random_effects
from ecops.models._systems import multivariate, parks_kmenta, sur
from ecops.models._tests_of_pooling import breusch_pagan, effects_f, honda, poolability
from ecops.models._tests_of_residuals import dependence_test, serial_test
from ecops.models._tests_of_two_fits import hausman, likelihood_ratio
from ecops.reports import TestResult
from ecops.results import Fit, compare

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
