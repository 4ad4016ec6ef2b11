"""The PRIME subnetwork as its base node runs it: who is registered under whom, and who is connected."""

import asyncio
import itertools
import zlib
from collections.abc import Callable
from dataclasses import dataclass

from plc.emulator.line import Kind, Packet, PowerLine, Station
from plc.emulator.prime_firmware import Attributes
from plc.prime.messages import JoinIndication, LeaveIndication, Message, NetworkEvent
from plc.prime.numbers import BASE_SWITCH_ID, NO_SWITCH_ID, NODE_ADDRESSES, Event, MacCounter, PhyCounter
from plc.prime.records import ConnectedNode, Link, RegisteredNode

_TERMINAL, _SWITCH = 1, 2
_RETRY_DELAY = 60.0
_SNR_INDEXES = range(2, 8)
_DBPSK_WITH_FEC = 4


@dataclass(eq=False)
class Member:
    station: Station
    parent: "Member | None"
    node_id: int
    secured: bool = False
    switch_id: int = NO_SWITCH_ID
    address: int | None = None
    cut_off: bool = False
    """It has lost power or the channel since it registered, so the base node's entry is stale."""

    @property
    def level(self) -> int:
        return self.parent.level + 1 if self.parent else 0

    @property
    def reachable(self) -> bool:
        return not self.cut_off and (self.parent is None or self.parent.reachable)

    @property
    def parent_switch_id(self) -> int:
        return self.parent.switch_id if self.parent else BASE_SWITCH_ID


class Subnetwork:
    def __init__(self, line: PowerLine, attributes: Attributes, indicate: Callable[[Message], None]) -> None:
        self._line = line
        self._attributes = attributes
        self._indicate = indicate
        self._running = False
        self._timers: dict[bytes, asyncio.TimerHandle] = {}
        self.members: dict[bytes, Member] = {}
        self.connected: dict[int, Member] = {}
        self._mute: set[bytes] = set()

    def start(self) -> None:
        self._running = True
        self._addresses = itertools.cycle(NODE_ADDRESSES)
        self._node_ids = itertools.cycle(range(1, 1 << 14))
        for station in self._line.stations.values():
            self._register_later(station)

    def stop(self) -> None:
        """Forgets everything without a word, as a base node does that loses power."""
        self._running = False
        for timer in self._timers.values():
            timer.cancel()
        for member in self.connected.values():
            member.station.connection_closed()
        self._timers.clear()
        self.members.clear()
        self.connected.clear()

    def power_changed(self, station: Station) -> None:
        member = self.members.get(station.mac)
        if station.powered:
            self._register_later(station)
        elif member:
            self._cut_off(member)

    def node_restarted(self, mac: bytes, works: bool) -> None:
        """Its modem has started with other firmware, and registers again if that works."""
        (self._mute.discard if works else self._mute.add)(mac)
        if member := self.members.get(mac):
            self._cut_off(member)
        if works and (station := self._line.stations[mac]).powered:
            self._register_later(station)

    def channel_changed(self) -> None:
        """Nobody tells the nodes. They search the channels once they miss the base node."""
        for member in self.members.values():
            self._cut_off(member)

    def unregister(self, member: Member) -> None:
        if member.switch_id != NO_SWITCH_ID:
            for child in [other for other in self.members.values() if other.parent is member]:
                self.unregister(child)
        if member.address is not None:
            self._indicate(LeaveIndication(member.address))
            self._close(member)
        del self.members[member.station.mac]
        self._control(Kind.UNREGISTER, member.station, uplink=False)
        self._announce(Event.UNREGISTER, member)
        self._register_later(member.station)

    def release(self, member: Member) -> None:
        """Ends a connection at the host's wish. No leave indication is promised for that, so none is sent."""
        self._control(Kind.DISCONNECT, member.station, uplink=False)
        self._close(member)
        if not member.cut_off:
            self._later(member.station, self._join_delay(), lambda: self._connect(member))

    def registered_records(self) -> list[bytes]:
        return [
            RegisteredNode(
                mac,
                member.node_id,
                _TERMINAL if member.switch_id == NO_SWITCH_ID else _SWITCH,
                member.switch_id,
                member.parent_switch_id,
                member.level,
            ).encode()
            for mac, member in self.members.items()
        ]

    def connected_records(self) -> list[bytes]:
        stations = ((address, member.station) for address, member in self.connected.items())
        return [ConnectedNode(address, s.serial, min(len(s.serial), 16), s.mac).encode() for address, s in stations]

    def link_records(self) -> list[bytes]:
        """The base node knows only of the nodes that it hears itself. Each has a quality of its own."""
        records = []
        for mac, member in self.members.items():
            if member.parent is None:
                snr = _SNR_INDEXES[zlib.crc32(mac) % len(_SNR_INDEXES)]
                records.append(Link(member.node_id, BASE_SWITCH_ID, 0, snr + 4, snr, _DBPSK_WITH_FEC, 1, 0).encode())
        return records

    def _cut_off(self, member: Member) -> None:
        member.cut_off = True
        self._later(member.station, self._line.timing.keep_alive, lambda: self.unregister(member))

    def _control(self, kind: Kind, station: Station, *, uplink: bool) -> None:
        """A request and its answer, whichever side begins."""
        self._line.show(Packet(kind, station.mac, uplink))
        self._attributes.counts.update(
            (MacCounter.CONTROL_SENT, MacCounter.CONTROL_RECEIVED, PhyCounter.FRAMES_RECEIVED)
        )

    def _join_delay(self) -> float:
        return self._line.random.uniform(*self._line.timing.join)

    def _later(self, station: Station, delay: float, step: Callable[[], None] | None) -> None:
        """A station has one next step; a new one replaces it."""
        if timer := self._timers.pop(station.mac, None):
            timer.cancel()
        if step and self._running:
            self._timers[station.mac] = asyncio.get_running_loop().call_later(delay, step)

    def _register_later(self, station: Station) -> None:
        self._later(station, self._join_delay(), (lambda: self._register(station)) if station.powered else None)

    def _register(self, station: Station, *, relay_awaited: bool = False) -> None:
        if stale := self.members.get(station.mac):
            self.unregister(stale)
            return
        if not station.powered or station.mac in self._mute:
            return
        if not self._accepts(station):
            self._later(station, _RETRY_DELAY, lambda: self._register(station))
            return
        relay = self._line.stations.get(station.relay or b"")
        if relay and relay.powered and relay.mac not in self.members and not relay_awaited:
            delay = self._line.timing.join[1] * (self._depth(station) + 1)
            self._later(station, delay, lambda: self._register(station, relay_awaited=True))
            return
        parent = self._nearest_switch(station)
        secured = bool(self._attributes.security_profile)
        member = self.members[station.mac] = Member(station, parent, next(self._node_ids), secured)
        self._line.show(Packet(Kind.BEACON, station.mac, uplink=False))
        self._control(Kind.REGISTER, station, uplink=True)
        self._announce(Event.REGISTER, member)
        self._later(station, self._join_delay() / 4, lambda: self._connect(member))

    def _accepts(self, station: Station) -> bool:
        """The host has no word of a full table or of a wrong key."""
        if event := self._attributes.turns_away(station.mac):
            self._indicate(NetworkEvent(event, station.mac, channel=self._channel_bit))
            return False
        return len(self.members) < self._attributes.max_nodes and self._attributes.shares_key_with(station)

    @property
    def _channel_bit(self) -> int:
        return 1 << self._attributes.channel - 1

    def _depth(self, station: Station) -> int:
        relay = self._line.stations.get(station.relay or b"")
        return self._depth(relay) + 1 if relay else 0

    def _nearest_switch(self, station: Station) -> Member | None:
        """The station's usual relay, promoted if need be. With that one gone, it makes do with the next one up."""
        relay = self._line.stations.get(station.relay or b"")
        if relay is None:
            return None
        member = self.members.get(relay.mac)
        if member and member.reachable and member.switch_id == NO_SWITCH_ID:
            taken = {other.switch_id for other in self.members.values()}
            member.switch_id = next((free for free in range(1, NO_SWITCH_ID) if free not in taken), NO_SWITCH_ID)
            if member.switch_id != NO_SWITCH_ID:
                self._announce(Event.PROMOTE, member)
        if member and member.reachable and member.switch_id != NO_SWITCH_ID:
            return member
        return self._nearest_switch(relay)

    def _connect(self, member: Member) -> None:
        station = member.station
        member.address = next(address for address in self._addresses if address not in self.connected)
        self.connected[member.address] = member
        self._control(Kind.CONNECT, station, uplink=True)
        junk = self._line.random.randbytes(2)
        self._indicate(JoinIndication(station.serial, member.address, station.mac, junk, member.secured))

    def _close(self, member: Member) -> None:
        if member.address is not None:
            del self.connected[member.address]
            member.address = None
            member.station.connection_closed()

    def _announce(self, event: Event, member: Member) -> None:
        ids = member.parent_switch_id, member.node_id, member.switch_id
        self._indicate(NetworkEvent(event, member.station.mac, *ids, channel=self._channel_bit))
