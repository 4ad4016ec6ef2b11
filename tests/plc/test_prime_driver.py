import asyncio
import os
import threading

import pytest

from plc import serial_port, usi
from plc.modem import Datagram, NotSent, Position
from plc.prime import messages as m
from plc.prime.records import Link
from tests.plc.conftest import damage
from tests.support.virtual_time import elapsed_since, monotonic, until


async def test_it_finds_the_nodes_that_were_there_before_it_without_disturbing_them(emulate, drive):
    emulator, line, stations = emulate(100)
    stations[1].relay, stations[2].relay = stations[0].mac, stations[1].mac
    await asyncio.sleep(120)
    on_line = []
    line.taps.append(on_line.append)

    modem, seen = drive()
    await until(lambda: seen.up, within=5)

    assert {mac: node.serial for mac, node in seen.nodes.items()} == {s.mac: s.serial for s in stations}
    positions = [modem.position(seen.nodes[station.mac]) for station in stations[:3]]
    links = {link.node_id: link for link in Link.decode_all(b"".join(emulator.network.link_records()))}
    snr = 3 * links[emulator.network.members[stations[0].mac].node_id].snr
    assert positions == [Position(None, 0, snr), Position(stations[0].mac, 1, snr), Position(stations[1].mac, 2, snr)]
    assert on_line == []


async def test_it_follows_joins_and_leaves_while_it_reads_the_lists(emulate, drive):
    emulator, _, stations = emulate(300)
    await asyncio.sleep(4)
    _, seen = drive()
    await asyncio.sleep(30)
    assert (len(seen.nodes), seen.joins) == (300, 300)

    stations[7].powered = False
    emulator.network.power_changed(stations[7])
    await until(lambda: stations[7].mac not in seen.nodes, within=31)
    assert seen.agrees_with(emulator)


async def test_it_sends_one_request_at_a_time_even_when_callers_give_up(emulate, drive):
    emulator, _, stations = emulate(6)
    modem, seen = drive()
    await until(lambda: len(seen.nodes) == 6)
    payload = b"\x7e" * modem.max_payload

    sends = [asyncio.create_task(modem.send(seen.nodes[s.mac], Datagram(16, 1, payload))) for s in stations]
    await asyncio.sleep(0.01)
    sends[0].cancel()
    sends[1].cancel()

    assert await asyncio.gather(*sends[2:]) == [True] * 4
    await asyncio.sleep(5)
    assert seen.datagrams == [(s.mac, Datagram(1, 16, payload)) for s in (stations[0], *stations[2:])]
    assert emulator.dropped_requests == 0
    with pytest.raises(NotSent, match="too long"):
        await modem.send(seen.nodes[stations[0].mac], Datagram(16, 1, bytes(1013)))


@pytest.mark.parametrize("announced", [True, False])
async def test_after_a_reboot_no_request_goes_to_an_old_address(emulate, drive, announced):
    emulator, _, stations = emulate(8)
    modem, seen = drive()
    await until(lambda: len(seen.nodes) == 8)
    before = dict(seen.nodes)

    damage(emulator, m.NetworkEvent, times=0 if announced else 1)
    emulator.reboot()
    await asyncio.sleep(30)

    assert seen.agrees_with(emulator)
    assert any(seen.nodes[mac].address != node.address for mac, node in before.items())
    for node in before.values():
        with pytest.raises(NotSent):
            await modem.send(node, Datagram(16, 1, b"disconnect"))
    assert not any(station.heard for station in stations)


async def test_a_join_or_leave_lost_in_noise_is_made_up_for(emulate, drive):
    emulator, _, stations = emulate(3)
    damage(emulator, m.JoinIndication, times=3)
    modem, seen = drive()
    await until(lambda: len(seen.nodes) == 3, within=15)

    damage(emulator, m.LeaveIndication)
    damage(emulator, m.NetworkEvent)
    stations[0].powered = False
    emulator.network.power_changed(stations[0])
    await until(lambda: len(seen.nodes) == 2, within=35)
    assert modem.dropped >= 5


async def test_a_list_with_a_part_lost_drops_nobody(emulate, drive):
    emulator, _, _ = emulate(40)
    _, seen = drive()
    await until(lambda: len(seen.nodes) == 40)
    write = emulator.cable.write
    first_part = m.ListConfirm(0, 0x8250, b"".join(emulator.network.connected_records()[:16]))
    emulator.cable.write = lambda wire: write(wire[:50] if wire == usi.encode(first_part.frame()) else wire)

    await asyncio.sleep(700)

    assert (len(seen.nodes), seen.joins) == (40, 40)


async def test_a_lost_confirm_does_not_hold_the_line_once_the_node_has_answered(emulate, drive):
    emulator, _, _ = emulate(1)
    modem, seen = drive()
    [node] = (await until(lambda: seen.nodes)).values()
    damage(emulator, m.DataConfirm)
    began = monotonic()

    assert await modem.send(node, Datagram(1, 1, b"x")) is False
    assert elapsed_since(began) < 5
    assert len(seen.datagrams) == 1


async def test_it_works_on_through_noise_and_nonsense(emulate, drive):
    emulator, line, _ = emulate(5)
    modem, seen = drive()
    await until(lambda: len(seen.nodes) == 5)

    for _ in range(200):
        emulator.make_noise(line.random.randrange(1, 600))
        command = line.random.choice([m.DataIndication, m.JoinIndication, m.ListConfirm, m.NetworkEvent]).command
        emulator.cable.write(usi.encode(usi.Frame(0x30, bytes([command]) + line.random.randbytes(3))))
        emulator.cable.write(usi.encode(usi.Frame(0x13, b"a sniffer's frame")))
        await asyncio.sleep(0.3)

    await until(lambda: seen.agrees_with(emulator), within=30)
    assert modem.dropped > 200
    emulator.make_noise(300)
    assert [await modem.send(node, Datagram(1, 1, b"x")) for node in seen.nodes.values()] == [True] * 5


async def test_a_port_that_is_missing_comes_and_vanishes(emulate, drive, caplog):
    modem, seen = drive()
    await asyncio.sleep(600)
    assert caplog.text.count("it does not exist") == 1

    emulator, _, _ = emulate(3)
    await until(lambda: len(seen.nodes) == 3, within=15)
    open_files = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
    for _ in range(3):
        sending = asyncio.create_task(modem.send(next(iter(seen.nodes.values())), Datagram(1, 1, b"x")))
        await asyncio.sleep(0.01)
        emulator.cable.unplug()
        assert await asyncio.wait_for(sending, 1) is False
        await until(lambda: not seen.up, within=1)
        emulator.cable.plug()
        await until(lambda: seen.agrees_with(emulator), within=10)
    assert len(os.listdir("/proc/self/fd")) == open_files  # noqa: PTH208


async def test_a_modem_that_falls_silent_is_noticed(emulate, drive, caplog):
    emulator, _, _ = emulate(2)
    _, seen = drive()
    await until(lambda: len(seen.nodes) == 2)

    emulator.power_off()
    await until(lambda: not seen.up, within=35)
    assert "it does not answer" in caplog.text

    emulator.power_on()
    await until(lambda: len(seen.nodes) == 2, within=30)


async def test_a_new_board_is_given_its_address(emulate, drive):
    emulate(1, mac=bytes(6))
    _, seen = drive(mac=b"\x02abcde")
    await until(lambda: seen.nodes, within=30)
    assert seen.up


async def test_a_new_board_without_an_address_is_reported(emulate, drive, caplog):
    emulate(1, mac=bytes(6))
    _, seen = drive()
    await asyncio.sleep(60)
    assert not seen.up
    assert "modem.mac" in caplog.text


@pytest.mark.real_time
async def test_a_port_that_hangs_in_open_does_not_hold_the_loop(drive, monkeypatch):
    entered, release = threading.Event(), threading.Event()

    def hang(_):
        entered.set()
        release.wait(30)
        raise OSError("it hung")

    monkeypatch.setattr(serial_port._Serial, "open", hang)
    _, seen = drive()
    await until(entered.is_set, within=20, step=0.01)
    assert not release.is_set()
    assert not seen.up
    release.set()


async def test_a_port_that_takes_no_bytes_is_given_up():
    ours, theirs = os.openpty()
    async with serial_port.open_port(os.ttyname(theirs), 115200, print) as port:
        for _ in range(200):
            port.write(bytes(1000))
            await asyncio.sleep(0.01)
        with pytest.raises(serial_port.PortError, match="takes no more"):
            await port.watch()
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("result", [1, 2])
async def test_a_list_that_fails_is_not_an_empty_one(emulate, drive, result):
    emulator, _, _ = emulate(3)
    _, seen = drive()
    await until(lambda: len(seen.nodes) == 3)
    emulator._send_list = lambda pib: emulator.cable.write(usi.encode(m.ListConfirm(result, pib, b"").frame()))

    await asyncio.sleep(700)

    assert (len(seen.nodes), seen.joins) == (3, 3)
