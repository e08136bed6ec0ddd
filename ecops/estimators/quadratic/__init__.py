"""Variance components from quadratic forms."""

from ecops.estimators.quadratic._amemiya import WithinFit, within_fit
from ecops.estimators.quadratic._coefficients import CLOSED_FORMS, closed_form_components
from ecops.estimators.quadratic._forms import QUADRATIC_METHODS, quadratic_components
from ecops.estimators.quadratic._minque import minque, minque_components
