"""Who goes first, and who waits."""

import asyncio

import pytest

from dcu.dlms import apdu
from dcu.dlms.data import i8, octets
from dcu.dlms.obis import Obis
from dcu.lab.supply import RelayState
from tests.support.hes import (
    CLOCK,
    DISCONNECT,
    DISPLAY,
    INFORMATION,
    NAME,
    PROFILE,
    RECONNECT,
    URGENT,
)
from tests.support.proxy import FIRMWARE
from tests.support.virtual_time import elapsed_since, monotonic


async def test_a_command_waits_for_a_meter_whose_absence_is_not_known_yet(site, one):
    hes, meter, device_id = one
    await site.lab.set_power(meter, False)
    command = hes.action(device_id, DISCONNECT)
    await asyncio.sleep(10)
    await site.lab.set_power(meter, True)

    assert (await command).codes == [0]


async def test_one_sessions_requests_to_a_meter_keep_their_order_through_an_outage(site, one):
    hes, meter, device_id = one
    await site.lab.set_power(meter, False)
    writes = [hes.set(device_id, DISPLAY, octets(b"%d" % number)) for number in range(10)]
    await asyncio.sleep(100)
    await site.lab.set_power(meter, True)
    await asyncio.gather(*writes)
    assert meter.model.display == [b"%d" % number for number in range(10)]


async def test_an_urgent_request_overtakes_reads_but_not_its_own_sessions_commands(site, one):
    hes, meter, device_id = one
    other = await site.connect()
    reads = [session.get(device_id, CLOCK) for session in (other, hes) for _ in range(10)]
    hes.action(device_id, DISCONNECT)

    assert (await hes.action(device_id, RECONNECT, invoke=URGENT)).payload == bytes.fromhex("C701C10000")

    assert sum(read.done() for read in reads) <= 1
    await asyncio.gather(*reads)
    assert [apdu.decode(raw).items[0].index for raw in site.sent_to(meter) if raw[0] == 0xC3] == [1, 2]


@pytest.mark.slow
async def test_a_long_read_and_silent_meters_hold_up_nobody(site):
    site.build(8, days=60)
    await site.start()
    hes = await site.direct()
    ids = [await hes.id_of(meter) for meter in site.lab.households]
    deaf = {meter.mac for meter in site.lab.households[3:7]}
    site.disturb(lambda packet: packet.uplink and packet.mac in deaf, times=10_000)
    others = [hes.get(device_id, PROFILE) for device_id in ids[:7]]
    await asyncio.sleep(60)

    began = monotonic()
    assert await hes.read(ids[7], CLOCK)

    assert elapsed_since(began) < 6
    assert not any(other.done() for other in others)
    await asyncio.gather(*others)
    assert all(len(site.sent_to(meter)) < 45 for meter in site.lab.households[3:7])


async def test_a_request_that_the_meter_ignores_does_not_block_the_others(site, one):
    hes, meter, device_id = one
    site.disturb(lambda packet: bytes(Obis(1, 0, 0, 2, 0)) in packet.datagram.payload, times=1000)
    began = monotonic()

    ignored, in_a_list = hes.get(device_id, FIRMWARE), hes.get(device_id, FIRMWARE, NAME)
    assert (await hes.action(device_id, f"{INFORMATION}/1")).codes == [0]

    assert await (await site.connect()).read(device_id, NAME) == meter.serial
    assert ((await ignored).size, (await in_a_list).codes) == (-5, [250, 0])
    assert elapsed_since(began) < 400


async def test_a_mixed_list_keeps_its_place_in_the_sessions_order(one):
    hes, meter, device_id = one
    hes.action(device_id, "8/0-0:1.0.0/6", i8(0), f"{INFORMATION}/9", i8(0), DISCONNECT, i8(0))
    assert (await hes.action(device_id, RECONNECT)).codes == [0]
    await asyncio.sleep(30)
    assert meter.instrument.relay.state is RelayState.CONNECTED
