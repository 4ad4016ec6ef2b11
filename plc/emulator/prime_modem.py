"""A PRIME base-node modem with Harmony firmware, as the host sees it on the serial port."""

import asyncio
import contextlib
import zlib
from collections.abc import Coroutine
from pathlib import Path

from plc import usi
from plc.emulator.line import PowerLine
from plc.emulator.prime_firmware import REBUILT_NODES, Attributes, Firmware
from plc.emulator.prime_network import Member, Subnetwork
from plc.emulator.prime_node import NodeModems
from plc.emulator.prime_upgrade import UpgradeDesk
from plc.emulator.pty import Cable
from plc.emulator.receiver import Receiver
from plc.modem import Datagram
from plc.prime import messages as m
from plc.prime.numbers import (
    BASE_ADDRESS,
    BROADCAST_ADDRESS,
    Ack,
    DataStatus,
    Event,
    MacCounter,
    MlmeResult,
    PhyCounter,
    PhyPib,
    Pib,
    PlmeResult,
)

_RECORDS_PER_PART = 16
_MAC_FRAME = 0.618
_MAINS_PERIOD = 2000
_ZERO_CROSS_JITTER = 40
_SWAPPED_WIRES_IN = 8
_PHASE_MESSAGE_SIZE = 8
_BOOT_CHATTER = b"\x00\xff\r\nbase node starting\r\n"


class PrimeEmulator:
    """Like the hardware it serves one request at a time, and says nothing about what it drops."""

    def __init__(
        self,
        line: PowerLine,
        port: Path,
        *,
        max_nodes: int = REBUILT_NODES,
        mac: bytes = bytes.fromhex("020000fffe01"),
        firmware: Firmware | None = None,
        versions: Path | None = None,
    ) -> None:
        """A `mac` of zeros is a new board. The file `versions` keeps what the nodes' modems were upgraded to."""
        self._line = line
        self.cable = Cable(port, line.timing.baud, self._on_bytes)
        self.attributes = Attributes(firmware or Firmware(), max_nodes, mac)
        self.network = Subnetwork(line, self.attributes, self._emit)
        self.nodes = NodeModems(self.network, versions)
        self.upgrades = self._new_desk()
        self.dropped_requests = 0
        """Requests that came before the one ahead of them was taken."""
        self._tasks: set[asyncio.Task[None]] = set()
        self._receiver: Receiver | None = None
        self._queued = self._sending = self._asking_phase = False

    def power_on(self) -> None:
        self._spawn(self._boot())

    def power_off(self) -> None:
        self._receiver = None
        self._queued = self._sending = self._asking_phase = False
        self.network.stop()
        self.attributes.reset()
        self.upgrades = self._new_desk()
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

    def _new_desk(self) -> UpgradeDesk:
        return UpgradeDesk(self._line, self.network, self.nodes, self._emit, self._spawn)

    def _spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _boot(self) -> None:
        self.cable.write(_BOOT_CHATTER)
        await asyncio.sleep(self._line.timing.boot)
        self._receiver, self._last_beacon = Receiver(), asyncio.get_running_loop().time()
        self._emit(m.NetworkEvent(Event.REBOOT, self.attributes.mac))
        if not self.attributes.in_manufacturing_mode:
            self.network.start()

    def _emit(self, message: m.Message) -> None:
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
            with contextlib.suppress(m.MessageError):
                self._serve(m.decode(frame.payload))
        elif frame.protocol == usi.Protocol.MANAGEMENT_REBOOT:
            self.reboot()
        elif frame.protocol == usi.Protocol.MANAGEMENT_SET and len(frame.payload) == 3:
            self._set_phy(int.from_bytes(frame.payload[:2]), frame.payload[2])

    def _set_phy(self, pib: int, value: int) -> None:
        if pib == PhyPib.MANUFACTURING_MODE:
            self.attributes.in_manufacturing_mode = bool(value)
            self.reboot()
        elif pib == PhyPib.CHANNEL and self.attributes.set_channel(value):
            self.network.channel_changed()

    def _serve(self, request: m.Message | None) -> None:
        match request:
            case m.MacGet(pib):
                self._count_beacons()
                value = self.attributes.get(pib)
                self._emit(m.MacGetConfirm(MlmeResult.DONE if value else MlmeResult.BAD_ATTRIBUTE, pib, value or b""))
            case m.PhyGet(pib, channel):
                value = self.attributes.get_phy(pib)
                self._emit(
                    m.PhyGetConfirm(PlmeResult.SUCCESS if value else PlmeResult.REJECTED, pib, value or b"", channel)
                )
            case m.MacSet(Pib.UNREGISTER, mac):
                member = self.network.members.get(mac)
                if member:
                    self.network.unregister(member)
                self._emit(m.MacSetConfirm(MlmeResult.DONE if member else MlmeResult.NO_SUCH_DEVICE))
            case m.MacSet(pib, value):
                self._emit(m.MacSetConfirm(self.attributes.set(pib, value)))
            case m.WhitelistAdd(mac):
                self._emit(m.WhitelistAck(request.command, _ack(self.attributes.whitelist_add(mac))))
            case m.WhitelistRemove(mac):
                self._emit(m.WhitelistAck(request.command, _ack(self.attributes.whitelist_remove(mac))))
            case m.PhaseRequest(mac):
                member = None if self._asking_phase else self.network.members.get(mac)
                self._emit(m.RemoteAck(request.command, _ack(member is not None)))
                if member and self.attributes.firmware.is_1_4:
                    self._asking_phase = True
                    self._spawn(self._ask_phase(member))
            case m.ListGet(pib):
                self._send_list(pib)
            case m.Release(address) if address in self.network.connected:
                self.network.release(self.network.connected[address])
            case m.DataRequest() if self._sending:
                self._confirm(request, DataStatus.PREVIOUS_PENDING)
            case m.DataRequest():
                self._sending = True
                self._spawn(self._downlink(request))
            case m.Message():
                self.upgrades.serve(request)

    def _count_beacons(self) -> None:
        beacons = int((asyncio.get_running_loop().time() - self._last_beacon) / _MAC_FRAME)
        self._last_beacon += beacons * _MAC_FRAME
        self.attributes.counts[MacCounter.CONTROL_SENT] += beacons

    def _send_list(self, pib: int) -> None:
        match pib:
            case Pib.REGISTERED_NODES:
                records = self.network.registered_records()
            case Pib.CONNECTED_NODES:
                records = self.network.connected_records()
            case Pib.LINK_QUALITY if self.attributes.firmware.is_1_4:
                records = self.network.link_records()
            case Pib.UPGRADING_NODES:
                records = self.upgrades.records()
            case Pib.WHITELIST:
                records = sorted(self.attributes.whitelist)
            case _:
                self._emit(m.ListConfirm(MlmeResult.BAD_ATTRIBUTE, pib, b""))
                return
        for start in range(0, len(records), _RECORDS_PER_PART):
            self._emit(m.ListConfirm(MlmeResult.DONE, pib, b"".join(records[start : start + _RECORDS_PER_PART])))
        self._emit(m.ListConfirm(MlmeResult.DONE, pib, b""))

    def _confirm(self, request: m.DataRequest, status: DataStatus) -> None:
        self._emit(m.DataConfirm(request.destination_lsap, request.source_lsap, request.address, status))

    async def _downlink(self, request: m.DataRequest) -> None:
        datagram = Datagram(request.source_lsap, request.destination_lsap, request.data)
        if request.address == BROADCAST_ADDRESS:
            status = await self._broadcast(datagram)
        elif member := self.network.connected.get(request.address):
            status = await self._unicast(member, datagram)
        else:
            status = DataStatus.BAD_ADDRESS
        self.attributes.counts[MacCounter.DATA_SENT] += status != DataStatus.BAD_ADDRESS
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
        """The modem knows when it has sent, but not when the switches have."""
        await self._line.occupy(0)
        self._spawn(self._flood(datagram))
        await asyncio.sleep(self._line.timing.air_time(len(datagram.payload), 1, acknowledged=False))
        return DataStatus.SUCCESS

    async def _flood(self, datagram: Datagram) -> None:
        members = [member for member in self.network.members.values() if member.reachable]
        parents = {member.station.mac: member.parent.station.mac if member.parent else None for member in members}
        arrivals = await self._line.broadcast(datagram, parents)
        for member in members:
            if member.address is not None and member.reachable and (arrived := arrivals.get(member.station.mac)):
                member.station.receive(arrived)

    async def _ask_phase(self, member: Member) -> None:
        line = self._line
        for _ in ("request", "response"):
            await line.occupy(line.timing.air_time(_PHASE_MESSAGE_SIZE, member.level + 1))
            if line.loses() or not member.reachable:
                await asyncio.sleep(line.timing.give_up)
                break
        else:
            is_swapped = zlib.crc32(member.station.mac) % _SWAPPED_WIRES_IN == 0
            lag = _MAINS_PERIOD * (2 * (member.station.phase - 1) + 3 * is_swapped) // 6
            lag += line.random.randint(-_ZERO_CROSS_JITTER, _ZERO_CROSS_JITTER)
            self._emit(m.PhaseResponse(member.station.mac, _MAINS_PERIOD, lag % _MAINS_PERIOD))
        self._asking_phase = False

    async def _uplink(self, member: Member, datagrams: list[Datagram]) -> None:
        address = member.address
        await asyncio.sleep(self._line.timing.station_delay)
        for datagram in datagrams:
            if not member.reachable:
                return
            arrived = await self._line.carry(member.station.mac, datagram, member.level + 1, uplink=True)
            self.attributes.counts[PhyCounter.FRAMES_RECEIVED if arrived else PhyCounter.BAD_CRC] += 1
            if arrived and address is not None and member.address == address:
                self.attributes.counts[MacCounter.DATA_RECEIVED] += 1
                lsaps = arrived.destination_port, arrived.source_port
                self._emit(m.DataIndication(*lsaps, BASE_ADDRESS, address, arrived.payload))


def _ack(done: bool) -> Ack:
    return Ack.OK if done else Ack.ERROR
