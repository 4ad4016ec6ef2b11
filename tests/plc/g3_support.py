"""A G3 driver and an emulated modem on one cable, with all that the driver expects around it."""

import asyncio
import hashlib
import itertools

import pytest

from plc import usi
from plc.emulator.g3_figures import CENELEC_A
from plc.emulator.g3_modem import G3Emulator
from plc.emulator.g3_node import eui64
from plc.emulator.line import PowerLine
from plc.g3 import messages as m
from plc.g3.driver import G3Modem
from plc.g3.memory import NetworkState
from plc.g3.options import G3Options
from plc.modem import Datagram
from tests.plc.conftest import EchoStation, Recorder
from tests.support.virtual_time import until

HOUR = 3600


class Memory:
    def __init__(self):
        self.network, self.members, self.writes, self.is_full = None, {}, 0, False

    def load(self):
        return NetworkState(self.network, list(self.members.values()))

    async def save_network(self, network):
        if written := await self._write():
            self.network = network
        return written

    async def save_member(self, member):
        if written := await self._write():
            self.members[member.eui] = member
        return written

    async def _write(self):
        await asyncio.sleep(0.02)
        self.writes += 1
        return not self.is_full


class Bench(Recorder):
    """It is the driver's admission and listener too."""

    def __init__(self, port, count, timing=CENELEC_A, seed=0, **hardware):
        super().__init__()
        self.line = PowerLine(timing, seed)
        macs = [b"\x7e\x7d\x00\x00" + n.to_bytes(2) for n in range(count)]
        self.stations = [EchoStation(mac, b"", key=hashlib.sha256(mac).digest()[:16]) for mac in macs]
        self.line.stations = {station.mac: station for station in self.stations}
        self.keys, self.denied = {eui64(station.mac): station.key for station in self.stations}, set()
        self.memory, self.task = Memory(), None
        self.losses = self.leaves = 0
        self.emulator = G3Emulator(self.line, port, **hardware)
        self.network = self.emulator.network
        self.emulator.cable.plug()
        self.emulator.power_on()

    def start(self, **options):
        self.modem = G3Modem(str(self.emulator.cable.path), 115200, G3Options(**options), self, self.memory)
        self.task = asyncio.create_task(self.modem.run(self))

    async def stop(self):
        if task := self.task:
            assert not task.done(), task.exception()
            task.cancel()
            await asyncio.wait([task])
            self.task, self.up, self.nodes = None, False, {}

    async def form(self, **options):
        self.start(**options)
        await self.joined(len(self.stations))
        return self

    async def joined(self, count, within=HOUR):
        await until(lambda: self.up and len(self.nodes) == count == len(self.network.members), within, 1)
        assert self.addresses() == {member.eui: member.address for member in self.network.members.values()}

    def addresses(self):
        return {mac: node.address for mac, node in self.nodes.items()}

    def node(self, station):
        return self.nodes.get(eui64(station.mac))

    def member(self, station):
        return self.network.members.get(station.mac)

    def chain(self, *stations):
        for relay, station in itertools.pairwise(stations):
            station.relay = relay.mac

    def power(self, station, on):
        station.powered = on
        self.network.power_changed(station)

    async def echoes(self, station, payload=b"ping"):
        node, self.datagrams = self.node(station), []
        await self.modem.send(node, Datagram(16, 1, payload))
        await asyncio.sleep(10)
        return self.datagrams == [(node.mac, Datagram(1, 16, payload))]

    async def all_echo(self):
        return all([await self.echoes(station) for station in self.stations])

    def intercept(self, handle):
        """`handle` sees each message from the modem, and loses it by returning True."""
        write = self.emulator.cable.write

        def filtering(wire):
            frame = usi.decode(wire[1:-1])
            if not (frame and handle(m.decode(frame.payload))):
                write(wire)

        self.emulator.cable.write = filtering

    def lose(self, kind):
        chances = iter([True])
        self.intercept(lambda message: isinstance(message, kind) and next(chances, False))

    def admits(self, mac):
        return mac not in self.denied

    def key(self, mac):
        return self.keys.get(mac)

    def node_left(self, node):
        self.leaves += 1
        super().node_left(node)

    def modem_lost(self):
        self.losses += self.up
        super().modem_lost()


@pytest.fixture(name="bench")
async def bench_fixture(tmp_path, monkeypatch):
    """Makes a bench. Tests that last for hours call its `doze`, or would spend their time polling."""
    made = []

    def make(count, **options):
        made.append(bench := Bench(tmp_path / "modem", count, **options))
        bench.doze = lambda: monkeypatch.setattr("plc.g3.driver._POLL_INTERVAL", HOUR / 4)
        return bench

    yield make
    for bench in made:
        await bench.stop()
        bench.emulator.power_off()
        bench.emulator.cable.unplug()
