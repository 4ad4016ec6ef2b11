"""DCSAP29 and 80 to 91."""

import asyncio
from itertools import groupby, pairwise

import pytest

from dcu.dlms.ciphering import TAGS, Protection
from dcu.dlms.data import Type, u8
from dcu.lab.meter import IDLE_TIMEOUT
from plc.emulator.line import EVERYONE, Kind
from tests.support import firmware
from tests.support.firmware import (
    CONTROL,
    NEW,
    OLD,
    TRANSFERRING,
    VERSION,
    WAITING,
    Campaign,
    alike,
    image_of,
    makes,
    rule,
)
from tests.support.security import ciphered
from tests.support.updates import FINI, INIT
from tests.support.virtual_time import until
from tests.support.web import WEB, log_in

web = firmware.web


def assert_steady_progress(seen):
    statuses, percents = zip(*seen, strict=True)
    assert [status for status, _ in groupby(statuses) if status >= TRANSFERRING or status <= 0] in (
        [5, 6, 7, 0],
        [5, 7, 0],
    )
    assert all(earlier <= later for earlier, later in pairwise(percents))
    assert len(set(percents)) > 5
    assert percents[-1] == 100


def services(site):
    """In the firmware association, without its opening and release, and the exception of a meter that has restarted."""
    data = (packet.datagram for packet in site.sniffed if packet.kind is Kind.DATA)
    return [
        datagram.payload
        for datagram in data
        if 3 in datagram[:2] and datagram.payload[0] not in b"\x60\x61\x62\x63\xd8"
    ]


async def start_one_after_the_other(campaign, url):
    """L1 gets its first blocks by unicast, and the order for L2 turns that into a broadcast."""
    l1, l2 = campaign.site.lab.households
    first = await campaign.order(l1, url)
    await until(lambda: len(campaign.blocks()) >= 4)
    assert {block.to for block in campaign.blocks()} == {l1.mac}
    assert await campaign.order(l2, url) > first


async def test_dcsap29_the_objects_about_a_meter(site):
    hes = await site.start(meters=1)
    device_id = await hes.id_of(site.lab.households[0])
    u32, i32, os, none = Type.U32, Type.I32, Type.OCTETS, (Type.OCTETS, b"")
    expected = {
        "40102/0-100:64.0.0": [u32, Type.STRUCTURE, u32, (os, b"SAG2030000001"), u32, u32, u32, u32, i32, u32, u32],
        "40101/0-100:64.0.1": [(os, OLD), none, (u32, 0), (i32, 0), (i32, 0), (Type.U8, 0)],
        "40160/0-100:160.0.1": [Type.ARRAY],
        **{
            f"40199/0-100:65.0.{x}": [(Type.ENUM, 0), (Type.U8, int(x != 6)), none, none, none, none, (u32, 0)]
            for x in (2, 3, 4, 6)
        },
        **{f"1/0-100:66.{d}.{x}": [(u32, 0)] for d in (0, 128) for x in (2, 3, 4)},
        **{f"1/0-100:66.1.{x}": [(u32, 0)] for x in (4, 6)},
    }

    for target, attributes in expected.items():
        for index, wanted in enumerate([os, *attributes], 1):
            value = (await hes.get(device_id, f"{target}*255/{index}")).value
            assert (value if isinstance(wanted, tuple) else value.type) == wanted, (target, index)


@pytest.mark.parametrize("policy", [0, 2], ids=["dcsap80", "dcsap81"])
async def test_an_update_by_broadcast(site, web, policy):
    l1, l2 = alike(site, 2, robust=True)
    campaign, image = await Campaign.begin(site), image_of(220)
    web.files["fw.bin"] = image
    for meter in (l1, l2) * bool(policy):
        await campaign.secure(meter, policy)
    site.sniffed.clear()

    await start_one_after_the_other(campaign, web.image_url)
    seen = await asyncio.gather(campaign.follow(l1, step=2), campaign.follow(l2, step=2))

    assert [to for to, _ in groupby(block.to for block in campaign.blocks())] == [l1.mac, EVERYONE, l2.mac]
    assert sorted(campaign.blocks(l1) + campaign.broadcasts()) == list(range(220))
    assert campaign.blocks(l2) == campaign.blocks(l1)
    during = [to for to, _ in groupby(to for to, _ in campaign.requests())]
    during = during[during.index(EVERYONE) : -during[::-1].index(EVERYONE)]
    assert {l1.mac, l2.mac} < set(during), "no keep-alives"
    for meter in (l1, l2):  # the firmware association, and again after the meter's restart
        assert sum(p.mac == meter.mac and p.datagram[0] == 3 and p.datagram[2][0] == 0x60 for p in site.sniffed) == 2
    messages = services(site)
    assert {payload[0] in TAGS for payload in messages} == {bool(policy)}
    assert any(image[20_000:20_016] in payload for payload in messages) == (not policy)
    for each in seen:
        assert_steady_progress(each)
    await campaign.assert_updated(image)
    assert await campaign.hes.read(campaign.ids[l2.name], VERSION) == NEW
    assert len(web.requests) == 1


@pytest.mark.parametrize("policy", [0, 2, 3], ids=["dcsap82", "dcsap83", "dcsap84"])
async def test_an_update_by_unicast(site, web, policy):
    [l1] = alike(site, 1)
    campaign, image = await Campaign.begin(site), web.files["fw.bin"]
    if policy:
        await campaign.secure(l1, policy)
    site.sniffed.clear()

    update_id = await campaign.order(l1, web.image_url)
    assert_steady_progress(await campaign.follow(l1))

    assert campaign.blocks() == [(l1.mac, number) for number in range(60)]
    messages = services(site)
    assert [message.protection for message in ciphered(messages)] == [Protection(policy)] * len(messages) * bool(policy)
    assert any(image[2000:2016] in payload for payload in messages) == (not policy)
    await campaign.assert_updated(image)
    assert await campaign.hes.read(campaign.ids[l1.name], VERSION) == NEW
    assert await campaign.story(l1) == [(INIT, 0, update_id), (FINI, 0, update_id)]


async def test_dcsap85_a_conditional_update_of_a_current_meter(site, web):
    [l1] = alike(site, 1)
    campaign = await Campaign.begin(site)
    current = await campaign.hes.read(campaign.ids[l1.name], VERSION)
    site.sniffed.clear()

    await campaign.order(l1, web.image_url, unless=current)

    assert (await campaign.follow(l1))[-1] == (0, 100)
    assert [str(request.items[0]) for _, request in campaign.requests()] == ["1/1-0:0.2.0.255/2"]
    assert (web.requests, l1.model.flash.running) == ([], None)


async def test_dcsap86_a_conditional_update_of_an_outdated_meter(site, web):
    [l1] = alike(site, 1)
    campaign = await Campaign.begin(site)
    assert await campaign.hes.read(campaign.ids[l1.name], VERSION) != NEW

    await campaign.order(l1, web.image_url, unless=NEW)

    assert_steady_progress(await campaign.follow(l1))
    assert campaign.blocks(l1) == list(range(60))
    await campaign.assert_updated(web.files["fw.bin"])
    assert await campaign.hes.read(campaign.ids[l1.name], VERSION) == NEW


@pytest.mark.parametrize("connected", [False, True], ids=["dcsap87", "dcsap88"])
async def test_automatic_updates(site, web, connected):
    with makes("SAG", "SAG", "SAG", "LAB"):
        l1, l2, l3, l4 = meters = site.build(4, days=1)
    l3.model.flash.version, l4.model.flash.version = b"V2.20", OLD
    for meter in meters:
        await site.lab.set_power(meter, connected)
    campaign, reader = await Campaign.begin(site, extra=WEB), await log_in(site, "reader")
    web.files["fw.bin"] = image_of(20)

    await campaign.set_rules(rule("SAG203???????", OLD, web.image_url, NEW))
    assert f"SAG203??????? V2.14 V3.00 {web.image_url}" in (await reader.get("/firmware/schedule")).words
    for meter in meters:
        await site.lab.set_power(meter, True)
    listed = await (await site.settle()).meters()

    campaign.ids = {name: entry.device_id for name, entry in listed.items()}
    await campaign.assert_updated(web.files["fw.bin"], [l1, l2])
    assert [[reason for reason, *_ in await campaign.story(meter)] for meter in meters] == [[INIT, FINI]] * 2 + [[]] * 2
    assert (l3.model.flash.version, l4.model.flash.version, len(web.requests)) == (b"V2.20", OLD, 1)

    status, story = (await reader.get("/firmware")).words, (await reader.get("/events")).words
    for meter in (l1, l2):
        assert await campaign.hes.read(campaign.ids[meter.name], VERSION) == NEW
        assert f"{meter.name} V3.00 Succeeded" in status
        assert f"A firmware update began {meter.name} the schedule" in story
        assert f"A firmware update succeeded {meter.name}" in story
    for meter in (l3, l4):
        assert meter.name not in status and f"A firmware update began {meter.name}" not in story
        assert f"A meter joined {meter.name}" in story


async def test_dcsap89_the_meter_is_away_during_a_unicast_update(site, web):
    [l1] = alike(site, 1)
    campaign, image = await Campaign.begin(site), image_of(100)
    web.files["fw.bin"] = image
    await campaign.order(l1, web.image_url)

    for percent in (10, 60):
        await campaign.reach(l1, percent)
        await site.switch_off(l1)
        held, standing, sent = len(l1.model.flash.blocks), await campaign.standing(l1), len(campaign.blocks())
        await asyncio.sleep(60)
        assert l1.name not in await campaign.hes.present()
        assert (await campaign.standing(l1), standing[0], len(campaign.blocks())) == (standing, WAITING, sent)

        await site.lab.set_power(l1, True)
        await until(lambda: len(campaign.blocks()) > sent)  # noqa: B023
        assert campaign.blocks(l1)[sent] == held
        assert await campaign.read(l1, 7) >= standing[1] >= percent

    assert_steady_progress(await campaign.follow(l1))
    assert {block.to for block in campaign.blocks()} == {l1.mac}
    await campaign.assert_updated(image)
    assert await campaign.hes.read(campaign.ids[l1.name], VERSION) == NEW
    assert len(campaign.calls(1)) == 1


async def test_dcsap90_meters_are_away_during_a_broadcast_update(site, web):
    l1, l2 = alike(site, 2, robust=True)
    campaign, image = await Campaign.begin(site), image_of(600)
    web.files["fw.bin"] = image
    await start_one_after_the_other(campaign, web.image_url)
    await until(campaign.broadcasts)

    await site.lab.set_power(l1, False)
    await until(lambda: campaign.blocks(l2), step=5)
    await site.until_gone(l1)
    assert campaign.blocks()[-1].to == l2.mac

    await site.switch_off(l2)
    sent, held = len(campaign.blocks()), set(l2.model.flash.blocks)
    await asyncio.sleep(60)
    assert [await campaign.read(meter, 6) for meter in (l1, l2)] == [WAITING] * 2
    assert len(campaign.blocks()) == sent

    for meter in (l1, l2):
        await site.lab.set_power(meter, True)
    assert_steady_progress(await campaign.follow(l1, step=5))
    await campaign.assert_updated(image)
    later = campaign.blocks()[sent:]
    assert held.isdisjoint(block.number for block in later if block.to != l1.mac)
    assert [block.number for block in later if block.to == EVERYONE][-50:] == list(range(550, 600))
    assert [await campaign.hes.read(campaign.ids[meter.name], VERSION) for meter in (l1, l2)] == [NEW] * 2
    assert len(campaign.calls(1)) == 2


async def test_dcsap91_pausing(site, web):
    l1, l2 = alike(site, 2, robust=True)
    campaign, image = await Campaign.begin(site), image_of(180)
    web.files["fw.bin"] = image
    await start_one_after_the_other(campaign, web.image_url)
    await asyncio.sleep(120)

    assert (await campaign.hes.set(0, f"{CONTROL}/6", u8(1))).codes == [0]
    await asyncio.sleep(1)
    sent, standings = len(site.sniffed), [await campaign.standing(meter) for meter in (l1, l2)]
    assert [(status, 0 < percent < 99) for status, percent in standings] == [(TRANSFERRING, True)] * 2
    await asyncio.sleep(IDLE_TIMEOUT)
    assert (len(site.sniffed), [await campaign.standing(meter) for meter in (l1, l2)]) == (sent, standings)
    assert [await campaign.hes.read(0, f"{CONTROL}/{index}") for index in (6, 7)] == [2, 1]

    assert (await campaign.hes.set(0, f"{CONTROL}/6", u8(0))).codes == [0]
    assert_steady_progress(await campaign.follow(l1, step=2))
    await campaign.assert_updated(image)
    assert campaign.blocks(l1) + campaign.broadcasts() == list(range(180))
    assert campaign.blocks(l2) == campaign.blocks(l1)
    assert [await campaign.hes.read(campaign.ids[meter.name], VERSION) for meter in (l1, l2)] == [NEW] * 2
