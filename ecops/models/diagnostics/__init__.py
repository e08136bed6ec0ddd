"""Specification tests."""

from ecops.models.diagnostics._dependence import dependence_test
from ecops.models.diagnostics._hausman import hausman
from ecops.models.diagnostics._likelihood_ratio import likelihood_ratio
from ecops.models.diagnostics._serial import serial_test
from ecops.models.diagnostics._specification import breusch_pagan, effects_f, honda, poolability
