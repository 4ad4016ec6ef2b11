"""DCSAP54, and 95 to 97."""

import asyncio
from itertools import pairwise

import pytest

from dcu.dlms import apdu, axdr
from dcu.dlms.data import u32
from dcu.dlms.services import CONFIRMED, Service
from plc.emulator.line import EVERYONE
from tests.scenarios import test_meter_requests, test_meter_security, test_profiles
from tests.support import tls
from tests.support.emergency import EMERGENCY, SENT, broadcasts, in_emergency, profile
from tests.support.security import events
from tests.support.site import rare_chores


async def send_and_watch(site, hes, repeats, interval):
    """Gives the share of the powered meters in which the profile becomes active."""
    seen, wanted = broadcasts(site), profile(site, repeats * 5 + 60)
    start = site.clock.now() + repeats * 5 + 60

    reply = await hes.action(0, f"{EMERGENCY}/1", wanted)
    assert reply.payload == bytes.fromhex("C70141 00 00")
    assert (await events(hes))[-1][2:5] == (0, SENT, 1)
    await asyncio.sleep(start + 30 - site.clock.now())

    assert len(seen) == repeats
    for _, packet in seen:
        request = apdu.decode(packet.datagram.payload)
        assert (packet.mac, packet.datagram.source_port, request.invoke & CONFIRMED) == (EVERYONE, 0x66, 0)
        assert (request.service, request.with_list, str(request.items[0])) == (
            Service.SET,
            False,
            "71/0-0:17.0.1.255/8",
        )
        assert axdr.decode(request.items[0].data) == wanted
    gaps = [later - earlier for (earlier, _), (later, _) in pairwise(seen)]
    flood = site.lab.line.timing.air_time(
        40, len({m.relay for m in site.lab.households if m.powered}), acknowledged=False
    )
    assert sum(gaps) / len(gaps) == pytest.approx(max(interval, flood), rel=0.2 if flood > interval else 0.01)
    meters = [meter for meter in site.lab.households if meter.powered]
    return sum(in_emergency(site, meter, wanted) for meter in meters) / len(meters)


async def set_repetition(hes, repeats, milliseconds):
    for attribute, value in ((2, repeats), (3, milliseconds)):
        assert (await hes.set(0, f"{EMERGENCY}/{attribute}", u32(value))).codes == [0]


async def test_dcsap95_an_emergency_broadcast(site):
    hes = await site.start(meters=3)
    repeats, milliseconds = [await hes.read(0, f"{EMERGENCY}/{attribute}") for attribute in (2, 3)]

    assert await send_and_watch(site, hes, repeats, milliseconds / 1000) == 1


async def test_dcsap96_repeats_and_their_interval(site):
    hes = await site.start(meters=1)
    await set_repetition(hes, 5, 1000)

    assert await send_and_watch(site, hes, 5, 1) == 1


@pytest.mark.slow
async def test_dcsap97_nearly_all_of_200_and_215_meters_get_it(site):
    later = site.build(215, days=0)[200:]
    for meter in later:
        await site.lab.set_power(meter, False)
    site.lab.line.loss = 0.1
    with rare_chores():
        await site.lab.start()
        await site.start_daemon()
        await asyncio.sleep(12 * 3600)
        hes = await site.connect()
        assert len(await hes.present()) == 200 + 1
        await set_repetition(hes, 300, 2000)

        assert await send_and_watch(site, hes, 300, 2) >= 0.95

        for meter in later:
            await site.lab.set_power(meter, True)
        await asyncio.sleep(12 * 3600)
        assert await send_and_watch(site, await site.connect(), 300, 2) >= 0.85


async def dcsap64(site):
    [meter] = site.build(1)
    hes = await site.start()
    await site.switch_off(meter)
    site.sniffed.clear()
    await test_meter_security.test_encryption_and_signing(
        site, (hes, meter, await hes.id_of(meter)), "management", 3, 3
    )


@pytest.mark.parametrize(
    "scenario",
    [
        test_meter_requests.test_dcsap11_remote_change_of_the_relay_state,
        test_meter_requests.test_dcsap34_changing_the_tariff_calendar,
        test_profiles.test_dcsap40_time_stamps_in_queries,
        dcsap64,
        test_dcsap95_an_emergency_broadcast,
    ],
    ids=["11", "34", "40", "64", "95"],
)
async def test_dcsap54_scenarios_over_tls(site, scenario):
    sessions = tls.insist(site)

    await scenario(site)

    assert sessions
    assert all(hes.writer.get_extra_info("cipher") for hes in sessions if not hes.closed.done())
