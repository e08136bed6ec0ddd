"""The factor of a form: its strategies, the check of its accuracy, and the traces that it gives."""

from ecops.operators._factor._differences import uncancelled
from ecops.operators._factor._strategies import rewrite
from ecops.operators._factor._traces import product_trace
