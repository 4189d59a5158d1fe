"""Shared fixtures, and hypothesis profiles.

The default profile is seeded and quick; ``--hypothesis-profile=deep`` searches.
"""

import signal
import threading

import pytest
from hypothesis import HealthCheck, settings

from nonsmooth._composite import blocks, shards

_COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=25, derandomize=True, **_COMMON)
settings.register_profile("deep", max_examples=500, derandomize=False, **_COMMON)
settings.load_profile("quick")


@pytest.fixture
def many_blocks(monkeypatch):
    """Cut even small data into blocks, and work on them in threads."""
    monkeypatch.setattr(blocks, "_BLOCK_WORK", 20)
    monkeypatch.setattr(shards, "PARALLEL_WORK", 0)


@pytest.fixture
def interruptible():
    """A shell's background jobs ignore Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)
