"""Arrays and operators in, estimates out."""

from ecops.estimators._estimate import Estimate
from ecops.estimators._gmm import NotIdentified, gmm, overidentification, require_room
from ecops.estimators._least_squares import gls, least_squares, profile_loglik
from ecops.estimators._maximum_likelihood import Likelihood, maximum_likelihood
from ecops.estimators._parks_kmenta import Pairs
from ecops.estimators._quadratic_forms import VarianceComponents, minque
from ecops.estimators._regression import (
    Columns,
    Regression,
    gram_of_rows,
    independent_columns,
    orthonormal_basis,
    regress,
    regress_rows,
)
from ecops.estimators._sandwich import SANDWICHES, default_lags, is_indefinite, meat, sandwich, warn_indefinite
from ecops.estimators._sur import Equation, SingularCovariance, feasible_gls, require_definite, shared_periods
from ecops.estimators.likelihood import ErrorComponents, LocalMaximum, Maximum, Reporting, SerialData

__all__ = ["Estimate", "Likelihood", "gls", "gmm", "least_squares", "maximum_likelihood", "minque", "sandwich"]
