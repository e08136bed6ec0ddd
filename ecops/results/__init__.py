"""What the models return: a `Fit`, the records that it is made of, its standard errors and its tables."""

from ecops.results._compare import compare
from ecops.results._effects import FixedEffects, PredictedEffects
from ecops.results._fit import Fit
from ecops.results._plots import plot_operator
from ecops.results._records import Coefficients, Covariance, Disturbances, Instruments, Model, Statistics
from ecops.results._rows import FittedEquation, RowResults, Specification, System, equation_index
from ecops.results._satterthwaite import KenwardRoger, Satterthwaite, check_dof, likelihood_dof
from ecops.results._standard_errors import Clusters, StandardErrors
from ecops.results._variances import BuiltInVariances, error_family, rows_with_errors
from ecops.results._wald import restrictions, wald_statistic
