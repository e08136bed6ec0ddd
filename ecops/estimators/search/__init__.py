"""Searches for the maximum of a likelihood."""

from ecops.estimators.search._components import Profile
from ecops.estimators.search._newton import Minimum
from ecops.estimators.search._parameters import ParameterSearch
from ecops.estimators.search._serial import PROCESSES, SerialData, SerialSearch
