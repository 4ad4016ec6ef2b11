"""IPv6 packets on their way between the G3 modem and the stations."""

import asyncio
from collections.abc import Callable, Coroutine

from plc.emulator.g3_attributes import Attributes
from plc.emulator.g3_buffers import Buffers
from plc.emulator.g3_figures import Tables
from plc.emulator.g3_mesh import Mesh
from plc.emulator.g3_network import Network
from plc.emulator.g3_node import Member, Request
from plc.emulator.line import PowerLine
from plc.g3 import ipv6
from plc.g3.messages import DataConfirm, DataIndication, DataRequest, Message
from plc.g3.numbers import NO_PAN, NODE_ADDRESSES, UNFRAGMENTED, Adp, Mac, Status
from plc.modem import Datagram

_IP_HEADER = 40
_MULTICAST = 0xFF


class DataService:
    def __init__(
        self,
        line: PowerLine,
        network: Network,
        attributes: Attributes,
        mesh: Mesh,
        buffers: Buffers,
        tables: Tables,
        emit: Callable[[Message], None],
        spawn: Callable[[Coroutine[None, None, None]], object],
    ) -> None:
        self._line = line
        self._network = network
        self._attributes = attributes
        self._mesh = mesh
        self._buffers = buffers
        self._free_reassemblies = tables.reassemblies
        self._emit = emit
        self._spawn = spawn

    async def downlink(self, request: DataRequest) -> None:
        with self._buffers.hold(len(request.packet)) as has_buffer:
            status = await self._send(request) if has_buffer else Status.NO_BUFFERS
        self._emit(DataConfirm(status, request.handle))

    async def uplink(self, member: Member, datagrams: list[Datagram], answering: Request | None = None) -> None:
        await asyncio.sleep(self._line.timing.station_delay)
        for datagram in datagrams:
            if member.address is None:
                return
            way = self._mesh.way_to(member)
            # The fragments of packets that wait for the line together would reach the modem mixed.
            needed = int(ipv6.HEADERS + len(datagram.payload) > UNFRAGMENTED)
            taken = min(needed, self._free_reassemblies)
            self._free_reassemblies -= taken
            arrived = await self._mesh.carry(way, datagram, uplink=True)
            self._free_reassemblies += taken
            packet = member.seal(arrived, answering) if arrived and taken == needed else None
            if packet and self._mesh.passes(way, uplink=True):
                self._attributes.count(Mac.DATA_RECEIVED)
                self._emit(DataIndication(way[0].lqi, packet))

    async def _send(self, request: DataRequest) -> Status:
        """The modem reads the IPv6 header. The rest is for the meter to check."""
        packet, pan_id = request.packet, self._attributes.number(Mac.PAN_ID)
        if pan_id == NO_PAN:
            return Status.INVALID_REQUEST
        if len(packet) != _IP_HEADER + int.from_bytes(packet[4:6]) or packet[0] >> 4 != 6:
            return Status.INVALID_PACKET
        if self._network.jammed:
            await asyncio.sleep(self._line.timing.give_up)
            self._attributes.count(Mac.ACCESS_FAILURES)
            return Status.CHANNEL_ACCESS_FAILURE
        destination = packet[24:_IP_HEADER]
        if destination[0] == _MULTICAST:
            await self._multicast(packet)
            return Status.SUCCESS
        address = ipv6.short_address(pan_id, destination)
        if address is None or address not in NODE_ADDRESSES:
            return Status.INVALID_PACKET
        way = await self._mesh.route(address, self._attributes.number(Adp.MAX_HOPS), discover=request.discover_route)
        if way is None:
            return Status.NO_ROUTE
        if not (opened := way[-1].open(packet)):
            return (await self._mesh.send(way, len(packet) - _IP_HEADER)).status
        self._attributes.count(Mac.DATA_SENT)
        datagram = await self._mesh.carry(way, opened.datagram, uplink=False)
        sent = self._mesh.conclude(way, datagram is not None)
        if datagram and sent.arrived:
            self._hand_over(way[-1], datagram, opened)
        return sent.status

    async def _multicast(self, packet: bytes) -> None:
        self._attributes.count(Mac.BROADCAST_SENT)
        members, parents, opened = dict(self._network.members), {}, None
        for mac, member in members.items():
            way = self._mesh.way_to(member)
            if len(way) <= self._attributes.number(Adp.MAX_HOPS) and self._mesh.passes(way, uplink=False):
                parents[mac] = way[-2].station.mac if len(way) > 1 else None
                opened = opened or member.open(packet)
        if opened is None:
            await self._line.occupy(self._line.timing.air_time(len(packet) - _IP_HEADER, 1, acknowledged=False))
            return
        for mac, datagram in (await self._line.broadcast(opened.datagram, parents)).items():
            if members[mac].address is not None:
                self._hand_over(members[mac], datagram, opened)

    def _hand_over(self, member: Member, datagram: Datagram, request: Request) -> None:
        member.last_addressed = asyncio.get_running_loop().time()
        if answers := member.station.receive(datagram):
            self._spawn(self.uplink(member, answers, request))
