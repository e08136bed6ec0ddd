"""The likelihood as a function of θ, with its derivatives."""

from ecops.estimators.likelihood._differences import Differences
from ecops.estimators.likelihood._function import FunctionReader
from ecops.estimators.likelihood._reader import Reader, Slopes
from ecops.estimators.likelihood._sums import Loadings, SumsReader
from ecops.estimators.likelihood._surface import Quadratic, Surface
