"""Arrays and operators in, estimates out."""

from ecops.estimators._bias_reduced import BiasReduced, bias_reduced
from ecops.estimators._estimate import Estimate, best_linear
from ecops.estimators._gmm import IdentificationError, gmm
from ecops.estimators._least_squares import gls, least_squares
from ecops.estimators._maximum_likelihood import Likelihood, maximum_likelihood
from ecops.estimators._quadratic_forms import VarianceComponents, minque
from ecops.estimators._regression import Columns, Regression, independent_columns, orthonormal_basis, regress
from ecops.estimators._sandwich import SANDWICHES, default_lags, is_indefinite, meat, sandwich, warn_indefinite
from ecops.estimators._systems import parks_kmenta_gls, sur_gls
from ecops.estimators.likelihood import ErrorComponents, LocalMaximum, Maximum, Reporting, SerialData
