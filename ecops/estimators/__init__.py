"""Arrays and operators in, estimates out."""

from ecops.estimators._deviance import Likelihood, warn_unconverged
from ecops.estimators._estimate import Estimate
from ecops.estimators._least_squares import gls, least_squares, profile_loglik
from ecops.estimators._maximum_likelihood import maximum_likelihood
from ecops.estimators._orthonormal import OrthonormalFit
from ecops.estimators._regression import EXACT_FIT, Columns, Regression, conditioned, reconditioned
from ecops.estimators._sandwich import SANDWICHES, default_lags, meat, sandwich
from ecops.estimators._within_fit import within_fit
from ecops.estimators.quadratic import (
    CLOSED_FORMS,
    QUADRATIC_METHODS,
    Miniature,
    closed_form_components,
    minque,
    minque_components,
    quadratic_components,
)
from ecops.estimators.search import PROCESSES, Coordinates, Profile, SerialSearch
from ecops.estimators.systems import Pairs, SingularCovariance, feasible_gls, require_definite, shared_periods

__all__ = ["Estimate", "gls", "least_squares", "maximum_likelihood", "minque", "sandwich"]
