"""Arrays and operators in, estimates out."""

from ecops.estimators._estimate import Estimate
from ecops.estimators._least_squares import gls, least_squares
from ecops.estimators._likelihood import maximum_likelihood
from ecops.estimators._minque import minque
from ecops.estimators._sandwich import sandwich

__all__ = ["Estimate", "gls", "least_squares", "maximum_likelihood", "minque", "sandwich"]
