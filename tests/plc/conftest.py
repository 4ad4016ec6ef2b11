from dataclasses import dataclass, field

import pytest

from plc.emulator.line import PowerLine, Timing
from plc.emulator.prime_modem import PrimeEmulator
from plc.modem import Datagram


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
