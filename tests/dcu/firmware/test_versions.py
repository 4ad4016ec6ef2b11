"""A SPODES meter's mandatory version is its metrology's. That of the application, which updates change, is optional."""

from dcu.dlms.cosem import ClassId
from dcu.dlms.obis import Obis
from dcu.lab import images
from tests.support import firmware
from tests.support.firmware import NEW, Campaign

web = firmware.web


async def test_an_update_goes_by_the_version_of_the_application(site, web):
    [meter] = site.build(1, days=0, family="spodes")
    campaign = await Campaign.begin(site)
    web.files["fw.bin"] = images.make(NEW, 1000)
    assert await campaign.read(meter, 2) == b"4.12"

    await campaign.order(meter, web.image_url, unless=NEW)

    await campaign.assert_updated(web.files["fw.bin"])


async def test_without_that_the_version_of_the_metrology_counts(site, web):
    [meter] = site.build(1, days=0, family="spodes")
    del meter.objects.find(ClassId.DATA, Obis(0, 0, 96, 1, 8)).attributes[2]
    campaign = await Campaign.begin(site)
    assert await campaign.read(meter, 2) == b"1.0"

    await campaign.order(meter, web.image_url, unless=b"1.0")

    assert (await campaign.outcomes(), web.requests) == ([0], [])
