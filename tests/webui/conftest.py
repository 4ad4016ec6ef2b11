import pytest

from tests.support.web import quick_hashes


@pytest.fixture(autouse=True)
def quick():
    with quick_hashes():
        yield
