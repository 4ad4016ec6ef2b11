"""The emulator must be as unkind as the hardware. These tests speak to it in raw frames."""

import asyncio
import contextlib

import pytest

from plc import usi
from plc.emulator.line import PowerLine, Timing
from plc.emulator.prime_firmware import STOCK_NODES, Firmware
from plc.modem import Datagram
from plc.prime import messages as m
from plc.serial_port import open_port
from tests.support.vectors import vectors


@contextlib.asynccontextmanager
async def host(emulator):
    await asyncio.sleep(30)
    received = bytearray()

    async def exchange(*requests, wait=10):
        received.clear()
        port.write(b"".join(r if isinstance(r, bytes) else usi.encode(r.frame()) for r in requests))
        await asyncio.sleep(wait)
        return [m.decode(frame.payload) for frame in usi.Deframer().feed(bytes(received))]

    async with open_port(str(emulator.cable.path), 115200, received.extend) as port:
        yield exchange


SERVED = (
    "mlme_get_state",
    "mlme_get_product",
    "cl432_data",
    "cl432_broadcast",
    "plme_get_channel",
    "mlme_set_whitelist_on",
)


@vectors("usi.json", lambda file: [exchange for exchange in file["prime_exchanges"] if exchange["name"] in SERVED])
async def test_it_answers_as_the_vendors_firmware_did(emulate, vector):
    async with host(emulate(1)[0]) as exchange:
        replies = await exchange(bytes.fromhex(vector["request"]["frame"]))
    assert [usi.encode(reply.frame()).hex() for reply in replies] == [reply["frame"] for reply in vector["replies"]]


async def test_of_three_requests_in_a_row_one_is_served(emulate):
    async with host(emulate(0)[0]) as exchange:
        assert len(await exchange(*[m.MacGet(0x8101)] * 3)) == 1


async def test_unknown_and_malformed_requests_get_no_answer(emulate):
    async with host(emulate(0)[0]) as exchange:
        for payload in (b"\x7f", b"\x2d\x81", b""):
            assert await exchange(usi.encode(usi.Frame(0x30, payload))) == []


@pytest.mark.parametrize(
    ("payload", "sent", "returned"),
    [
        (bytes(1006), 1, 1),
        (bytes(1007), 1, 0),
        (bytes(1012), 1, 0),
        (bytes(1013), 0, 0),
        (b"\x7e" * 500, 1, 1),
        (b"\x7e" * 512, 1, 0),
    ],
    ids=lambda value: len(value) if isinstance(value, bytes) else None,
)
async def test_frames_past_the_size_limits_vanish(emulate, payload, sent, returned):
    async with host(emulate(1)[0]) as exchange:
        kinds = [type(reply) for reply in await exchange(m.DataRequest(1, 1, 1, payload))]
    assert kinds == [m.DataConfirm] * sent + [m.DataIndication] * returned


async def test_confirms_for_a_second_request_a_stranger_and_a_dead_station(emulate):
    emulator, _, [station] = emulate(1)
    async with host(emulator) as exchange:
        assert [reply.status for reply in await exchange(m.DataRequest(1, 1, 9, b"x"))] == [0xC0]
        station.powered = False
        emulator.network.power_changed(station)
        assert await exchange(m.DataRequest(1, 1, 1, b"x"), wait=0.1) == []
        assert [reply.status for reply in await exchange(m.DataRequest(1, 1, 1, b"y"))] == [0xC2, 2]


async def test_the_node_table_has_a_size(emulate):
    emulator, _, _ = emulate(30, max_nodes=STOCK_NODES)
    await asyncio.sleep(300)
    assert len(emulator.network.connected) == 25


async def test_the_whitelist_and_the_key_table_have_a_size_and_are_lost_at_a_reboot(emulate):
    emulator, _, _ = emulate(0, max_nodes=2)
    macs = [bytes([n]) * 6 for n in (1, 1, 2, 3)]
    async with host(emulator) as exchange:
        for _ in range(2):
            assert [(await exchange(m.WhitelistAdd(mac)))[0].code for mac in macs] == [0, 1, 0, 1]
            assert [(await exchange(m.MacSet(0x8140, mac + bytes(16))))[0].result for mac in macs] == [0, 0, 0, 1]
            assert [(await exchange(m.WhitelistRemove(mac)))[0].code for mac in macs[1:2] * 2] == [0, 1]
            emulator.reboot()
            await asyncio.sleep(10)


async def test_the_whitelist_and_the_security_profile_leave_registered_nodes_alone(emulate):
    emulator, _, [station] = emulate(1)
    async with host(emulator) as exchange:
        for request in (m.MacSet(0x8137, b"\x01"), m.MacSet(0x8151, b"\x01")):
            assert await exchange(request, wait=300) == [m.MacSetConfirm(0)]
        assert (await exchange(m.MacSet(0x006D, station.mac)))[-1] == m.NetworkEvent(7, station.mac, channel=1)
        assert (await exchange(m.WhitelistAdd(station.mac), wait=60))[-1] == m.NetworkEvent(6, station.mac, channel=1)


async def test_1_3_6_keeps_its_channel_outside_manufacturing_mode(emulate):
    async with host(emulate(0, firmware=Firmware(is_1_4=False))[0]) as exchange:
        assert await exchange(usi.encode(usi.Frame(2, bytes.fromhex("809003")))) == []
        assert await exchange(m.PhyGet(0x8090, 1)) == [m.PhyGetConfirm(0, 0x8090, b"\x01", 1)]


async def test_a_broadcast_is_sent_once_by_each_relay_and_lost_behind_one_that_misses_it():
    line, datagram = PowerLine(Timing(), seed=1, loss=0.2), Datagram(1, 1, bytes(100))
    parents = {b"leaf": b"relay", b"other leaf": b"relay", b"relay": None, b"near": None}
    rounds = [await line.broadcast(datagram, parents) for _ in range(300)]

    assert line.busy_time == pytest.approx(300 * 2 * line.timing.air_time(100, 1, acknowledged=False))
    assert all(b"relay" in heard for heard in rounds if b"leaf" in heard)
    assert 220 < sum(b"near" in heard for heard in rounds) < 260
    assert 170 < sum(b"leaf" in heard for heard in rounds) < 215


def test_air_time_is_within_the_planning_figures():
    timing = Timing()
    assert 0.3 <= 2 * timing.air_time(13, hops=1) + timing.station_delay <= 0.8
    assert 0.2 <= 2 * (timing.air_time(13, hops=2) - timing.air_time(13, hops=1)) <= 0.5
    block = timing.air_time(7, hops=1) + timing.station_delay + timing.air_time(500, hops=1)
    assert 3000 <= 500 * 8 / block <= 8000


async def test_loss_follows_the_seed():
    async def losses(seed):
        line = PowerLine(Timing(), seed, loss=0.1)
        return [await line.carry(b"", Datagram(1, 1, b"x"), 1, uplink=True) is None for _ in range(500)]

    first = await losses(1)
    assert first == await losses(1) != await losses(2)
    assert 30 <= sum(first) <= 70
