import pytest


@pytest.fixture
async def one(site):
    """A session, a meter, and its device id."""
    hes = await site.start()
    meter = site.lab.households[0]
    site.sniffed.clear()
    return hes, meter, await hes.id_of(meter)
