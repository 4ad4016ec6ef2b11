"""The acceptance scenarios about the meter list and meter information."""

import asyncio

from dcu.dlms.data import Type, u64
from dcu.dlms.initiate import USUAL_CONFORMANCE
from dcu.dlms.services import Service
from dcu.dlms.timestamp import DateTime
from tests.support.collection import profile_range
from tests.support.hes import INFORMATION, MEDIA, METER_LIST, NAME, encoded, item


async def with_meters_off(site, count):
    meters = site.build(count)
    for meter in meters:
        await site.lab.set_power(meter, False)
    return await site.start(), meters


def unix(raw):
    assert DateTime.decode(raw).deviation == 0
    return DateTime.decode(raw).unix()


async def test_dcsap05_retrieving_an_empty_meter_list(site):
    hes = await site.start(meters=0, collection="")
    balancing = site.lab.balancing

    [entry] = (await hes.get(0, METER_LIST)).value.value
    assert [field.type for field in entry.value] == [
        Type.U64,
        Type.OCTETS,
        Type.U32,
        Type.OCTETS,
        Type.OCTETS,
        Type.BOOLEAN,
    ]
    [listed] = (await hes.meters()).values()
    assert (listed.manufacturer, listed.name, listed.present) == (b"BAL", balancing.serial, True)

    [extended] = (await hes.extended()).values()
    assert extended[:6] == listed
    assert (extended.medium, extended.mac, extended.plc_address) == (MEDIA["tcp"], b"", 0)
    assert (extended.family, extended.firmware, extended.association_errors) == (b"energa", b"3.2.0", 0)
    assert abs(extended.clock_offset - balancing.instrument.clock.offset) <= 1
    assert extended.profile_range == profile_range(balancing.instrument.profiles[0])


async def test_dcsap06_retrieving_non_empty_meter_list(site):
    hes = await site.start(meters=12, collection="")
    meters = site.lab.households
    for meter in meters:
        await site.lab.set_power(meter, False)
    await site.until_gone(*meters)
    hes = await site.connect()
    assert await hes.present() == {site.lab.balancing.name}

    connected, unconnected = meters[2:], meters[:2]
    for meter in connected:
        await site.lab.set_power(meter, True)
    await asyncio.sleep(120 if site.plc == "prime" else 300)

    listed, extended = await hes.meters(), await hes.extended()
    assert all(listed[meter.name].present for meter in connected)
    assert not any(listed[meter.name].present for meter in unconnected)
    assert len({listed[meter.name].manufacturer for meter in connected}) == 3
    for meter in connected:
        entry, member = extended[meter.name], site.lab.modem.network.members[meter.mac]
        parent_id = next((listed[each.name].device_id for each in meters if each.mac == meter.relay), 0)
        assert (entry.medium, entry.mac, entry.plc_address) == (MEDIA[site.plc], site.lab.mac_of(meter), member.address)
        assert entry.topology == [parent_id, member.level]
        assert (entry.family, entry.firmware) == (b"energa", await hes.read(entry.device_id, "1/1-0:0.2.0/2"))
        assert entry.profile_range == profile_range(meter.instrument.profiles[0])
    assert any(entry.topology[1] for entry in extended.values())


async def test_dcsap20_meter_list_follows_a_meter(site):
    hes, [l1, _] = await with_meters_off(site, 2)
    balancing = site.lab.balancing.name

    assert await hes.present() == {balancing}
    max_seq = max(entry.seq for entry in (await hes.meters()).values())

    connected_at = site.clock.now()
    await site.lab.set_power(l1, True)
    await asyncio.sleep(120)
    assert await hes.present() == {balancing, l1.name}
    before = (await hes.extended())[l1.name]
    assert before[:6] == (await hes.meters())[l1.name]
    assert before.seq > max_seq
    assert 0 <= unix(before.time) - connected_at < 20

    disconnected_at = site.clock.now()
    await site.lab.set_power(l1, False)
    await asyncio.sleep(300)
    assert await hes.present() == {balancing}
    after = (await hes.extended())[l1.name]
    assert after[:6] == (await hes.meters())[l1.name]
    assert after == before._replace(seq=before.seq + 1, time=after.time, present=False)
    if site.plc == "prime":
        assert abs(unix(after.time) - disconnected_at - site.lab.line.timing.keep_alive) <= 1
    assert 0 < unix(after.time) - disconnected_at <= 300


async def test_dcsap21_meter_list_since_a_change(site):
    hes = await site.start(meters=3)
    await site.switch_off(site.lab.households[0])

    everything = await hes.meters()
    assert len(everything) == 4
    seq = sorted(entry.seq for entry in everything.values())[1]

    later = await hes.meters(u64(seq))
    assert len(later) == 2
    assert later == {name: entry for name, entry in everything.items() if entry.seq > seq}


async def test_dcsap30_meter_information(site):
    hes = await site.start(meters=3)

    for meter, list_limit, pdu in zip(
        site.lab.households, (16, 16, 1), (500 if site.plc == "prime" else 344, 256, 247), strict=True
    ):
        device_id = await hes.id_of(meter)
        reply = await hes.get(device_id, *(f"{INFORMATION}/{index}" for index in range(2, 13)))

        assert reply.response.with_list
        assert reply.codes == [0] * 11
        part = dict(enumerate(reply.values, 2))
        assert {part[index].type for index in (2, 4, 6, 7, 8, 9, 11, 12)} == {Type.U32}
        assert part[3].value
        assert part[4].value == 0
        assert (part[5].type, part[5].value) == (Type.OCTETS, await hes.read(device_id, NAME))
        assert part[5].value == (await hes.meters())[meter.name].name
        assert part[6].value == list_limit
        assert part[7].value == meter.policies[1].offer.conformance & USUAL_CONFORMANCE
        assert part[8].value == await hes.read(device_id, "18/0-0:44.0.0/2")
        assert part[9].value == pdu
        assert part[10].type is Type.I32
        assert abs(part[10].value - meter.instrument.clock.offset) <= 1
        assert abs(part[10].value) <= 30
        assert 300 <= part[11].value <= 3000
        assert part[12].value > 0


async def test_dcsap32_deleting_a_meter(site):
    hes = await site.start()
    l1, l2 = site.lab.households
    device_id = await hes.id_of(l1)

    reply = await hes.send(device_id, encoded(Service.ACTION, item(f"{INFORMATION}/2")))
    assert (reply.payload[:2], reply.codes) == (b"\xc7\x01", [0])

    for wait in (0, 120):
        await asyncio.sleep(wait)
        assert set(await hes.meters()) == {l2.name, site.lab.balancing.name}
