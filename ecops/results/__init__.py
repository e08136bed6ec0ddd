"""What the models return: fits, tests, standard errors, and results by row."""

from ecops.reports import TestResult, chi2_test, f_test, normal_test
from ecops.results._compare import compare
from ecops.results._fit import Fit, Instruments, Model
from ecops.results._linear_rows import FixedRows, LinearRows, RandomRows
from ecops.results._reporting import (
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
from ecops.results._restrictions import restrictions, wald_statistic
from ecops.results._row_results import DesignRows, RowResults, Specification
from ecops.results._satterthwaite import Satterthwaite, check_dof
from ecops.results._standard_errors import Clusters, Covariance, StandardErrors
from ecops.results._system_rows import FittedEquation, SystemRows, equation_index
from ecops.results._variances import BuiltInVariances, serial_data
