import contextlib

import pytest

from peers.host import Host
from peers.pki import Pki


@pytest.fixture
def own():
    """Takes something that has `close`, and closes it when the test ends."""
    with contextlib.ExitStack() as stack:
        yield lambda thing: stack.enter_context(contextlib.closing(thing))


@pytest.fixture
def start(own, tmp_path):
    """Starts a host with a configuration."""
    return lambda config, *flags, **options: own(Host(tmp_path, config, *flags, **options))


@pytest.fixture
def pki(tmp_path):
    return Pki(tmp_path)
