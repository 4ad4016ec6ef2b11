"""The short way to a range of cached rows gives what the general way does."""

import asyncio
import struct
from unittest import mock

from dcu.dcsap.inlet import Inlet
from dcu.dcsap.ranges import RangeRequest
from dcu.dlms.data import boolean, octets, u32
from dcu.dlms.selection import ByRange
from dcu.dlms.services import Service
from dcu.dlms.timestamp import DateTime
from dcu.objects.devices import Devices
from tests.support.collection import DAY, HOUR, ROW_LIMIT, between, buffer_requests, stamp
from tests.support.hes import CACHE, PROFILE, URGENT, encoded, item


def test_only_one_whole_message_is_recognised():
    payload = encoded(Service.GET, item(PROFILE, select=between(0, DAY)))

    def message(size):
        return struct.pack(">IQi", 5, 6, size) + payload

    whole = message(len(payload))
    assert RangeRequest.recognise(whole).header == (5, 6, len(payload))
    for other in (b"", whole[:-1], whole + whole, whole + b"\n", message(len(payload) + 1), message(-1)):
        assert RangeRequest.recognise(other) is None


async def test_both_ways_give_the_same_replies(site, many_days):
    [meter] = site.build(1, days=4)
    hes = await site.start(collection="")
    device_id, now = await hes.id_of(meter), int(site.clock.now())
    bounds = [*map(stamp, (now - 3 * DAY, now - 30 * HOUR, now + DAY)), octets(DateTime().encode())]
    bounds += [octets(DateTime(2026, 3, 9, None, 12, 0).encode()), octets(DateTime(2026, 2, 30, 1, 0, 0).encode())]

    async def replies():
        found = []
        for limit in (0, 1, 64):
            await hes.set(0, ROW_LIMIT, u32(limit))
            for select in (ByRange(start, end).to_selection() for start in bounds for end in bounds):
                found.append((await hes.get(device_id, PROFILE, select=select, invoke=URGENT)).payload)
        return found

    with mock.patch.object(Devices, "ask_meter", autospec=True, side_effect=Devices.ask_meter) as general_way:
        quick = await replies()
    assert general_way.call_count == 3 * 11  # those with February 30
    with mock.patch.object(RangeRequest, "recognise", return_value=None):
        assert await replies() == quick

    asked = len(buffer_requests(site, meter))
    await hes.set(0, CACHE, boolean(False))
    await hes.read(device_id, PROFILE, between(now - DAY, now))
    assert len(buffer_requests(site, meter)) == asked + 1


async def test_sessions_that_ask_together_each_get_their_own_reply(site, many_days):
    [meter] = site.build(1, days=2)
    hes = await site.start(collection="")
    device_id, now = await hes.id_of(meter), int(site.clock.now())
    asked = [(device_id, between(now - hours * HOUR, now)) for hours in (3, 9, 30)] + [(99, between(0, now))]
    alone = [await hes.get(device, PROFILE, select=select, invoke=URGENT) for device, select in asked]
    others = [await site.connect() for _ in asked]

    with mock.patch.object(Devices, "one_view", autospec=True, side_effect=Devices.one_view) as views:
        together = await asyncio.gather(
            *(one.get(to, PROFILE, select=what, invoke=URGENT) for one, (to, what) in zip(others, asked, strict=True))
        )

    assert [(one.size, one.payload) for one in together] == [(one.size, one.payload) for one in alone]
    assert (len({one.size for one in alone}), alone[-1].size, views.call_count) == (4, -1, 1)


async def test_a_head_end_that_closes_its_side_after_asking_gets_the_rows(site, many_days):
    [meter] = site.build(1, days=2)
    hes = await site.start(collection="")
    device_id, now = await hes.id_of(meter), int(site.clock.now())
    payload = encoded(Service.GET, item(PROFILE, select=between(now - DAY, now)))
    expected = await hes.send(device_id, payload)
    reader, writer = await asyncio.open_connection(*site.daemon.dcsap)
    await asyncio.sleep(1)

    writer.write(struct.pack(">IQi", device_id, 6, len(payload)) + payload)
    writer.write_eof()

    assert await reader.read() == struct.pack(">IQi", device_id, 6, expected.size) + expected.payload
    writer.close()


async def test_nothing_is_answered_ahead_of_what_came_before_it():
    inlet, offered = Inlet(), []

    def answer(received):
        offered.append(received)
        return received == b"range"

    reading = asyncio.create_task(inlet.read_unanswered(100, answer))
    await asyncio.sleep(0)
    for received in (b"range", b"other", b"range"):
        inlet.feed_data(received)

    assert (await reading, offered) == (b"otherrange", [b"range", b"other"])
