"""Skips the docstring examples that need an extra which the extra ``test`` does not bring."""

from importlib.util import find_spec

import pytest

NEEDS = {"nonsmooth.autodiff.from_jax": "jax", "nonsmooth.autodiff.from_torch": "torch"}


def pytest_collection_modifyitems(items):
    for item in items:
        if item.name in NEEDS and find_spec(NEEDS[item.name]) is None:
            item.add_marker(pytest.mark.skip(reason=f"needs the extra {NEEDS[item.name]}"))
