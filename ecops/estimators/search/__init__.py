"""The search for the maximum of a likelihood, and what its curvature there says."""

from ecops.estimators.search._centring import Centring
from ecops.estimators.search._chart import Chart
from ecops.estimators.search._climb import Peak, near
from ecops.estimators.search._error_components import PROCESSES, ErrorComponents, SerialData
from ecops.estimators.search._inference import Maximum, Reporting
from ecops.estimators.search._starts import maximise
