"""Hypothesis profiles. The default is seeded and quick; ``--hypothesis-profile=deep`` searches."""

from hypothesis import HealthCheck, settings

_COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=25, derandomize=True, **_COMMON)
settings.register_profile("deep", max_examples=500, derandomize=False, **_COMMON)
settings.load_profile("quick")
