"""The factor of a form: its strategies, the check of its accuracy, and the traces that it gives."""

from ecops.operators._factor import _differences, _kronecker_pair, _strategies, _traces  # each registers its rules
