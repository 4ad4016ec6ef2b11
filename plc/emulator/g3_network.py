"""The meters' side of a G3 network. They join by their own effort, and stay joined whatever befalls the modem."""

import asyncio
import contextlib
import itertools
from typing import Protocol

from plc.emulator.g3_figures import is_instant, waits_for
from plc.emulator.g3_node import Keyring, Member
from plc.emulator.line import Kind, Packet, PowerLine, Station
from plc.g3.options import Band

_LQI_RANGE = (60, 160)
_MAX_CONTENDERS = 3
_MAX_DOUBLINGS = 10


class Coordinator(Protocol):
    async def apply(self, member: Member) -> None:
        """Carries a meter's request to join."""

    async def take_leave(self, member: Member) -> None: ...


class Network:
    def __init__(self, line: PowerLine, band: Band) -> None:
        self.band = band
        self.rf_channel = 0
        self.by_radio: set[bytes] = set()
        """The stations that reach their relay, or the modem, by radio alone."""
        self.foreign_pans: list[int] = []
        self.jammed = False
        """Whether the modem finds the power line busy whenever it wants to send."""
        self.waits = waits_for(line.timing)
        self.members: dict[bytes, Member] = {}
        """Those that hold themselves to be joined, by their station's MAC address."""
        self.connected: dict[int, Member] = {}
        self.by_eui: dict[bytes, Member] = {}
        self._line = line
        self._nodes: dict[bytes, Member] = {}
        self._lives: dict[Member, asyncio.Task[None]] = {}
        self._coordinator: Coordinator | None = None
        self._contenders = 0
        # With no air time to keep requests apart, each would displace the one before it in the modem.
        self._turn = asyncio.Lock() if is_instant(line.timing) else contextlib.nullcontext()

    def start(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        for station in self._line.stations.values():
            self._revive(self._node(station))

    def stop(self) -> None:
        self._coordinator = None
        while self._lives:
            self._lives.popitem()[1].cancel()

    def power_changed(self, station: Station) -> None:
        """A meter keeps nothing of the network through a loss of power, and says nothing as it goes."""
        self.put_out(self._node(station))

    def admit(self, member: Member, pan_id: int, address: int, keyring: Keyring) -> None:
        self._forget(member)
        member.pan_id, member.address, member.keyring = pan_id, address, keyring
        member.last_addressed = asyncio.get_running_loop().time()
        self.members[member.station.mac] = self.connected[address] = member
        self._line.show(Packet(Kind.REGISTER, member.station.mac, uplink=True))
        member.end_attempt()

    def put_out(self, member: Member) -> None:
        self._forget(member)
        self._revive(member)

    def _node(self, station: Station) -> Member:
        if station.mac not in self._nodes:
            member = Member(station, self._nodes, self._line.random.randint(*_LQI_RANGE))
            self._nodes[station.mac] = self.by_eui[member.eui] = member
        return self._nodes[station.mac]

    def _forget(self, member: Member) -> None:
        address, member.address, member.keyring = member.address, None, Keyring()
        if address is not None:
            del self.members[member.station.mac]
            del self.connected[address]
            # Nothing in the modem keeps two meters from being given one address.
            self.connected.update((address, other) for other in self.members.values() if other.address == address)

    def _revive(self, member: Member) -> None:
        if life := self._lives.pop(member, None):
            life.cancel()
        member.verdict = None
        if member.station.powered and member.address is None:
            member.settled.clear()
        else:
            member.settled.set()
        if member.station.powered and self._coordinator:
            self._lives[member] = asyncio.create_task(self._live(member, self._coordinator))

    async def _live(self, member: Member, coordinator: Coordinator) -> None:
        now = asyncio.get_running_loop().time
        while True:
            await self._join(member, coordinator)
            while (left := member.last_addressed + self.waits.silence - now()) > 1:
                await asyncio.sleep(left)
            await coordinator.take_leave(member)
            self._forget(member)

    async def _join(self, member: Member, coordinator: Coordinator) -> None:
        dice = self._line.random
        for attempt in itertools.count():
            if member.address is not None:
                return
            for relay in member.relays():
                await relay.settled.wait()
            back_off = min(self.waits.join / 4 * (2 ** min(attempt, _MAX_DOUBLINGS) - 1), self.waits.longest_back_off)
            await asyncio.sleep(dice.uniform(*self._line.timing.join) + dice.uniform(0, back_off))
            if self._contenders < _MAX_CONTENDERS:  # otherwise it fails to get the channel
                async with self._turn:
                    await self._attempt(member, coordinator)
                member.settled.set()

    async def _attempt(self, member: Member, coordinator: Coordinator) -> None:
        verdict = member.verdict = asyncio.get_running_loop().create_future()
        self._line.show(Packet(Kind.BEACON, member.station.mac, uplink=False))
        self._contenders += 1
        try:
            await coordinator.apply(member)
        finally:
            self._contenders -= 1
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self.waits.join):
                await verdict
