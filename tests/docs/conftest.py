import gc

import pytest

from beam_meb.__main__ import COLLECT_EVERY


@pytest.fixture(autouse=True, scope="module")
def _collect_as_the_command_does():
    """Most of an example's time goes on building Beam's graph, which makes many small objects."""
    before = gc.get_threshold()
    gc.set_threshold(COLLECT_EVERY)
    yield
    gc.set_threshold(*before)
