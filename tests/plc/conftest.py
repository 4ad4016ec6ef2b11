import asyncio
from dataclasses import dataclass, field

import pytest

from plc import usi
from plc.emulator.line import PowerLine, Timing
from plc.emulator.prime_modem import PrimeEmulator
from plc.modem import Datagram
from plc.prime.driver import PrimeModem
from plc.prime.messages import ListGet, MacGet, PhyGet


@dataclass
class EchoStation:
    mac: bytes
    serial: bytes
    relay: bytes | None = None
    powered: bool = True
    phase: int = 1
    key: bytes | None = field(default=None, repr=False)
    heard: list = field(default_factory=list)

    def receive(self, datagram):
        self.heard.append(datagram.payload)
        return [Datagram(datagram.destination_port, datagram.source_port, datagram.payload)]

    def connection_closed(self):
        pass


@pytest.fixture
async def emulate(tmp_path):
    """Makes a running modem and its stations. Their MAC addresses need escaping on the wire."""
    made = []

    def make(count, seed=0, **options):
        line = PowerLine(Timing(), seed)
        stations = [EchoStation(b"\x7e\x7d\x00\x00" + n.to_bytes(2), b"STATION%06d" % n) for n in range(count)]
        line.stations = {station.mac: station for station in stations}
        made.append(emulator := PrimeEmulator(line, tmp_path / "modem", **options))
        emulator.cable.plug()
        emulator.power_on()
        return emulator, line, stations

    yield make
    for emulator in made:
        emulator.power_off()
        emulator.cable.unplug()


class Recorder:
    def __init__(self):
        self.nodes, self.datagrams, self.joins, self.up = {}, [], 0, False
        self.refusals, self.problems = [], []

    def node_joined(self, node):
        assert node.mac not in self.nodes
        self.nodes[node.mac] = node
        self.joins += 1

    def node_left(self, node):
        assert self.nodes.pop(node.mac) is node

    def node_refused(self, mac, reason):
        self.refusals.append((mac, reason))

    def setting_refused(self, problem):
        self.problems.append(problem)

    def received(self, node, datagram):
        self.datagrams.append((node.mac, datagram))

    def modem_up(self):
        self.up = True

    def modem_lost(self):
        self.up = False
        self.nodes.clear()

    def agrees_with(self, emulator):
        theirs = {address: member.station.mac for address, member in emulator.network.connected.items()}
        return self.up and {node.address: mac for mac, node in self.nodes.items()} == theirs


@pytest.fixture
async def drive(tmp_path):
    tasks, recorders = {}, {}

    def start(seen=None, **options):
        modem, seen = PrimeModem(str(tmp_path / "modem"), 115200, **options), seen or Recorder()
        tasks[modem], recorders[modem] = asyncio.create_task(modem.run(seen)), seen
        return modem, seen

    async def again(modem, **options):
        """As a restart of the daemon does. The recorder carries on."""
        task, seen = tasks.pop(modem), recorders.pop(modem)
        assert task.cancel(), task.exception()
        await asyncio.wait([task])
        seen.modem_lost()
        return start(seen, **options)[0]

    start.again = again
    yield start
    for task in tasks.values():
        assert not task.done(), task.exception()
        task.cancel()
        await asyncio.wait([task])


def damage(emulator, kind, times=1):
    """Garbles the modem's next messages of one kind."""
    write, left = emulator.cable.write, [times]

    def garbling(wire):
        frame = usi.decode(wire[1:-1])
        if frame and left[0] and frame.payload[0] == kind.command:
            left[0] -= 1
            wire = wire[:4] + b"\x55" + wire[4:]
        write(wire)

    emulator.cable.write = garbling


def requests_to(emulator):
    """Gives a list that grows by each frame that the modem takes from now on."""
    frames, dequeue = [], emulator._dequeue
    emulator._dequeue = lambda frame: frames.append(frame) or dequeue(frame)
    return frames


def only_reads(frames):
    reads = {kind.command for kind in (MacGet, PhyGet, ListGet)}
    return bool(frames) and all(
        frame.protocol == usi.Protocol.PRIME_API and frame.payload[0] in reads for frame in frames
    )
