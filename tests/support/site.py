"""The whole daemon and a simulated substation in one event loop, joined by a real pseudo-terminal and real TCP."""

import asyncio
import contextlib

from dcu.cli.daemon import running
from dcu.config import settings
from dcu.lab.substation import Plan, Substation
from plc.emulator.line import Kind, Timing
from tests.support.hes import Hes
from tests.support.virtual_time import VirtualClock, until

CONFIGURATION = """
state_dir = "state"
timezone = "Europe/Warsaw"
[dcsap]
listen = "127.0.0.1:0"
{dcsap}
[modem]
{modem}
{wired}
{extra}
"""


class Site:
    def __init__(self, folder):
        self.folder = folder
        self.clock = VirtualClock()
        self.sniffed = []
        self.lab = self.daemon = None
        self._daemon_stack = contextlib.AsyncExitStack()
        self._sessions = []

    def build(self, meters=2, days=3, timing=None, seed=1):
        """The substation, not yet switched on."""
        plan = Plan(meters, int(self.clock.now()) - days * 86400, seed)
        self.lab = Substation(self.folder, plan, timing or Timing(), self.clock)
        self.lab.line.taps.append(self.sniffed.append)
        return self.lab.households

    async def start(self, meters=2, **configuration):
        """Gives a session, once every powered meter is listed and the line is quiet."""
        if self.lab is None:
            self.build(meters)
        await self.lab.start()
        await self.start_daemon(**configuration)
        return await self.settle()

    async def start_daemon(self, modem='kind = "prime"\nport = "modem"', wired=None, dcsap="", extra=""):
        if wired is None:
            wired = f'[[wired]]\nurl = "tcp://127.0.0.1:{self.lab.balancing_port.number}"'
        path = self.folder / "dcu.toml"
        path.write_text(CONFIGURATION.format(modem=modem, wired=wired, dcsap=dcsap, extra=extra))
        self.daemon = await self._daemon_stack.enter_async_context(running(settings.load(path), self.clock))

    async def stop_daemon(self):
        assert not self.daemon or not self.daemon.failed.is_set()
        await self._daemon_stack.aclose()
        self.daemon = None

    async def settle(self, within=3600):
        hes = await self.connect()
        powered = {meter.name for meter in self.lab.meters.values() if meter.powered}

        async def all_there():
            return await hes.present() == powered

        await until(all_there, within, step=5)
        seen = None
        while seen != len(self.sniffed):
            seen = len(self.sniffed)
            await asyncio.sleep(20)
            await hes.send(0, b"")
        hes.received.clear()
        return hes

    async def connect(self):
        self._sessions.append(await Hes.connect(*self.daemon.dcsap))
        return self._sessions[-1]

    async def switch_off(self, meter):
        """Returns when the concentrator knows."""
        await self.lab.set_power(meter, False)
        await asyncio.sleep(self.lab.line.timing.keep_alive + 5)

    def sent_to(self, meter):
        return self._data(meter, uplink=False)

    def sent_by(self, meter):
        return self._data(meter, uplink=True)

    def _data(self, meter, uplink):
        return [p.datagram.payload for p in self.sniffed if (p.kind, p.mac, p.uplink) == (Kind.DATA, meter.mac, uplink)]

    def disturb(self, matches, effect=None, times=1):
        """Drops the next data packets that match, or passes them through `effect`. Gives those that it hit."""
        hit, earlier = [], self.lab.line.interference

        async def interference(packet):
            if len(hit) < times and matches(packet):
                hit.append(packet)
                return await effect(packet) if effect else None
            return await earlier(packet) if earlier else packet

        self.lab.line.interference = interference
        return hit

    async def close(self):
        for hes in self._sessions:
            await hes.close()
        await self.stop_daemon()
        if self.lab:
            await self.lab.stop()


def starts(prefix, uplink=True):
    return lambda packet: packet.uplink == uplink and packet.datagram.payload.startswith(bytes.fromhex(prefix))


def delayed(seconds):
    async def effect(packet):
        await asyncio.sleep(seconds)
        return packet

    return effect


def rewritten(change):
    async def effect(packet):
        return packet._replace(datagram=packet.datagram._replace(payload=change(packet.datagram.payload)))

    return effect
