"""ZDA01 to 03, 05, 06 and 10 to 13."""

import asyncio

import pytest

from dcu.dlms import apdu, axdr
from dcu.dlms.data import boolean, i8, i32, octets, structure, u8, u32, u64
from dcu.dlms.services import Selection
from tests.support import firmware, host
from tests.support.collection import own_rows
from tests.support.firmware import OLD, Campaign, alike
from tests.support.hes import CLOCK, plain
from tests.support.security import (
    ALARM,
    CONNECTION,
    EVENTS,
    Event,
    ciphered,
    events,
    notified,
    notified_events,
    subscriber,
)
from tests.support.updates import FINI, FIRMWARE, INIT

cabinet, web = host.cabinet, firmware.web


async def whole_list(hes):
    return list(map(Event._make, await hes.read(0, f"{EVENTS}/2")))


async def test_zda01_the_event_list(site):
    hes = await site.start()
    ordered_at = int(site.clock.now())
    assert (await hes.action(0, "40103/0-100:0.0.2*255/1")).codes == [0]
    await site.daemon.restart.wait()
    await site.stop_daemon()
    await site.start_daemon()
    hes = await site.settle()

    listed = await whole_list(hes)
    assert [event.seq for event in listed] == list(range(1, len(listed) + 1))
    assert [event.time for event in listed] == sorted(event.time for event in listed)
    assert [(event.device_id, event.time >= ordered_at) for event in listed if event.reason == 1] == [(0, True)]
    assert await hes.read(0, "40103/0-100:0.0.2*255/2") == 2

    count, capacity = (await hes.get(0, f"{EVENTS}/3", f"{EVENTS}/4")).values
    assert count == u32(len(listed))
    assert capacity.type == count.type and capacity.value >= count.value

    entry = structure(
        u64(9), u32(77), u32(0), u8(0), i8(-1), structure(octets("key"), u8(1)), octets("zdarzenie testowe")
    )
    assert (await hes.action(0, f"{EVENTS}/1", entry)).codes == [0]
    [pushed] = (await hes.get(0, f"{EVENTS}/2", select=u64(listed[-1].seq))).value.value
    assert pushed == structure(u64(listed[-1].seq + 1), *entry.value[1:3], u8(255), *entry.value[4:])


@pytest.mark.parametrize(("reason", "setting"), [(4, ""), (2, "[dcsap.reasons]\nmeter_state = 2")])
async def test_zda02_a_meter_registers(site, reason, setting):
    [meter] = site.build(1)
    await site.lab.set_power(meter, False)
    hes = await site.start(dcsap=setting)
    last = (await whole_list(hes))[-1].seq

    await site.lab.set_power(meter, True)
    await asyncio.sleep(120)

    new = await events(hes, after=last)
    assert [(e.device_id, e.reason, e.status, e.comment) for e in new] == [(0, reason, 1, meter.name.encode())]


async def test_zda03_a_connection_is_recorded(site):
    last = (await whole_list(await site.start(meters=0)))[-1].seq

    new = await events(await site.connect(), after=last)

    assert [(e.device_id, e.reason, e.status, e.comment) for e in new] == [(0, CONNECTION, 1, b"127.0.0.1")]


async def open_and_close_the_covers(cabinet):
    for cover, is_open in (("bottom", True), ("top", True), ("top", False), ("bottom", False)):
        await cabinet.contacts.set(cover, is_open)
    return [(0, 176, 1, b"bottom"), (0, 176, 1, b"top"), (0, 176, 0, b"top"), (0, 176, 0, b"bottom")]


@pytest.mark.parametrize("plc", ["prime"])
async def test_zda05_tampering_is_recorded(site, cabinet):
    hes = await host.start(site, cabinet)
    last = (await whole_list(hes))[-1].seq

    expected = await open_and_close_the_covers(cabinet)

    assert [(e.device_id, e.reason, e.status, e.comment) for e in await events(hes, after=last)] == expected


async def test_zda06_filtering(site, web):
    async def select(backward, most, *more):
        fields = [kind(value) for kind, value in zip((u64, i32, i32), more, strict=False)]
        wanted = Selection(2, axdr.encode(structure(boolean(backward), u32(most), *fields)))
        return list(map(Event._make, await hes.read(0, f"{EVENTS}/2", wanted)))

    meters = alike(site, 2)
    campaign = await Campaign.begin(site, extra='[host]\nmode = "sandbox"')
    hes, x = campaign.hes, campaign.ids[meters[0].name]
    for _ in range(6):
        for meter in meters:
            await campaign.order(meter, web.image_url, unless=OLD)
            site.lab.set_cover(meter, True)
        assert (await hes.action(0, f"{FIRMWARE}/1", octets(f"{web.url}/none.tgz"))).codes == [0]
        await (await site.connect()).close()
        await asyncio.sleep(30)
        for meter in meters:
            site.lab.set_cover(meter, False)
    listed = await whole_list(hes)
    last, older = listed[-1].seq, listed[:-25][::-1]

    assert len(listed) > 50
    assert await select(True, 1) == listed[-1:]
    assert await select(True, 25, last - 25) == older[:25]
    assert await select(True, 25, last - 25, 0) == [event for event in older if event.device_id == 0][:25] != []
    assert await select(False, 25, 0, 0, -1) == [event for event in listed if event.device_id == 0][:25]
    starts = await select(False, 10, 0, -1, INIT)
    assert (starts, len(starts)) == ([event for event in listed if event.reason == INIT][:10], 10)
    assert {event.device_id for event in starts} == {0, *(campaign.ids[meter.name] for meter in meters)}
    of_meter = await select(True, 25, last, x, -1)
    assert of_meter == [event for event in listed[::-1] if event.device_id == x]
    assert {event.reason for event in of_meter} == {INIT, FINI, ALARM}


async def test_zda10_connections_are_notified(site):
    await site.start(meters=0)
    hes = await subscriber(site)

    await (await site.connect()).close()
    await asyncio.sleep(1)

    told = notified_events(hes)
    assert [(e.device_id, e.reason, e.status, e.comment) for e in told] == [(0, 160, n, b"127.0.0.1") for n in (1, 0)]
    assert told == (await whole_list(hes))[-2:]


@pytest.mark.parametrize("plc", ["prime"])
async def test_zda11_tampering_is_notified(site, cabinet):
    await host.start(site, cabinet)
    hes = await subscriber(site)

    expected = await open_and_close_the_covers(cabinet)

    told = notified_events(hes)
    assert [(e.device_id, e.reason, e.status, e.comment) for e in told] == expected
    assert told == (await whole_list(hes))[-4:]


@pytest.mark.parametrize("secured", [0, 1], ids=["zda12", "zda13"])
async def test_a_meters_notification_reaches_the_subscribers(site, secured):
    [meter] = site.build(1, secured=secured)
    third = await site.start()
    first, second, device_id = await subscriber(site), await subscriber(site), await third.id_of(meter)
    assert len(await third.read(device_id, CLOCK)) == 12
    assert [m.protection for m in ciphered(site.sent_by(meter)[-1:])] == [3] * secured

    site.lab.set_cover(meter, True)
    await asyncio.sleep(5)

    sniffed = site.sent_by(meter)[-1]
    assert [message.protection for message in ciphered([sniffed])] == [3] * secured
    assert notified(first) == notified(second) == [(device_id, site.clear_text(meter, sniffed, uplink=True))]
    assert plain(axdr.decode(apdu.decode(notified(first)[0][1]).item.data)) == own_rows(meter.model.logs[1])[-1][1]
    assert all(reply.message_id for reply in third.received)
