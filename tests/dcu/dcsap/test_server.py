"""A head-end that misbehaves gets the protocol's error, and no other one notices."""

import asyncio
import random
import socket
import struct

import pytest

from dcu.dcsap import server, session
from dcu.dlms.data import array, boolean, i8, i32, octets, structure, u8, u16, u32, u64
from dcu.dlms.services import MAX_MESSAGE, Selection, Service
from plc.emulator.line import INSTANT
from tests.support.hes import (
    CACHE,
    CLIENT,
    CLOCK,
    EXTENDED_LIST,
    METER_LIST,
    NAME,
    OPEN_SESSIONS,
    TIMEOUT,
    encoded,
    item,
)
from tests.support.virtual_time import elapsed_since, monotonic, until

EVENTS = "40001/0-100:0.0.3"


def message(device_id, payload, size=None):
    return struct.pack(">IQi", device_id, 9, len(payload) if size is None else size) + payload


@pytest.fixture
async def sessions(site):
    """One to misbehave with. The other must still work afterwards."""
    bystander = await site.start()
    yield await site.connect()
    assert bystander.received == []
    assert await bystander.read(1, NAME) == site.lab.balancing.serial


@pytest.mark.parametrize("size", [-1, -(2**31), 65537, 2**31 - 1])
async def test_a_wrong_size_ends_the_session(sessions, size):
    sessions.writer.write(message(0, bytes(100_000), size))
    await sessions.closed
    assert sessions.received == [(0, 9, -2, b"")]


@pytest.mark.parametrize(("sent", "ids"), [(3, (0, 0)), (14, (1, 9)), (20, (1, 9))])
async def test_an_unfinished_message_ends_the_session_however_it_trickles(sessions, sent, ids):
    began = monotonic()
    for byte in message(1, encoded(Service.GET, item(CLOCK)))[:sent]:
        sessions.writer.write(bytes([byte]))
        await asyncio.sleep(1)
    await sessions.closed
    assert sessions.received == [(*ids, -3, b"")]
    assert round(elapsed_since(began)) == session.PARTIAL_TIMEOUT


@pytest.mark.parametrize(
    "text",
    [
        "C101C1 0001 0064200000FF 02 00" + "0101" * 30_000 + "00",
        "C101C1 0001 0064200000FF 02 00 0184FFFFFFFF",
        "C003C1 820401" + "00010064200000FF0200" * 1025,
        "601DA109060760857405080101BE10040E01000000065F1F0400007E1F04B0",
        "C002C100000001",
        "C401C1001101",
        "C81E3001234567411312FF935A47566827C467BC7D825C3BE4A77C3FCC056B6B",
    ],
    ids=["deep", "huge count", "long list", "AARQ", "next block", "response", "ciphered"],
)
async def test_what_is_no_request_is_invalid_and_the_session_goes_on(sessions, text):
    for device_id in (0, 1):
        assert (await sessions.send(device_id, bytes.fromhex(text))).size == -4
    assert await sessions.read(0, CACHE) is True


@pytest.mark.slow
async def test_every_damaged_request_gets_an_answer(site, sessions):
    dice = random.Random(3)
    selector = structure(u64(0), u32(0x1F7B), u32(2), octets(bytes(6)))
    pushed = structure(u64(0), u32(0), u32(0), u8(0), i8(0), octets("x"), octets("y"))
    originals = [
        encoded(Service.GET, item(EXTENDED_LIST, select=selector), item(f"{EVENTS}/2", select=u64(1))),
        encoded(Service.SET, item(CACHE, boolean(True)), item("1/0-100:63.0.2/2", u32(5))),
        encoded(Service.ACTION, item(f"{EVENTS}/1", pushed)),
        encoded(
            Service.GET,
            item("7/1-0:99.1.0/2", select=Selection(2, bytes.fromhex("0204060000000106000000021200011200 00"))),
        ),
        encoded(Service.SET, item("8/0-0:1.0.0/2", octets(bytes.fromhex("07EA030A020C070000FFC400")))),
    ]
    for _ in range(3000):
        raw = bytearray(dice.choice(originals))
        for _ in range(dice.randint(1, 2)):
            raw[dice.randrange(len(raw))] = dice.choice([0, 1, 2, 255, dice.randrange(34), dice.randrange(256)])
        reply = await sessions.send(dice.choice([0, 1]), bytes(raw))
        assert reply.size in (-4, -11) or reply.response


@pytest.mark.parametrize(
    ("target", "value", "code"),
    [
        (CACHE, u8(1), 12),
        (CLIENT, u8(7), 12),
        (TIMEOUT, u32(0), 12),
        (TIMEOUT, i32(-1), 12),
        (TIMEOUT, octets("60"), 12),
        ("1/0-100:32.1.2/2", u8(2), 3),
        ("1/0-100:32.0.0/1", octets(bytes(6)), 3),
        ("1/0-100:32.0.0/3", boolean(True), 4),
        ("3/0-100:32.0.0/2", boolean(True), 4),
        (METER_LIST, array([]), 3),
    ],
)
async def test_a_bad_write_changes_nothing(sessions, target, value, code):
    before = await sessions.get(0, CACHE, CLIENT, TIMEOUT)
    assert (await sessions.set(0, target, value)).codes == [code]
    assert (await sessions.get(0, CACHE, CLIENT, TIMEOUT)).values == before.values


async def test_settings_belong_to_one_session_and_to_later_requests(site):
    hes = await site.start()
    other, meter = await site.connect(), site.lab.households[0]
    await site.switch_off(meter)
    device_id, began = await hes.id_of(meter), monotonic()

    patient = hes.get(device_id, CLOCK)
    hes.set(0, TIMEOUT, u16(5))
    assert (await hes.get(device_id, CLOCK)).size == -5

    assert (round(elapsed_since(began)), patient.done()) == (5, False)
    assert await other.read(0, TIMEOUT) == 600


async def test_a_session_that_awaits_a_reply_is_not_idle(site):
    hes = await site.start()
    meter = site.lab.households[0]
    await site.switch_off(meter)
    await hes.set(0, TIMEOUT, u32(3600))
    reply = hes.get(await hes.id_of(meter), NAME)

    await asyncio.sleep(3000)
    await site.lab.set_power(meter, True)

    assert (await reply).codes == [0]
    await asyncio.wait_for(hes.closed, 601)


async def test_too_many_waiting_requests_are_told_to_ask_later(site):
    first = await site.start()
    second, third, meter = await site.connect(), await site.connect(), site.lab.households[0]
    await site.switch_off(meter)
    device_id = await first.id_of(meter)

    for hes in (first, second):
        waiting = [hes.get(device_id, *[CLOCK] * 4) for _ in range(session.PLACES // 4)]
        assert (await hes.get(device_id, CLOCK)).size == -11
        assert not any(reply.done() for reply in waiting)
    assert (await third.get(1, CLOCK)).size == -11
    assert await third.read(0, OPEN_SESSIONS) == 3

    await first.close()
    await asyncio.sleep(1)
    assert await third.read(1, CLOCK)


def deaf_socket(site):
    deaf = socket.socket()
    deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    deaf.connect(site.daemon.dcsap)
    deaf.setblocking(False)
    return deaf


@pytest.mark.slow
async def test_a_head_end_that_stops_reading_is_not_served_further(site):
    site.build(60, days=0, timing=INSTANT)
    hes = await site.start()
    with deaf_socket(site) as deaf:
        before = await hes.read(0, "40002/0-100:0.0.5/5")
        deaf.send(message(0, encoded(Service.GET, item(EXTENDED_LIST))) * 2000)  # 15 MB of replies
        await asyncio.sleep(60)

        # No more than the kernel's buffers hold.
        assert await hes.read(0, "40002/0-100:0.0.5/5") - before < 7_000_000
        assert await hes.read(0, OPEN_SESSIONS) == 2
        await asyncio.sleep(2 * session.STALL_TIMEOUT)
        assert await hes.read(0, OPEN_SESSIONS) == 1


@pytest.mark.slow
async def test_nor_do_the_meters_replies_pile_up_for_it(site, caplog):
    site.build(0, days=60)
    hes = await site.start()
    with deaf_socket(site) as deaf:
        deaf.send(message(0, encoded(Service.SET, item(CACHE, boolean(False)))))
        deaf.send(message(1, encoded(Service.GET, item("7/1-0:99.1.0/2"))) * 1000)  # 55 MB of replies
        await until(lambda: "stopped reading" in caplog.text, within=10)
    assert await hes.read(0, "40002/0-100:0.0.5/5") < session.MAX_UNREAD + 7_000_000


async def test_a_reply_has_a_size_limit(site):
    site.build(60, days=0, timing=INSTANT)
    reply = await (await site.start()).get(0, *[EXTENDED_LIST] * 1024)
    assert MAX_MESSAGE * 0.99 < reply.size < MAX_MESSAGE * 1.01
    assert reply.codes == sorted(reply.codes)
    assert set(reply.codes) == {0, 250}


async def test_sessions_past_the_limit_are_turned_away(site, caplog):
    first = await site.start()
    for _ in range(server.MAX_SESSIONS - 1):
        await site.connect()
    await (await site.connect()).closed
    assert await first.read(0, OPEN_SESSIONS) == server.MAX_SESSIONS
    assert "32 sessions are open" in caplog.text


async def test_an_address_that_is_not_allowed_is_turned_away(site, caplog):
    await site.start_daemon(modem="", wired="", dcsap='allow = ["127.0.0.2"]')
    stranger = await site.connect()
    stranger.send(0, b"")
    await stranger.closed
    assert stranger.received == []
    assert "127.0.0.1: it is not in dcsap.allow" in caplog.text


async def test_statistics(site):
    await site.start_daemon(modem="", wired="")
    hes = await site.connect()
    await hes.send(0, b"")
    await hes.get(5, CLOCK)
    await hes.get(0, CACHE)
    reply = await hes.get(0, *(f"40002/0-100:0.0.5/{index}" for index in range(2, 10)))
    assert reply.values == [u64(n) for n in (1, 1, 16 + 29 + 29 + 100, 16 + 16 + 22, 4, 3, 1, 0)]


@pytest.mark.parametrize("mask", [0xFFFFFFFF, 0x1F7B, 0x20004, 0])
async def test_the_extended_list_by_sequence_mask_and_count(site, mask):
    hes = await site.start(meters=4)
    _, everything = await hes.read(0, EXTENDED_LIST)
    selector = structure(u64(everything[0][0]), u32(mask), u32(2), octets(bytes.fromhex("0100630100FF")))

    answered_mask, entries = await hes.read(0, EXTENDED_LIST, selector)

    assert answered_mask == mask & 0x3FFFF
    assert entries == [[field for bit, field in enumerate(entry) if mask >> bit & 1] for entry in everything[1:3]]
    assert (await hes.get(0, EXTENDED_LIST, select=u64(0))).codes == [12]
