"""What the models return: fits, tests, standard errors, and results by row."""

from ecops.models.results._compare import compare
from ecops.models.results._fit import Fit, Instruments, Model
from ecops.models.results._linear_rows import FixedRows, LinearRows, RandomRows
from ecops.models.results._reporting import (
    agree,
    centred_squares,
    dropped_columns,
    have_same_weights,
    labelled_fit,
    require_df,
    require_residuals,
    require_same_data,
    with_constant,
)
from ecops.models.results._restrictions import restrictions, wald_statistic
from ecops.models.results._row_results import DesignRows, RowResults, Specification
from ecops.models.results._satterthwaite import Satterthwaite, check_dof
from ecops.models.results._standard_errors import Clusters, Covariance, StandardErrors
from ecops.models.results._system_rows import FittedEquation, SystemRows, equation_index
from ecops.models.results._variances import BuiltInVariances, serial_data
from ecops.reports import TestResult, chi2_test, f_test, normal_test
