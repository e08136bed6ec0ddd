"""Exact, composable operators for the covariance matrices of panel data, and the estimators built on them."""

from ecops import operators
from ecops._warnings import ConvergenceWarning, DataWarning, EcopsWarning, InferenceWarning
from ecops.covariance import (
    AR,
    AR1,
    MA1,
    Blocks,
    ErrorComponentsFamily,
    Family,
    Process,
    Reduction,
    SeasonalAR,
    Unstructured,
    WansbeekKapteyn,
    error_components,
    wansbeek_kapteyn,
)
from ecops.operators import Operator, StructureError
from ecops.operators._limits import limits
from ecops.panel import Panel

__version__ = "0.1.0"

__all__ = [
    "AR",
    "AR1",
    "MA1",
    "Blocks",
    "ConvergenceWarning",
    "DataWarning",
    "EcopsWarning",
    "ErrorComponentsFamily",
    "Family",
    "InferenceWarning",
    "Operator",
    "Panel",
    "Process",
    "Reduction",
    "SeasonalAR",
    "StructureError",
    "Unstructured",
    "WansbeekKapteyn",
    "error_components",
    "limits",
    "operators",
    "wansbeek_kapteyn",
]
