"""The likelihood as a function of θ, the search for its maximum, and what its curvature there says."""

from ecops.estimators.likelihood._any_covariance import fits_rounding, maximise
from ecops.estimators.likelihood._density import Density, Triple
from ecops.estimators.likelihood._deviance import Deviance
from ecops.estimators.likelihood._error_components import ErrorComponents, FittedComponents, WithErrors
from ecops.estimators.likelihood._function import FunctionEvaluator
from ecops.estimators.likelihood._inference import Maximum, Reporting, warn_unconverged
from ecops.estimators.likelihood._optimiser import LocalMaximum, expand
from ecops.estimators.likelihood._parametrisation import Centring, Point
from ecops.estimators.likelihood._transform import TransformedEvaluator, checked_transform
