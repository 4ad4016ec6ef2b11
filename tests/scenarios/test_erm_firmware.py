"""ERM Zapad's requirements 67 to 71: updates of IDIS meters."""

import asyncio

import pytest

from dcu.dlms.ciphering import Ciphered, Protection, Under
from dcu.dlms.cosem import ClassId
from dcu.lab.supply import RelayState
from plc.emulator.line import EVERYONE
from tests.support import firmware
from tests.support.collection import own_rows
from tests.support.firmware import REFUSED, Campaign, image_of, lose_blocks
from tests.support.hes import DISCONNECT
from tests.support.virtual_time import until

web = firmware.web


@pytest.fixture
def plc():
    return "g3"


def logged(meter):
    return [row[1] for row in own_rows(meter.model.logs[0])]


def steps(campaign):
    """On the image transfer object and the version, without repeats."""
    names = [
        f"{r.service.name.lower()} {r.items[0].index}" if r.items[0].class_id == 18 else str(r.items[0].obis)
        for _, r in campaign.requests()
    ]
    wanted = [name for name in names if name[0].isalpha() or name == "1-0:0.2.0.255"]
    return [name for name, before in zip(wanted, [None, *wanted], strict=False) if name != before]


async def test_erm67_and_71_unicast_with_every_tenth_block_skipped(site, web):
    [meter] = site.build(1, days=1, family="idis")
    campaign = await Campaign.begin(site)
    assert (await campaign.hes.action(campaign.ids[meter.name], DISCONNECT)).codes == [0]
    rows = own_rows(meter.instrument.profiles[0])
    lose_blocks(meter, range(9, 60, 10))
    site.sniffed.clear()

    await campaign.order(meter, web.image_url)
    await campaign.assert_updated(web.files["fw.bin"])

    assert campaign.blocks(meter) == [*range(60), *range(9, 60, 10)]
    assert {packet.datagram.source_port for packet in site.sniffed if packet.datagram and not packet.uplink} == {1}
    assert steps(campaign) == [
        *("get 2", "1-0:0.2.0.255", "get 5", "set 5", "get 6", "action 1", "get 3"),
        *("action 2", "get 3", "action 2", "get 3"),
        *("action 3", "get 6", "get 5", "action 4", "get 6", "1-0:0.2.0.255"),
    ]
    assert logged(meter)[-2:] == [17, 18]
    assert meter.instrument.relay.state is RelayState.DISCONNECTED
    assert own_rows(meter.instrument.profiles[0])[: len(rows)] == rows


async def test_erm68_multicast_through_the_pre_established_client(site, web):
    meters = site.build(3, days=1, family="idis")
    for meter in meters:
        meter.model.broadcast_rights.add(ClassId.IMAGE_TRANSFER)
    lose_blocks(meters[1], [7, 41])
    campaign = await Campaign.begin(site, extra=site.own_family("idis", firmware='broadcast_as = "broadcast"'))
    site.sniffed.clear()

    await campaign.order_all(web.image_url)
    await campaign.assert_updated(web.files["fw.bin"])

    assert campaign.broadcasts()[:60] == list(range(60))
    assert [block.number for block in campaign.blocks()[60:]] == [7, 41]
    multicast = [packet.datagram for packet in site.sniffed if packet.mac == EVERYONE and packet.datagram]
    sealed = [(datagram.source_port, Ciphered.decode(datagram.payload)) for datagram in multicast]
    assert {(client, message.under, message.protection) for client, message in sealed} == {
        (102, Under.BROADCAST, Protection.BOTH)
    }
    assert {p.datagram.source_port for p in site.sniffed if p.datagram and not p.uplink and p.mac != EVERYONE} == {1}
    assert await campaign.hes.read(campaign.ids[meters[0].name], "1/0-100:66.1.6*255/2") == len(multicast)


async def test_erm69_a_corrupt_image(site, web):
    [meter] = site.build(1, days=1, family="idis")
    campaign = await Campaign.begin(site)
    web.files["fw.bin"] = image_of(20, corrupt=True)

    await campaign.order(meter, web.image_url)

    assert await campaign.outcomes() == [REFUSED]
    assert await campaign.last_words() == [f"{meter.name}: the image failed the meter's verification"]
    assert (logged(meter)[-1], await campaign.read(meter, 2), campaign.calls(4)) == (51, b"P3.1.0", [])
    assert campaign.blocks(meter) == list(range(20))


@pytest.mark.parametrize("outage", ["link", "power"])
async def test_erm70_resuming_at_the_first_missing_block(site, web, outage):
    [meter] = site.build(1, days=1, family="idis")
    meter.model.flash.traits = meter.model.flash.traits._replace(has_bitmap=False)
    campaign = await Campaign.begin(site)
    await campaign.order(meter, web.image_url)
    await until(lambda: len(meter.model.flash.blocks) >= 25)

    if outage == "link":
        site.lab.line.loss = 1
    await site.lab.set_power(meter, outage == "link")
    await asyncio.sleep(300)
    held, sent = len(meter.model.flash.blocks), len(campaign.blocks())
    site.lab.line.loss = 0
    await site.lab.set_power(meter, True)

    await campaign.assert_updated(web.files["fw.bin"])
    assert campaign.blocks(meter)[sent:] == list(range(held, 60))
    assert len(campaign.calls(1)) == 1
