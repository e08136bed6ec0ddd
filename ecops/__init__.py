"""Exact, composable operators for the covariance matrices of panel data, and the estimators built on them."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ecops import operators
    from ecops._numerics import limits
    from ecops._warnings import ConvergenceWarning, DataWarning, EcopsWarning, InferenceWarning
    from ecops.covariance import (
        AR,
        AR1,
        MA1,
        Blocks,
        Correlation,
        CovarianceMatrix,
        ErrorComponentsFamily,
        Family,
        Process,
        Real,
        SeasonalAR,
        Unstructured,
        Variance,
        WansbeekKapteyn,
        error_components,
        family,
        wansbeek_kapteyn,
    )
    from ecops.estimators import Estimate, Likelihood, gls, gmm, least_squares, maximum_likelihood, minque, sandwich
    from ecops.models import (
        Design,
        Fit,
        TestResult,
        between,
        breusch_pagan,
        compare,
        dependence_test,
        design,
        dynamic_gmm,
        effects_f,
        first_difference,
        hausman,
        hausman_taylor,
        honda,
        likelihood_ratio,
        mixed,
        multivariate,
        mundlak,
        parks_kmenta,
        poolability,
        pooled,
        random_coefficients,
        random_effects,
        serial_test,
        sur,
        within,
    )
    from ecops.operators import Operator, StructureError, plot_operator
    from ecops.panel import Panel

__version__ = "0.2.0"

__all__ = [
    "AR",
    "AR1",
    "MA1",
    "Blocks",
    "ConvergenceWarning",
    "Correlation",
    "CovarianceMatrix",
    "DataWarning",
    "Design",
    "EcopsWarning",
    "ErrorComponentsFamily",
    "Estimate",
    "Family",
    "Fit",
    "InferenceWarning",
    "Likelihood",
    "Operator",
    "Panel",
    "Process",
    "Real",
    "SeasonalAR",
    "StructureError",
    "TestResult",
    "Unstructured",
    "Variance",
    "WansbeekKapteyn",
    "between",
    "breusch_pagan",
    "compare",
    "dependence_test",
    "design",
    "dynamic_gmm",
    "effects_f",
    "error_components",
    "family",
    "first_difference",
    "gls",
    "gmm",
    "hausman",
    "hausman_taylor",
    "honda",
    "least_squares",
    "likelihood_ratio",
    "limits",
    "maximum_likelihood",
    "minque",
    "mixed",
    "multivariate",
    "mundlak",
    "operators",
    "parks_kmenta",
    "plot_operator",
    "poolability",
    "pooled",
    "random_coefficients",
    "random_effects",
    "sandwich",
    "serial_test",
    "sur",
    "wansbeek_kapteyn",
    "within",
]

# From the lightest on, so that a name loads no layer above its own.
_HOMES = ("_warnings", "operators", "_numerics", "panel", "covariance", "reports", "estimators", "models")

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """A name is loaded on first use, so that `import ecops.operators` needs neither pandas nor formulaic."""
        if name in _HOMES:
            return importlib.import_module(f"ecops.{name}")
        for home in _HOMES if name in __all__ else ():
            if (found := vars(importlib.import_module(f"ecops.{home}")).get(name)) is not None:
                globals()[name] = found
                return found
        raise AttributeError(f"module 'ecops' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
