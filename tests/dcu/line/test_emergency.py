"""Emergency broadcasts beyond the scenarios."""

import asyncio

import pytest

from dcu.dlms.ciphering import Ciphered, Protection
from dcu.dlms.data import enum, octets, structure, u8, u16, u32
from tests.support.emergency import EMERGENCY, SENT, broadcasts, in_emergency, limiter, profile
from tests.support.security import events
from tests.support.virtual_time import monotonic


async def send(hes, wanted, repeats=3, interval=1000):
    assert (await hes.set(0, f"{EMERGENCY}/2", u32(repeats), f"{EMERGENCY}/3", u32(interval))).codes == [0, 0]
    return (await hes.action(0, f"{EMERGENCY}/1", wanted)).codes


@pytest.mark.parametrize("plc", ["prime", "g3"])
async def test_it_goes_ahead_of_a_backfill_and_of_waiting_requests(site):
    site.build(6, days=10)
    await site.lab.start()
    await site.start_daemon(collection="")
    await asyncio.sleep(75)
    hes = await site.connect()
    reads = [hes.get(entry.device_id, "8/0-0:1.0.0/2") for entry in (await hes.meters()).values() for _ in range(10)]
    seen, began = broadcasts(site), monotonic()

    assert await send(hes, profile(site), 5, 2000) == [0]
    await asyncio.sleep(11)

    assert [time - began for time, _ in seen] == pytest.approx([0.7, 2.7, 4.7, 6.7, 8.7], abs=0.7)
    assert not all(read.done() for read in reads)


async def test_meters_with_a_policy_get_it_under_their_broadcast_key(site):
    secured, plain, keyless = site.build(3)
    hes = await site.start()
    setup = secured.model.pre_established()
    setup.required = Protection.ENCRYPTED
    for meter, key in ((secured, setup.keys.broadcast), (keyless, b"")):
        association = "40199/0-100:65.0.6"
        assert (
            await hes.set(await hes.id_of(meter), f"{association}/2", enum(2), f"{association}/6", octets(key))
        ).codes == [0, 0]
    seen, wanted = broadcasts(site), profile(site, 30)

    assert await send(hes, wanted) == [0]
    await asyncio.sleep(60)

    sealed = [
        Ciphered.decode(packet.datagram.payload).counter for _, packet in seen if packet.datagram.payload[0] == 0xDB
    ]
    assert (len(seen), sealed) == (6, [1, 2, 3])
    assert in_emergency(site, secured, wanted)
    assert in_emergency(site, plain, wanted)
    assert (await events(hes, SENT))[-1].comment.endswith(b"3 times; no common key for 1 meters")


async def test_a_new_order_replaces_one_that_is_still_being_repeated(site):
    hes = await site.start(meters=1)
    await send(hes, profile(site), 100)
    await asyncio.sleep(5)

    await send(hes, later := profile(site, number=0))
    await asyncio.sleep(120)

    assert limiter(site, site.lab.households[0], 8) == later


async def test_the_repeats_outlast_a_modem_reboot_and_a_power_cut(site):
    hes = await site.start(meters=1)
    seen = broadcasts(site)
    await send(hes, profile(site), 10, 5000)
    await asyncio.sleep(12)

    site.lab.modem.reboot()
    await asyncio.sleep(25)
    before = len(seen)
    await site.stop_dead()
    await site.start_daemon()
    await asyncio.sleep(120)
    await site.stop_daemon()
    await site.start_daemon()
    await asyncio.sleep(60)

    assert (3 < before < 14, len(seen) - before in (10, 11)) == (True, True)  # one that goes too early does not count


@pytest.mark.parametrize("plc", ["prime", "g3"])
async def test_an_order_that_meets_a_modem_reboot_goes_on_until_the_meters_are_back(site):
    hes, wanted = await site.start(meters=6), profile(site, 300)
    site.lab.modem.reboot()

    while await send(hes, wanted) != [0]:
        await asyncio.sleep(1)
    await asyncio.sleep(200)

    assert [limiter(site, meter, 8) for meter in site.lab.households] == [wanted] * 6


async def test_requests_to_dead_meters_do_not_come_between_the_repeats(site):
    hes = await site.start(meters=5)
    for meter in site.lab.households[1:]:
        device_id = await hes.id_of(meter)
        await site.lab.set_power(meter, False)
        hes.get(device_id, "8/0-0:1.0.0/2")
    seen = broadcasts(site)

    await send(hes, profile(site))
    await asyncio.sleep(20)

    assert (len(seen), seen[-1][0] - seen[0][0] < 2.5) == (3, True)


async def test_a_failing_disk_holds_up_only_the_ciphered_copy_and_is_reported(site):
    secured, plain = site.build(2)
    hes, wanted = await site.start(), profile(site)
    await hes.set(await hes.id_of(secured), "40199/0-100:65.0.6/2", enum(2), "40199/0-100:65.0.6/6", octets(bytes(16)))

    with site.failing_disk():
        assert (await hes.action(0, f"{EMERGENCY}/1", wanted)).codes == [0]
        await asyncio.sleep(5)

    assert limiter(site, plain, 8) == wanted
    assert (await events(hes, SENT))[-1].comment.endswith(b"never in 1 of its 2 forms: no frame counter can be had")


async def test_without_a_modem_the_head_end_is_told(site):
    hes = await site.start(meters=1)
    site.lab.modem.cable.unplug()
    await asyncio.sleep(60)

    assert await send(hes, profile(site)) == [2]
    assert [event.status for event in await events(hes, SENT)] == [-1]


async def test_wrong_values_send_nothing(site):
    hes = await site.start(meters=1)
    seen, time = broadcasts(site), profile(site).value[1]

    for wrong in (
        u8(1),
        structure(u16(1), time),
        structure(u32(65536), time, u32(1)),
        structure(u16(1), octets("now"), u32(1)),
    ):
        assert await send(hes, wrong) == [12]
    assert (await hes.set(0, f"{EMERGENCY}/2", u32(0), f"{EMERGENCY}/3", u32(2**31))).codes == [12, 12]

    await asyncio.sleep(5)
    assert seen == []
