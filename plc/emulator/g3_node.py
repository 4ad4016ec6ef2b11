"""A meter's own G3 stack: its place in a network, its group keys, and the IPv6 end of its station."""

import asyncio
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from plc.emulator.line import Station
from plc.g3 import ipv6
from plc.g3.numbers import COORDINATOR, DEMO_PSK, NO_PAN
from plc.modem import Datagram

METER_PORT = 61616
PUSH_PORT = 61617


def eui64(mac: bytes) -> bytes:
    """What a station is called on a G3 network: a 6-byte address is widened in the usual way."""
    return mac if len(mac) == 8 else mac[:3] + b"\xff\xfe" + mac[3:]


@dataclass(slots=True)
class Keyring:
    """A device secures its frames with the active slot's key, and accepts frames under either."""

    keys: dict[int, bytes] = field(default_factory=dict, repr=False)
    active: int = 0

    def hears(self, sender: "Keyring") -> bool:
        return sender.active in self.keys and self.keys[sender.active] == sender.keys.get(sender.active)


class Request(NamedTuple):
    datagram: Datagram
    reply_to: bytes
    reply_port: int


class Member:
    def __init__(self, station: Station, others: Mapping[bytes, "Member"], lqi: int) -> None:
        self.station = station
        self.eui = eui64(station.mac)
        self.lqi = lqi
        """Of the hop that leads to it."""
        self.pan_id = NO_PAN
        self.address: int | None = None
        self.keyring = Keyring()
        self.last_addressed = 0.0
        self.verdict: asyncio.Future[None] | None = None
        """Awaited during an attempt to join."""
        self.settled = asyncio.Event()
        """Clear while those that it relays for had better wait for it to join."""
        self._others = others

    @property
    def psk(self) -> bytes:
        return self.station.key or DEMO_PSK

    @property
    def is_applying(self) -> bool:
        return self.verdict is not None and not self.verdict.done()

    @property
    def level(self) -> int:
        return sum(relay.address is not None for relay in self.relays())

    def relays(self) -> Iterator["Member"]:
        """Its usual ones, from the nearest to the modem's neighbour."""
        member = self
        while relay := self._others.get(member.station.relay or b""):
            yield (member := relay)

    def end_attempt(self) -> None:
        if self.verdict and not self.verdict.done():
            self.verdict.set_result(None)

    def open(self, packet: bytes) -> Request | None:
        """None for a packet that its stack discards."""
        try:
            source, destination, udp = ipv6.parse_packet(packet)
        except ipv6.PacketError:
            return None
        if self.address is None or destination not in (ipv6.ALL_NODES, ipv6.link_local(self.pan_id, self.address)):
            return None
        if udp is None or udp.destination_port != METER_PORT or not (datagram := ipv6.unwrap(udp.payload)):
            return None
        return Request(datagram, source, udp.source_port)

    def seal(self, datagram: Datagram, answering: Request | None) -> bytes | None:
        """None unless the packet is one for the coordinator."""
        coordinator = ipv6.link_local(self.pan_id, COORDINATOR)
        if self.address is None or (answering and answering.reply_to != coordinator):
            return None
        source, port = ipv6.link_local(self.pan_id, self.address), answering.reply_port if answering else PUSH_PORT
        return ipv6.build_packet(source, coordinator, METER_PORT, port, ipv6.wrap(datagram))
