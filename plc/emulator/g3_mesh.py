"""The G3 modem's routing and MAC layers: which way a frame takes, how long, and whether it gets through."""

import asyncio
from typing import NamedTuple

from plc.emulator.g3_attributes import Attributes
from plc.emulator.g3_figures import Tables
from plc.emulator.g3_network import Network
from plc.emulator.g3_node import Member
from plc.emulator.line import PowerLine
from plc.g3.messages import Hop, PathConfirm
from plc.g3.numbers import COMPOSITE_METRIC, COORDINATOR, NEIGHBOUR_LQI, Adp, Mac, Medium, Status
from plc.modem import Datagram

Way = tuple[Member, ...]
"""From the modem's neighbour outwards."""

_ROUTING_FRAME = 12
_FLOOD_FRAMES = 12  # nodes hold back a request that they have heard often enough
_NO_PHASE = 7
_LINK_COST = 12


class Sent(NamedTuple):
    status: Status
    """What the modem knows, which is of the first hop."""
    arrived: bool = False
    way: Way = ()


class Mesh:
    def __init__(self, line: PowerLine, network: Network, attributes: Attributes, tables: Tables, band: int) -> None:
        self._line = line
        self._network = network
        self._attributes = attributes
        self._tables = tables
        self._band = band
        self._now = asyncio.get_running_loop().time
        self._neighbours: dict[int | None, Member] = {}
        self.routes: dict[int, tuple[Way, float]] = {}
        """Each with its last use, oldest first."""

    def way_to(self, member: Member) -> Way:
        """With its usual relay out of the network, a node makes do with the next one up."""
        relays = [relay for relay in member.relays() if relay.keyring.hears(self._attributes.keyring)]
        return (*reversed(relays), member)

    def passes(self, way: Way, *, uplink: bool, to_applicant: bool = False) -> bool:
        """An applicant has no key yet, so the hop to it is not secured."""
        if not self._is_in_reach(way[0]) or (to_applicant and not way[-1].is_applying):
            return False
        secured, near = way[:-1] if to_applicant else way, self._attributes.keyring
        for member in secured:
            if not self._is_ours(member) or not (near.hears(member.keyring) if uplink else member.keyring.hears(near)):
                return False
            near = member.keyring
        if uplink and secured and way[0].address not in self._neighbours:
            if len(self._neighbours) >= self._tables.neighbours:
                return False
            self._neighbours[way[0].address] = way[0]
        return True

    def neighbour_entry(self, address: int) -> bytes | None:
        member = self._neighbours.get(address)
        if member is None or self._is_by_radio(member):
            return None
        return address.to_bytes(2).ljust(NEIGHBOUR_LQI, b"\0") + bytes([member.lqi]) + b"\x00\xff"

    async def route(self, address: int, max_hops: int, *, discover: bool = True) -> Way | None:
        """A first hop that no longer acknowledges is tried in vain, and then another way is sought."""
        way = self._known_way(address)
        if way and not self._acknowledges(way):
            await asyncio.sleep(self._line.timing.give_up)
            self._attributes.count(Mac.NO_ACK)
            self.routes.pop(address, None)
            way = None
        if way is None and discover:
            way = await self.discover(address, max_hops)
        return way if way and len(way) <= max_hops else None

    async def discover(self, address: int, max_hops: int) -> Way | None:
        senders = min(1 + len(self._network.members), _FLOOD_FRAMES)
        await self._line.occupy(self._line.timing.air_time(_ROUTING_FRAME, senders, acknowledged=False))
        self._attributes.count(Mac.BROADCAST_SENT)
        member, waits = self._network.connected.get(address), self._network.waits
        way = self.way_to(member) if member else ()
        await asyncio.sleep(waits.route_reply)
        if 0 < len(way) <= max_hops and self.passes(way, uplink=False) and await self.come_up(way, _ROUTING_FRAME):
            self._remember(address, way)
            return way
        await asyncio.sleep(waits.no_reply - waits.route_reply)
        return None

    async def trace(self, address: int) -> PathConfirm:
        way = self._known_way(address)
        if way is None:
            return PathConfirm(Status.NO_ROUTE, address, COORDINATOR, COMPOSITE_METRIC, 0, 0, b"")
        size = _ROUTING_FRAME * len(way)
        sent = await self.send(way, size)
        if not (sent.arrived and await self.come_up(way, 2 * size)):
            await asyncio.sleep(self._network.waits.no_reply)
            return PathConfirm(Status.TIMEOUT, address, COORDINATOR, COMPOSITE_METRIC, 0, 0, b"")
        places = [(COORDINATOR, 1), *((member.address or 0, member.station.phase) for member in way)]
        media = [Medium.RF if self._is_by_radio(member) else Medium.PLC for member in way]
        hops = _hops(places, media) + _hops(places[::-1], media[::-1])
        return PathConfirm(Status.SUCCESS, address, COORDINATOR, COMPOSITE_METRIC, len(way), len(way), hops)

    async def send(self, way: Way, size: int, *, to_applicant: bool = False) -> Sent:
        """Anything but a station's datagram."""
        self._attributes.count(Mac.CONTROL_SENT)
        return self.conclude(way, await self._cross(way, size), to_applicant=to_applicant)

    async def come_up(self, way: Way, size: int, *, from_applicant: bool = False) -> bool:
        if arrived := await self._cross(way, size) and self.passes(way, uplink=True, to_applicant=from_applicant):
            self._attributes.count(Mac.CONTROL_RECEIVED)
        return arrived

    async def carry(self, way: Way, datagram: Datagram, *, uplink: bool) -> Datagram | None:
        hops = await self._fly(way, len(datagram.payload))
        return await self._line.carry(way[-1].station.mac, datagram, hops, uplink=uplink)

    def conclude(self, way: Way, survived: bool, *, to_applicant: bool = False) -> Sent:
        """What comes of a frame from the modem. One that did arrive may yet have its acknowledgement lost."""
        arrived = survived and self.passes(way, uplink=False, to_applicant=to_applicant)
        if not self._acknowledges(way, to_applicant) or (self._line.loses() if survived else len(way) == 1):
            if not self._is_by_radio(way[0]):
                self._attributes.count(Mac.NO_ACK)
            return Sent(Status.NO_ACK, arrived, way)
        if survived and not arrived and not to_applicant:  # a relay reports the broken link
            self.routes = {address: route for address, route in self.routes.items() if route[0] != way}
        return Sent(Status.SUCCESS, arrived, way)

    async def _cross(self, way: Way, size: int) -> bool:
        await self._line.occupy(self._line.timing.air_time(size, await self._fly(way, size)))
        return not self._line.loses()

    async def _fly(self, way: Way, size: int) -> int:
        """Spends the time of the radio hops, and gives the number of the others."""
        if flights := sum(map(self._is_by_radio, way)):
            await asyncio.sleep(flights * (self._network.waits.radio_frame + size * self._network.waits.radio_byte))
        return len(way) - flights

    def _known_way(self, address: int) -> Way | None:
        way, used = self.routes.pop(address, ((), 0.0))
        is_stale = self._now() - used > 60 * self._attributes.number(Adp.ROUTE_LIFETIME)
        if not way or is_stale or way[-1].address not in (None, address):
            return None
        self._remember(address, way)
        return way

    def _remember(self, address: int, way: Way) -> None:
        self.routes[address] = way, self._now()
        if len(self.routes) > self._tables.routes:
            del self.routes[next(iter(self.routes))]

    def _acknowledges(self, way: Way, to_applicant: bool = False) -> bool:
        """A node acknowledges a frame before it looks at its security."""
        listens = way[0].is_applying if to_applicant and len(way) == 1 else self._is_ours(way[0])
        return listens and self._is_in_reach(way[0])

    def _is_ours(self, member: Member) -> bool:
        return member.address is not None and member.pan_id == self._attributes.number(Mac.PAN_ID)

    def _is_by_radio(self, member: Member) -> bool:
        return member.station.mac in self._network.by_radio

    def _is_in_reach(self, neighbour: Member) -> bool:
        if self._is_by_radio(neighbour):
            return self._attributes.radio_is_on(self._network.rf_channel)
        return self._band == self._network.band.code and not self._network.jammed


def _hops(places: list[tuple[int, int]], media: list[Medium]) -> bytes:
    """`places` are addresses with their phases, the sender's first. Phases differ by two steps of 60 degrees."""
    hops = []
    for number, medium in enumerate(media):
        (_, former_phase), (address, phase) = places[number : number + 2]
        difference = _NO_PHASE if medium is Medium.RF else 2 * (phase - former_phase) % 6
        onward = media[min(number + 1, len(media) - 1)]
        hops.append(Hop(address, 0, _LINK_COST, difference, medium, onward).encode())
    return b"".join(hops)
