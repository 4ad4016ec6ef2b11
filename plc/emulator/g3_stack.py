"""The G3 modem from one initialisation to the next. It serves the host's requests, and keeps nothing beyond that."""

import asyncio
from collections.abc import Callable, Coroutine

from plc.emulator.g3_attributes import Attributes
from plc.emulator.g3_bootstrap import Bootstrap
from plc.emulator.g3_buffers import Buffers
from plc.emulator.g3_data import DataService
from plc.emulator.g3_figures import Tables, is_instant
from plc.emulator.g3_mesh import Mesh
from plc.emulator.g3_network import Network
from plc.emulator.line import PowerLine
from plc.g3 import messages as m
from plc.g3.numbers import COORDINATOR, NO_PAN, PAN_MASK, Adp, Mac, Medium, SerialStatus, Status

_FOREIGN_LQI = 60


class Stack:
    def __init__(
        self,
        line: PowerLine,
        network: Network,
        attributes: Attributes,
        tables: Tables,
        band: int,
        emit: Callable[[m.Message], None],
    ) -> None:
        self._scan_takes_time = not is_instant(line.timing)
        self._network = network
        self._to_host = emit
        self._tasks: set[asyncio.Task[None]] = set()
        self._is_closed = False
        self.attributes = attributes
        self.mesh = mesh = Mesh(line, network, attributes, tables, band)
        buffers = Buffers(tables, self._emit)
        self.bootstrap = Bootstrap(line, network, attributes, mesh, buffers, self._emit, self.spawn)
        self.data = DataService(line, network, attributes, mesh, buffers, tables, self._emit, self.spawn)

    def close(self) -> None:
        self._is_closed = True
        self._network.stop()
        while self._tasks:
            self._tasks.pop().cancel()

    def spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    def serve(self, request: m.Message) -> None:
        match request:
            case m.DataRequest():
                self.spawn(self.data.downlink(request))
            case m.MacGet(attribute, index):
                self._emit(m.MacGetConfirm(*self._get_mac(attribute, index)))
            case m.AdpGet(attribute, index):
                routes = len(self.mesh.routes).to_bytes(4)
                value = routes if attribute == Adp.ROUTE_COUNT else self.attributes.adp.get(attribute, b"")
                status = Status.SUCCESS if value else Status.UNSUPPORTED_ATTRIBUTE
                self._emit(m.AdpGetConfirm(status, attribute, index, value))
            case m.MacSet(attribute, index, value):
                self._emit(m.MacSetConfirm(self.attributes.set_mac(attribute, index, value), attribute, index))
            case m.AdpSet(attribute, index, value):
                self._emit(m.AdpSetConfirm(self.attributes.set_adp(attribute, index, value), attribute, index))
            case m.LbpSet(attribute, index, value):
                self._emit(m.LbpSetConfirm(self.bootstrap.set(attribute, index, value), attribute, index))
            case m.Discover(seconds):
                self.spawn(self._scan(seconds))
            case m.Start(pan_id):
                self._emit(m.StartConfirm(self._start(pan_id)))
            case m.RouteRequest(address, max_hops):
                self.spawn(self._discover_route(address, max_hops))
            case m.PathRequest(address):
                self.spawn(self._discover_path(address))
            case m.Assign(eui, address):
                self.bootstrap.assign(eui, address)
            case m.Kick(address, eui):
                self.spawn(self.bootstrap.kick(address, eui))
            case m.RekeyPhase(begin):
                self.bootstrap.is_rekeying = begin
            case m.Rekey(address, eui, distribute):
                self.bootstrap.rekey(address, eui, distribute=distribute)
            case _:
                self._emit(m.Outcome(SerialStatus.UNKNOWN_COMMAND, request.command))

    def _emit(self, message: m.Message) -> None:
        if not self._is_closed:
            self._to_host(message)

    def _get_mac(self, attribute: int, index: int) -> tuple[int, int, int, bytes]:
        if attribute == Mac.NEIGHBOUR:
            value, failure = self.mesh.neighbour_entry(index), Status.MAC_BAD_INDEX
        else:
            value, failure = self.attributes.mac.get(attribute), Status.MAC_UNSUPPORTED_ATTRIBUTE
        return Status.SUCCESS if value else failure, attribute, index, value or b""

    def _start(self, pan_id: int) -> Status:
        number = self.attributes.number
        if pan_id & ~PAN_MASK or (number(Mac.PAN_ID), number(Mac.SHORT_ADDRESS)) != (NO_PAN, COORDINATOR):
            return Status.INVALID_REQUEST
        self.attributes.mac[Mac.PAN_ID] = pan_id.to_bytes(2)
        self._network.start(self.bootstrap)
        return Status.SUCCESS

    async def _scan(self, seconds: int) -> None:
        await asyncio.sleep(seconds if self._scan_takes_time else 0)
        # Meters that are still joined answer with beacons of the network that they were left in.
        heard = [*self._network.foreign_pans, *{member.pan_id for member in self._network.members.values()}]
        for pan_id in heard:
            self._emit(m.Beacon(pan_id, _FOREIGN_LQI, COORDINATOR, 0, Medium.PLC))
        self._emit(m.DiscoverConfirm(Status.SUCCESS if heard else Status.NO_BEACON))

    async def _discover_route(self, address: int, max_hops: int) -> None:
        self._emit(m.RouteConfirm(Status.SUCCESS if await self.mesh.discover(address, max_hops) else Status.NO_ROUTE))

    async def _discover_path(self, address: int) -> None:
        self._emit(await self.mesh.trace(address))
