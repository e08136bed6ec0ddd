"""Errors that are correlated between equations, or between units."""

from ecops.estimators.systems._parks_kmenta import Pairs
from ecops.estimators.systems._short_system import Equation, shared_periods
from ecops.estimators.systems._singular import SingularCovariance, require_definite
from ecops.estimators.systems._sur import feasible_gls
