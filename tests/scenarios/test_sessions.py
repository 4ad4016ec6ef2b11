"""The acceptance scenarios about connections, sessions and the concentrator's own objects."""

import asyncio

from dcu import __version__
from dcu.config import settings, toml
from dcu.dlms.data import Type, boolean, i8, octets, structure, u8, u32, u64
from dcu.dlms.services import Service
from tests.support.hes import CACHE, METER_LIST, OPEN_SESSIONS, encoded, item, plain
from tests.support.virtual_time import elapsed_since, monotonic


async def test_dcsap01_connecting_to_the_dcu(site):
    assert settings.load(toml.shipped("dcu.toml")).dcsap.listen.port == 16000
    hes = await site.start()

    for _ in range(12):
        await asyncio.sleep(300)
        hes.writer.write(bytes.fromhex("00000007 1122334455667788 00000000"))
        await asyncio.sleep(1)
        assert hes.received.pop() == (7, 0x1122334455667788, 0, b"")
    assert not hes.closed.done()


async def test_dcsap02_starting_the_session(site):
    await (await site.start()).close()

    hes = await site.connect()
    reply = await hes.send(0, bytes.fromhex("C001C1 9C42 0064000005FF 03 00"))
    assert reply.payload == bytes.fromhex("C401C1 00 15 0000000000000001")

    await hes.close()
    assert await (await site.connect()).read(0, OPEN_SESSIONS) == 1


async def test_dcsap03_maintaining_and_closing_session(site):
    hes = await site.start()

    for _ in range(4):
        await asyncio.sleep(300)
        assert (await hes.send(0, b""))[2:] == (0, b"")

    silent_since = monotonic()
    await asyncio.wait_for(hes.closed, 15 * 60)
    assert 10 * 60 <= round(elapsed_since(silent_since)) <= 15 * 60


async def test_dcsap04_opening_parallel_sessions(site):
    first = await site.start()
    second = await site.connect()
    assert await second.read(0, OPEN_SESSIONS) == 2

    await asyncio.sleep(60)
    await first.close()

    assert await second.read(0, OPEN_SESSIONS) == 1


async def test_dcsap08_session_independence(site):
    first = await site.start()
    second = await site.connect()

    assert await first.read(0, OPEN_SESSIONS) == 2
    await asyncio.sleep(5)
    assert not second.received
    assert not second.closed.done()

    assert (await second.get(0, METER_LIST)).value.type is Type.ARRAY
    await second.close()
    await asyncio.sleep(5)
    assert len(first.received) == 1

    assert await first.read(0, OPEN_SESSIONS) == 1


async def test_dcsap28_session_objects(site):
    hes = await site.start()
    defaults = {
        "32.0.0": boolean(True),
        "32.0.1": boolean(False),
        "63.0.0": u8(1),
        "63.0.1": u32(600),
        "63.0.2": u32(64),
        "32.1.0": u8(0),
        "32.1.1": octets(b""),
        "32.1.2": u8(1),
    }
    for name, default in defaults.items():
        reply = await hes.get(0, f"1/0-100:{name}*255/2")
        assert not reply.response.with_list
        assert reply.value == default


async def test_dcsap41_dlms_query_handling(site):
    hes = await site.start()
    firmware, push = "40101/0-100:0.0.1*255", "40001/0-100:0.0.3*255"

    def entry(text):
        return structure(u64(0), u32(0), u32(0), u8(0), i8(0), octets(text))

    reply = await hes.get(0, f"{firmware}/2")
    assert (reply.payload[:2], reply.value) == (b"\xc4\x01", octets(__version__))

    reply = await hes.get(0, *(f"{firmware}/{index}" for index in (2, 4, 66, 5)))
    assert (reply.payload[:2], reply.codes) == (b"\xc4\x03", [0, 0, 4, 0])
    assert [value and value.type for value in reply.values] == [Type.OCTETS, Type.U32, None, Type.I32]

    reply = await hes.set(0, CACHE, boolean(True))
    assert (reply.payload[:2], reply.codes) == (b"\xc5\x01", [0])

    true = boolean(True)
    reply = await hes.set(0, CACHE, true, f"{firmware}/2", true, "1/0-100:32.0.1*255/2", true)
    assert (reply.payload[:2], reply.codes) == (b"\xc5\x05", [0, 3, 0])

    reply = await hes.action(0, f"{push}/2", entry("action-normal-1"))
    assert (reply.payload[:2], reply.codes) == (b"\xc7\x01", [0])

    calls = (
        f"{push}/2",
        entry("action-list-1"),
        f"{push}/66",
        entry("action-list-1a"),
        f"{push}/2",
        entry("action-list-2"),
    )
    reply = await hes.action(0, *calls)
    assert (reply.payload[:2], reply.codes) == (b"\xc7\x03", [0, 4, 0])

    pushed = [event[5] for event in plain((await hes.get(0, f"{push}/2")).value) if event[3] == 255]
    assert pushed == [b"action-normal-1", b"action-list-1", b"action-list-2"]


async def test_dcsap42_invalid_dlms_query(site):
    hes = await site.start()

    reply = await hes.send(0, encoded(Service.GET, item(CACHE))[:-1])

    assert (reply.size, reply.payload) == (-4, b"")
    assert await hes.read(0, CACHE) is True
