"""Keeps the default run short. CI runs the tests that it leaves out, with `-m slow`."""

from collections import Counter

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of the cases of a test that is marked `thinned(k)`, all but every k-th one are slow."""
    seen = Counter()
    for item in items:
        if marker := item.get_closest_marker("thinned"):
            if seen[item.function] % marker.args[0]:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1
