import asyncio
import logging
import os
import random

import pytest
from hypothesis import HealthCheck, settings

from tests.support.site import Site, rare_chores
from tests.support.virtual_time import VirtualLoop

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

for name in ("DCU_CONFIG", "DCU_HOST", "DCU_CA", "DCU_CERT", "DCU_KEY"):  # or a test could command the user's own
    os.environ.pop(name, None)


def pytest_asyncio_loop_factories(config, item):
    return {"real": asyncio.new_event_loop} if item.get_closest_marker("real_time") else {"virtual": VirtualLoop}


@pytest.fixture(autouse=True)
def seeded():
    """The daemon draws its invoke ids at random, and their bytes shift the timing of a long run."""
    random.seed(0)


@pytest.fixture(autouse=True)
def no_hidden_failure(caplog):
    """A background task or callback that fails is only logged, and must fail the test all the same."""
    caplog.set_level(logging.DEBUG, "dcu")
    caplog.set_level(logging.DEBUG, "plc")
    yield
    records = [*caplog.get_records("call"), *caplog.get_records("teardown")]
    assert not [record.getMessage() for record in records if record.exc_info]


@pytest.fixture
def many_days():
    with rare_chores():
        yield


@pytest.fixture
def plc():
    return "prime"


@pytest.fixture
async def site(tmp_path, plc):
    site = Site(tmp_path, plc)
    yield site
    await site.close()


def pytest_collection_modifyitems(items):
    """The weeks take longest, so they start first."""
    items.sort(key=lambda item: item.path.name != "test_week.py")
