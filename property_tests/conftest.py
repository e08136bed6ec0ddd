"""Hypothesis profiles: "ci" is quick and repeatable; HYPOTHESIS_PROFILE=deep tries far more, on fresh seeds."""

import os

from hypothesis import HealthCheck, settings

# The first call of a kernel compiles it, so no example has a deadline.
settings.register_profile("common", deadline=None, suppress_health_check=[HealthCheck.too_slow], print_blob=True)
settings.register_profile("ci", settings.get_profile("common"), max_examples=25, derandomize=True, database=None)
settings.register_profile("deep", settings.get_profile("common"), max_examples=500, derandomize=False)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "ci"))
