"""Ω of each model as an operator; serial processes; parametrised families."""

from ecops.covariance._components import error_components, require_panel, with_effects
from ecops.covariance._error_families import ErrorFamily, FittedErrors, RowsWithErrors, triangle_labels
from ecops.covariance._families import (
    ErrorComponentsFamily,
    Family,
    NamedFamily,
    checked_covariance,
    checked_symmetric,
    family,
)
from ecops.covariance._parameters import (
    Correlation,
    CovarianceMatrix,
    Parameter,
    Real,
    Space,
    Variance,
    lower_triangle,
    symmetric_matrix,
    triangle,
)
from ecops.covariance._processes import (
    AR,
    AR1,
    ARMA,
    MA1,
    Blocks,
    Exponential,
    Matern,
    Process,
    SeasonalAR,
    Unstructured,
)
from ecops.covariance._systems import correlated_autoregressions, independent_autoregressions, system_covariance
from ecops.covariance._wansbeek_kapteyn import WansbeekKapteyn, wansbeek_kapteyn
