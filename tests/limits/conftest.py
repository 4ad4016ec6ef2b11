"""Input past the limits of docs/limits.md, against real processes whose memory could not hold it."""

import pytest

from tests.limits.capped import capped_demo


@pytest.fixture(scope="package")
def shared_daemon(tmp_path_factory):
    with capped_demo(tmp_path_factory.mktemp("limits")) as daemon:
        yield daemon


@pytest.fixture
def daemon(shared_daemon):
    pid = shared_daemon.pid
    yield shared_daemon
    shared_daemon.assert_serves()
    assert shared_daemon.pid == pid, "the daemon was started again"
