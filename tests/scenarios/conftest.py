import pytest


@pytest.fixture(params=["prime", "g3"])
def plc(request):
    """Every scenario runs on both modems, unless it names one."""
    return request.param
