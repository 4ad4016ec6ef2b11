import asyncio

import pytest

from dcu.dlms import axdr
from dcu.dlms.ciphering import Protection, Sender, Under, seal
from dcu.dlms.data import octets
from dcu.dlms.general_blocks import GeneralBlock
from dcu.dlms.notifications import DataNotification
from plc.modem import Datagram
from tests.support.collection import own_rows
from tests.support.hes import NAME, PROFILE
from tests.support.security import ALARM, MANAGEMENT, events, notified, setup_of, subscriber
from tests.support.site import starts

LONG = DataNotification(7, None, axdr.encode(octets(bytes(range(250)) * 4))).encode()
TO_CONFIRM = DataNotification(0x40000007, None, b"\0").encode()


@pytest.mark.parametrize("family", ["energa", "idis", "spodes"])
async def test_an_alarm_in_the_middle_of_a_request_is_kept_for_a_head_end_that_is_away(site, family):
    [meter] = site.build(1, family=family, secured=1)
    await site.start()
    hes = await site.direct()
    reply = hes.get(2, PROFILE)
    await asyncio.sleep(4)
    assert not reply.done()

    site.lab.set_cover(meter, True)

    assert len((await reply).value.value) == len(own_rows(meter.instrument.profiles[0]))
    await asyncio.sleep(5)
    await site.stop_dead()
    await site.start_daemon()
    [alarm] = await events(await site.connect(), ALARM)
    assert (alarm.device_id, alarm.data[0]) == (2, 0xC2 if family == "energa" else 0x0F)
    assert (meter.pusher.unconfirmed, meter.failures) == (None, [])


async def test_a_wired_meter_raises_alarms_too(site):
    await site.start(meters=0)
    hes = await subscriber(site)
    site.lab.set_cover(site.lab.balancing, True)
    await asyncio.sleep(1)
    assert [device_id for device_id, _ in notified(hes)] == [1]


async def test_an_alarm_whose_confirm_is_lost_is_confirmed_again_and_kept_once(site):
    [meter] = site.build(1, family="spodes")
    hes, lost = await site.start(), site.disturb(starts("10", uplink=False))

    site.lab.set_cover(meter, True)
    await asyncio.sleep(300)

    assert (len(lost), meter.pusher.unconfirmed, len(await events(hes, ALARM))) == (1, None, 1)
    assert [payload[0] for payload in site.sent_by(meter)].count(0x0F) == 2


async def test_an_alarm_is_not_confirmed_before_it_is_on_disk(site):
    [meter] = site.build(1, family="spodes")
    hes = await site.start()
    with site.failing_disk():
        site.lab.set_cover(meter, True)
        await asyncio.sleep(30)
        assert meter.pusher.unconfirmed
    await asyncio.sleep(200)
    assert (meter.pusher.unconfirmed, len(await events(hes, ALARM))) == (None, 1)


@pytest.mark.parametrize("under", [Under.GLOBAL, Under.BROADCAST])
async def test_a_ciphered_push_in_blocks(site, under):
    [meter] = site.build(1, family="idis")
    await site.start()
    hes, sealed = await subscriber(site), setup_of(meter).context().seal(LONG, under)
    parts = [sealed[start : start + 200] for start in range(0, len(sealed), 200)]
    reply = hes.get(2, NAME)

    for number, part in enumerate(parts, 1):
        block = GeneralBlock(number == len(parts), True, 0, number, 0, part)
        site.lab.send_up(meter, Datagram(1, 102, block.encode()))
    await asyncio.sleep(10)

    assert (notified(hes), (await reply).codes) == ([(2, LONG)], [0])


async def test_a_push_that_is_played_again_or_unprotected_is_refused_also_after_a_restart(site):
    [meter] = site.build(1, family="idis")
    await site.start()
    site.lab.set_cover(meter, True)
    await asyncio.sleep(5)
    genuine = site.sent_by(meter)[-1]
    await site.stop_dead()
    await site.start_daemon()
    hes = await site.settle()

    for client, payload in (
        (102, genuine),
        (102, LONG[:6] + b"\0"),
        (16, LONG[:6] + b"\0"),
        (102, genuine[:-1] + b"?"),
    ):
        site.lab.send_up(meter, Datagram(1, client, payload))
    await asyncio.sleep(5)

    assert (len(await events(hes, ALARM)), await hes.read(2, f"{MANAGEMENT}/12")) == (1, [1, 1, 2])


async def test_a_repeat_cannot_be_played_again_after_a_restart(site):
    [meter] = site.build(1, family="idis")
    await site.start()
    for _ in range(2):
        site.lab.send_up(meter, repeat := Datagram(1, 102, setup_of(meter).context().seal(TO_CONFIRM)))
        await asyncio.sleep(10)
    await site.stop_dead()
    await site.start_daemon()
    hes = await site.settle()

    site.lab.send_up(meter, repeat)
    await asyncio.sleep(10)

    assert (len(await events(hes, ALARM)), await hes.read(2, f"{MANAGEMENT}/12")) == (1, [1, 0, 0])


async def test_the_same_alarm_hours_later_is_a_new_one(site):
    [meter] = site.build(1, family="spodes")
    await site.start()
    for _ in range(2):
        site.lab.send_up(meter, Datagram(1, 64, TO_CONFIRM))
        await asyncio.sleep(7200)
    assert len(await events(await site.connect(), ALARM)) == 2


async def test_a_high_counter_under_the_broadcast_key_shuts_out_no_alarm(site):
    [meter] = site.build(1, family="idis")
    hes, setup = await site.start(), setup_of(meter)
    keys = setup.keys.broadcast, setup.keys.authentication
    sealed = seal(LONG[:6] + b"\0", Protection.BOTH, *keys, Sender(setup.title, 10**6), Under.BROADCAST)
    site.lab.send_up(meter, Datagram(1, 102, sealed))
    await asyncio.sleep(10)

    site.lab.set_cover(meter, True)
    await asyncio.sleep(30)

    assert len(await events(hes, ALARM)) == 2
