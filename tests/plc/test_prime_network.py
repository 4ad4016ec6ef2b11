"""Topology, measurements, broadcasts and the tap."""

import asyncio

import pytest

from plc.emulator.prime_firmware import Firmware
from plc.modem import Carrier, Datagram, NotSent, Position, Traffic
from plc.prime import messages as m
from plc.prime.numbers import Event
from plc.prime.records import Link, RegisteredNode
from plc.prime.topology import Topology, phase_of
from tests.plc.conftest import requests_to
from tests.support.virtual_time import until

A, B = b"A" * 6, b"B" * 6


async def test_measuring_finds_phase_and_signal_and_nothing_else_takes_air_time(emulate, drive):
    _, line, stations = emulate(30)
    for number, station in enumerate(stations):
        station.phase, station.relay = number % 3 + 1, stations[0].mac if number > 20 else None
    modem, seen = drive()
    await asyncio.sleep(60)
    nodes = [seen.nodes[station.mac] for station in stations]
    assert ({modem.position(node).phase for node in nodes}, line.busy_time) == ({0}, 0)

    await asyncio.gather(*map(modem.measure, nodes))
    await asyncio.sleep(700)

    positions = [modem.position(node) for node in nodes]
    assert [position.phase for position in positions] == [station.phase for station in stations]
    assert {position.snr for position in positions} == {6, 9, 12, 15, 18, 21}
    assert positions[-1] == Position(stations[0].mac, 1, positions[0].snr, 3, (Carrier.PLC, Carrier.PLC))
    assert line.busy_time < 30


@pytest.mark.parametrize("is_1_4", [True, False])
async def test_a_node_that_does_not_answer_has_no_phase(emulate, drive, is_1_4):
    emulator, line, _ = emulate(1, firmware=Firmware(is_1_4))
    modem, seen = drive()
    [node] = (await until(lambda: seen.nodes)).values()
    line.loss = float(is_1_4)
    await modem.measure(node)
    assert (modem.position(node).phase, modem.position(node).snr is not None) == (0, is_1_4)

    emulator.network.stop()
    with pytest.raises(NotSent):
        await modem.measure(node)


@pytest.mark.parametrize(
    ("period", "difference", "phase"),
    [
        (2000, 667, 2),
        (2000, 1990, 1),
        (2000, 1333, 3),
        (2000, 1000, 1),
        (2000, 1667, 2),
        (2000, 333, 3),
        (1667, 556, 2),
        (2000, 2**32 - 667, 3),
        (2000, 500, 0),
        (0, 0, 0),
    ],
)
def test_the_phase_follows_from_the_angle(period, difference, phase):
    assert phase_of(m.PhaseResponse(A, period, difference)) == phase


def test_events_that_come_during_a_list_stand_against_it():
    topology, switch = Topology(), RegisteredNode(A, 1, 2, 7, 0, 0)
    topology.list_requested()
    topology.apply(m.NetworkEvent(Event.REGISTER, B, 7, 2, channel=0x0201))
    topology.load([switch], complete=True)
    topology.load_links(Link.decode_all(bytes.fromhex("0001 00 00 09 05 04 01 0003")))
    assert topology.position(B) == Position(A, 1, 15)

    topology.apply(m.NetworkEvent(Event.PROMOTE, A, 0, 1, 7, channel=1))
    topology.load([], complete=False)
    assert topology.position(B).hops == (Carrier.PLC, Carrier.RF)

    topology.apply(m.NetworkEvent(Event.UNREGISTER, A))
    topology.load([switch], complete=True)
    assert (topology.position(A), topology.position(B)) == (None, None)


def test_switches_that_hang_from_each_other_have_no_position():
    topology = Topology()
    topology.load([RegisteredNode(A, 1, 2, 1, 2, 0), RegisteredNode(B, 2, 2, 2, 1, 0)], complete=True)
    assert topology.position(A) is None


async def test_doubt_finds_a_leave_that_was_missed_but_cannot_keep_the_modem_busy(emulate, drive):
    emulator, line, stations = emulate(100)
    modem, seen = drive()
    await until(lambda: len(seen.nodes) == 100)
    await asyncio.sleep(30)
    gone, write = stations[0], emulator.cable.write
    gone.powered, emulator.cable.write = False, lambda _: None
    emulator.network.unregister(emulator.network.members[gone.mac])
    emulator.cable.write = write
    await asyncio.sleep(60)

    modem.doubt(seen.nodes[gone.mac])
    await until(lambda: gone.mac not in seen.nodes, within=15)

    frames = requests_to(emulator)
    for _ in range(300):
        modem.doubt(seen.nodes[stations[1].mac])
        await asyncio.sleep(1)
    assert frames.count(m.ListGet(0x8250).frame()) <= 10
    assert (len(seen.nodes), line.busy_time) == (99, 0)


async def test_the_tap_and_the_counters_see_what_passes(emulate, drive):
    _, line, stations = emulate(3)
    modem, seen = drive()
    await until(lambda: len(seen.nodes) == 3)
    node, traffic, before = seen.nodes[stations[0].mac], [], await modem.counters()
    modem.tap = traffic.append

    await modem.send(node, Datagram(16, 1, b"one"))
    await asyncio.sleep(2)
    await modem.broadcast(Datagram(102, 0, b"all"))
    with pytest.raises(NotSent):
        await modem.broadcast(Datagram(102, 0, bytes(2000)))
    await asyncio.sleep(2)
    await modem.send(node, Datagram(16, 1, b"two"))
    line.loss = 1
    await asyncio.sleep(2)

    assert traffic == [
        Traffic(node.mac, False, Datagram(16, 1, b"one")),
        Traffic(node.mac, True, Datagram(1, 16, b"one")),
        Traffic(None, False, Datagram(102, 0, b"all")),
        Traffic(node.mac, False, Datagram(16, 1, b"two")),
    ]
    assert [station.heard for station in stations] == [[b"one", b"all", b"two"], [b"all"], [b"all"]]
    after = await modem.counters()
    assert [after[name] - before[name] for name in ("data_sent", "data_received", "bad_crc")] == [3, 1, 1]


async def test_requests_wait_out_a_broadcast_that_many_switches_repeat(emulate, drive):
    _, line, stations = emulate(300)
    for switch, station in zip(stations[:150], stations[150:], strict=True):
        station.relay = switch.mac
    modem, seen = drive()
    await until(lambda: len(seen.nodes) == 300)
    blocks = [bytes([n]) * 500 for n in range(2)]

    await asyncio.gather(*(modem.broadcast(Datagram(102, 0, block)) for block in blocks))
    assert await modem.send(seen.nodes[stations[-1].mac], Datagram(1, 1, b"x"))

    assert all(station.heard[:2] == blocks for station in stations)
    assert line.busy_time > 100
