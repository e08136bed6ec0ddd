"""Arrays and operators in, estimates out."""

from ecops.estimators._estimate import Estimate, best_linear
from ecops.estimators._gmm import gmm
from ecops.estimators._least_squares import gls, least_squares
from ecops.estimators._maximum_likelihood import Likelihood, maximum_likelihood
from ecops.estimators._quadratic_forms import VarianceComponents, minque
from ecops.estimators._regression import Columns, Regression, independent_columns, orthonormal_basis, regress
from ecops.estimators._sandwich import SANDWICHES, BiasReduced, default_lags, meat, sandwich, warn_if_indefinite
from ecops.estimators._systems import parks_kmenta_gls, sur_gls
from ecops.estimators.likelihood import ErrorComponents, LocalMaximum, Maximum, Reporting, WithErrors
