"""A PRIME base-node modem with Harmony firmware, as the host sees it on the serial port."""

import asyncio
import contextlib
from collections.abc import Coroutine
from pathlib import Path

from plc import usi
from plc.emulator.line import PowerLine
from plc.emulator.prime_network import Member, Subnetwork
from plc.emulator.pty import Cable
from plc.emulator.receiver import Receiver
from plc.modem import Datagram
from plc.prime import messages
from plc.prime.messages import (
    DataConfirm,
    DataIndication,
    DataRequest,
    ListConfirm,
    ListGet,
    MacGet,
    MacGetConfirm,
    MacSet,
    MacSetConfirm,
    Message,
    MessageError,
    NetworkEvent,
    PhyGet,
    PhyGetConfirm,
    Release,
)
from plc.prime.numbers import BASE_ADDRESS, BASE_NODE_STATE, BROADCAST_ADDRESS, DataStatus, Event, MlmeResult, Pib

_RECORDS_PER_PART = 16
_MAC_FRAME = 0.618
_PHY_BAD_ATTRIBUTE = 2
_BOOT_CHATTER = b"\x00\xff\r\nbase node starting\r\n"


class PrimeEmulator:
    """Like the hardware it serves one request at a time, and says nothing about what it drops."""

    def __init__(
        self, line: PowerLine, port: Path, *, max_nodes: int = 2000, mac: bytes = bytes.fromhex("020000fffe01")
    ) -> None:
        """Stock firmware is built for 25 nodes, and can be rebuilt for 2000. A `mac` of zeros is a new board."""
        self._line = line
        self.cable = Cable(port, line.timing.baud, self._on_bytes)
        self.network = Subnetwork(line, max_nodes, self._emit)
        self.dropped_requests = 0
        """Requests that came before the one ahead of them was taken."""
        self._mac_pibs: dict[int, bytes] = {
            Pib.NODE_STATE: bytes([BASE_NODE_STATE]),
            Pib.FIRMWARE_VERSION: b"HB14.01.01".ljust(16, b"\0"),
            Pib.VENDOR: bytes(2),
            Pib.PRODUCT: b"\x39\x41",
            Pib.OWN_MAC: mac,
        }
        self._phy_pibs: dict[int, bytes] = {Pib.CHANNEL: b"\x01", Pib.MANUFACTURING_MODE: bytes([not any(mac)])}
        self._tasks: set[asyncio.Task[None]] = set()
        self._receiver: Receiver | None = None
        self._queued = self._sending = False

    def power_on(self) -> None:
        self._spawn(self._boot())

    def power_off(self) -> None:
        self._receiver = None
        self._queued = self._sending = False
        self.network.stop()
        for task in self._tasks:
            task.cancel()

    def reboot(self) -> None:
        self.power_off()
        self.power_on()

    def make_noise(self, size: int) -> None:
        """Puts random bytes on the cable in both directions."""
        self.cable.write(self._line.random.randbytes(size))
        self._on_bytes(self._line.random.randbytes(size))

    def send_up(self, member: Member, datagram: Datagram) -> None:
        self._spawn(self._uplink(member, [datagram]))

    @property
    def _in_manufacturing_mode(self) -> bool:
        return any(self._phy_pibs[Pib.MANUFACTURING_MODE])

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _boot(self) -> None:
        self.cable.write(_BOOT_CHATTER)
        await asyncio.sleep(self._line.timing.boot)
        self._receiver, self._booted_at = Receiver(), asyncio.get_running_loop().time()
        self._emit(NetworkEvent(Event.REBOOT, self._mac_pibs[Pib.OWN_MAC]))
        if not self._in_manufacturing_mode:
            self.network.start()

    def _emit(self, message: Message) -> None:
        if len((frame := message.frame()).payload) < usi.MODEM_TRANSMIT_LIMIT:
            wire = usi.encode(frame)
            if len(wire) <= usi.MODEM_TRANSMIT_LIMIT:
                self.cable.write(wire)

    def _on_bytes(self, received: bytes) -> None:
        for frame in self._receiver.feed(received) if self._receiver else []:
            if self._queued:
                self.dropped_requests += 1
            else:
                self._queued = True
                self._spawn(self._dequeue(frame))

    async def _dequeue(self, frame: usi.Frame) -> None:
        if baud := self._line.timing.baud:
            await asyncio.sleep(len(frame.payload) * 10 / baud)
        self._queued = False
        if frame.protocol == usi.Protocol.PRIME_API:
            with contextlib.suppress(MessageError):
                self._serve(messages.decode(frame.payload))
        elif frame.protocol == usi.Protocol.MANAGEMENT_REBOOT:
            self.reboot()
        elif frame.protocol == usi.Protocol.MANAGEMENT_SET and int.from_bytes(frame.payload[:2]) in self._phy_pibs:
            self._phy_pibs[int.from_bytes(frame.payload[:2])] = frame.payload[2:]
            self.reboot()

    def _serve(self, request: Message | None) -> None:
        match request:
            case MacGet(Pib.CONTROL_PACKETS_SENT):
                beacons = int((asyncio.get_running_loop().time() - self._booted_at) / _MAC_FRAME)
                self._emit(MacGetConfirm(MlmeResult.DONE, Pib.CONTROL_PACKETS_SENT, beacons.to_bytes(4)))
            case MacGet(pib):
                value = self._mac_pibs.get(pib)
                self._emit(MacGetConfirm(MlmeResult.DONE if value else MlmeResult.BAD_ATTRIBUTE, pib, value or b""))
            case PhyGet(pib, channel):
                value = self._phy_pibs.get(pib)
                self._emit(PhyGetConfirm(0 if value else _PHY_BAD_ATTRIBUTE, pib, value or b"", channel))
            case MacSet(pib, value):
                self._emit(MacSetConfirm(self._set(pib, value)))
            case ListGet(pib):
                self._send_list(pib)
            case Release(address) if address in self.network.connected:
                self.network.release(self.network.connected[address])
            case DataRequest() if self._sending:
                self._confirm(request, DataStatus.PREVIOUS_PENDING)
            case DataRequest():
                self._sending = True
                self._spawn(self._downlink(request))

    def _set(self, pib: int, value: bytes) -> MlmeResult:
        if pib == Pib.UNREGISTER:
            if value not in self.network.members:
                return MlmeResult.NO_SUCH_DEVICE
            self.network.unregister(self.network.members[value])
            return MlmeResult.DONE
        if pib == Pib.OWN_MAC and self._in_manufacturing_mode and len(value) == 6:
            self._mac_pibs[pib] = value
            return MlmeResult.DONE
        return MlmeResult.READ_ONLY if pib in self._mac_pibs else MlmeResult.BAD_ATTRIBUTE

    def _send_list(self, pib: int) -> None:
        if pib not in (Pib.REGISTERED_NODES, Pib.CONNECTED_NODES):
            self._emit(ListConfirm(MlmeResult.BAD_ATTRIBUTE, pib, b""))
            return
        records = self.network.registered_records() if pib == Pib.REGISTERED_NODES else self.network.connected_records()
        for start in range(0, len(records), _RECORDS_PER_PART):
            self._emit(ListConfirm(MlmeResult.DONE, pib, b"".join(records[start : start + _RECORDS_PER_PART])))
        self._emit(ListConfirm(MlmeResult.DONE, pib, b""))

    def _confirm(self, request: DataRequest, status: DataStatus) -> None:
        self._emit(DataConfirm(request.destination_lsap, request.source_lsap, request.address, status))

    async def _downlink(self, request: DataRequest) -> None:
        datagram = Datagram(request.source_lsap, request.destination_lsap, request.data)
        if request.address == BROADCAST_ADDRESS:
            status = await self._broadcast(datagram)
        elif member := self.network.connected.get(request.address):
            status = await self._unicast(member, datagram)
        else:
            status = DataStatus.BAD_ADDRESS
        self._sending = False
        self._confirm(request, status)

    async def _unicast(self, member: Member, datagram: Datagram) -> DataStatus:
        address = member.address
        arrived = await self._line.carry(member.station.mac, datagram, member.level + 1, uplink=False)
        if member.address != address:
            return DataStatus.CONNECTION_CLOSED
        if arrived is None or not member.reachable:
            await asyncio.sleep(self._line.timing.give_up)
            return DataStatus.TIMEOUT
        self._spawn(self._uplink(member, member.station.receive(arrived)))
        return DataStatus.SUCCESS

    async def _broadcast(self, datagram: Datagram) -> DataStatus:
        members = [member for member in self.network.members.values() if member.reachable]
        parents = {member.station.mac: member.parent.station.mac if member.parent else None for member in members}
        arrivals = await self._line.broadcast(datagram, parents)
        for member in members:
            if member.address is not None and member.reachable and (arrived := arrivals.get(member.station.mac)):
                member.station.receive(arrived)
        return DataStatus.SUCCESS

    async def _uplink(self, member: Member, datagrams: list[Datagram]) -> None:
        address = member.address
        await asyncio.sleep(self._line.timing.station_delay)
        for datagram in datagrams:
            if not member.reachable:
                return
            arrived = await self._line.carry(member.station.mac, datagram, member.level + 1, uplink=True)
            if arrived and address is not None and member.address == address:
                lsaps = arrived.destination_port, arrived.source_port
                self._emit(DataIndication(*lsaps, BASE_ADDRESS, address, arrived.payload))
