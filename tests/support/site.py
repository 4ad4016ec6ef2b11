"""The whole daemon and a simulated substation in one event loop, joined by a real pseudo-terminal and real TCP."""

import asyncio
import contextlib
import re
import shutil
from unittest import mock

from dcu.cli.commands import keys
from dcu.cli.wiring.daemon import running
from dcu.config import settings, toml
from dcu.dlms import apdu
from dcu.dlms.acse import AssociationRequest
from dcu.dlms.ciphering import TAGS, Ciphered
from dcu.dlms.data import boolean
from dcu.lab.substation import TIMINGS, Plan, Substation
from dcu.store.database import Database
from plc.emulator.line import Kind
from tests.support.hes import CACHE, Hes
from tests.support.virtual_time import VirtualClock, until

CONFIGURATION = """
state_dir = "state"
timezone = "{zone}"
[dcsap]
listen = "127.0.0.1:0"
{dcsap}
[modem]
{modem}
{wired}
[collection]
{collection}
[clock]
{clock}
{extra}
"""


class Site:
    def __init__(self, folder, plc="prime"):
        self.plc = plc
        self.folder = folder
        self.clock = VirtualClock()
        self.sniffed = []
        self.zone = "Europe/Warsaw"
        self.lab = self.daemon = self.title = None
        self._daemon_stack = contextlib.AsyncExitStack()
        self._sessions = []

    def build(self, meters=2, days=3, timing=None, seed=1, family="energa", **more):
        """The substation, not yet switched on."""
        plan = Plan(meters, int(self.clock.now()) - days * 86400, seed, family, plc=self.plc, **more)
        self.lab = Substation(self.folder, plan, timing or TIMINGS[self.plc], self.clock)
        self.lab.line.taps += [self.sniffed.append, self._note_title]
        return self.lab.households

    async def start(self, meters=2, **configuration):
        """Gives a session, once every powered meter is listed and the line is quiet."""
        if self.lab is None:
            self.build(meters)
        await self.lab.start()
        await self.start_daemon(**configuration)
        return await self.settle()

    async def start_daemon(
        self,
        modem=None,
        modem_options="",
        wired=None,
        dcsap="",
        collection="default_tasks = false",
        clock="",
        extra="",
        with_keys=True,
    ):
        """By default no tasks run, so that the line carries little but what the test sends."""
        if modem is None:
            modem = f'kind = "{self.plc}"\nport = "modem"\n[modem.{self.plc}]\n{modem_options}'
        if wired is None:
            wired = f'[[wired]]\nurl = "tcp://127.0.0.1:{self.lab.balancing_port.number}"'
        path = self.folder / "dcu.toml"
        path.write_text(
            CONFIGURATION.format(
                zone=self.zone, modem=modem, wired=wired, dcsap=dcsap, collection=collection, clock=clock, extra=extra
            )
        )
        if with_keys and self.lab and self.lab.key_list:
            await keys.fill_gaps(settings.load(path), self.clock, self.lab.key_list.encode())
        self.daemon = await self._daemon_stack.enter_async_context(running(settings.load(path), self.clock))

    async def stop_daemon(self):
        assert not self.daemon or not self.daemon.failed.is_set()
        await self._daemon_stack.aclose()
        self.daemon = None

    async def stop_dead(self):
        """As by a power cut: only what was on disk at this moment remains."""
        state, copy = self.folder / "state", self.folder / "at-the-crash"
        shutil.copytree(state, copy, ignore=shutil.ignore_patterns("*.sock"))
        await self.stop_daemon()
        shutil.rmtree(state)
        copy.rename(state)

    @staticmethod
    def failing_disk():
        return mock.patch.object(Database, "_commit", return_value="database or disk is full")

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

    async def connect(self, address=None, tls=None):
        self._sessions.append(await Hes.connect(*address or self.daemon.dcsap, tls))
        return self._sessions[-1]

    async def direct(self):
        """A session that reads profiles from the meters themselves."""
        hes = await self.connect()
        await hes.set(0, CACHE, boolean(False))
        return hes

    def own_family(self, name="energa", **additions):
        """A changed copy of a family file, with lines added to its sections. Gives the setting that loads it."""
        text = toml.shipped(f"families/{name}.toml").read_text()
        for section, lines in additions.items():
            for key in re.findall(r"(?m)^(\w+) =", lines):
                text = re.sub(rf"(?m)^{key} =.*$", "", text)
            text = text.replace(f"[{section}]\n", f"[{section}]\n{lines}\n")
        (self.folder / "own").mkdir(exist_ok=True)
        (self.folder / f"own/{name}.toml").write_text(text)
        return '[meters]\nfamilies_dir = "own"'

    async def switch_off(self, meter):
        """Returns when the concentrator knows."""
        await self.lab.set_power(meter, False)
        await self.until_gone(meter)

    async def until_gone(self, *meters):
        async def are_gone():
            return not {meter.name for meter in meters} & await hes.present()

        if self.plc == "prime":
            await asyncio.sleep(self.lab.line.timing.keep_alive + 5)
            return
        hes = await self.connect()
        await until(are_gone, 600 * len(meters), step=10)
        await hes.close()
        await asyncio.sleep(1)

    def sent_to(self, meter):
        return self._data(meter, uplink=False)

    def sent_by(self, meter):
        return self._data(meter, uplink=True)

    def clear_text(self, meter, payload, uplink=False):
        """What a sniffer with the meter's present global keys makes of an APDU."""
        if payload[0] in TAGS:
            for security in meter.model.securities.values():
                keys, title = security.setup.keys, security.setup.title if uplink else self.title
                if plain := Ciphered.decode(payload).open(keys.encryption, keys.authentication, title):
                    return plain
        return payload

    def _note_title(self, packet):
        if packet.datagram and not packet.uplink and packet.datagram.payload[0] == AssociationRequest.TAG:
            self.title = apdu.decode(packet.datagram.payload).system_title or self.title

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


@contextlib.contextmanager
def rare_chores():
    """For runs of many days, most of whose real time would go into polling a modem and a disk that are well."""
    with (
        mock.patch("plc.prime.driver._POLL_INTERVAL", 3600),
        mock.patch("plc.g3.driver._POLL_INTERVAL", 3600),
        mock.patch("plc.prime.driver._LIST_INTERVAL", 6 * 3600),
        mock.patch("dcu.lab.tcp_port.IDLE_TIMEOUT", 86400),
        mock.patch("dcu.profiles.collection.collector._TICK", 900),
        mock.patch("dcu.profiles.retention._CHECK_INTERVAL", 900),
    ):
        yield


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
