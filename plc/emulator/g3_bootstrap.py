"""The G3 modem's bootstrap server, with the firmware's defects.

The EAP-PSK messages take their time on the line and can be lost, but the keys are compared and not used: none of that
exchange shows on the serial port.
"""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from enum import IntEnum
from functools import partial

from plc.emulator.g3_attributes import DEMO_GROUP_KEY, Attributes
from plc.emulator.g3_buffers import Buffers
from plc.emulator.g3_mesh import Mesh, Sent
from plc.emulator.g3_network import Network
from plc.emulator.g3_node import Keyring, Member
from plc.emulator.line import Kind, Packet, PowerLine
from plc.g3.messages import JoinComplete, JoinRequest, Left, Message
from plc.g3.numbers import DEMO_PSK, KEY_SIZE, NO_ADDRESS, Adp, Lbp, LbpStatus, Mac, Status

_SLOTS = 5
_TRANSMISSIONS = 2
_DEMO_NEXT_KEY = bytes.fromhex("01020304050607080910111213141516")


class Size(IntEnum):
    """Of the messages on the line."""

    BARE = 10
    FIRST_CHALLENGE = 40
    FIRST_ANSWER = 72
    SECOND_CHALLENGE = 96
    SECOND_ANSWER = 58
    VERDICT = 14


@dataclass(eq=False)
class _Slot:
    """It keeps its values when it falls free."""

    eui: bytes = b"\xff" * 8
    address: int = 0
    agent: int | None = None
    work: asyncio.Task[None] | None = None

    @property
    def is_free(self) -> bool:
        return self.work is None or self.work.done()


class Bootstrap:
    def __init__(
        self,
        line: PowerLine,
        network: Network,
        attributes: Attributes,
        mesh: Mesh,
        buffers: Buffers,
        emit: Callable[[Message], None],
        spawn: Callable[[Coroutine[None, None, None]], asyncio.Task[None]],
    ) -> None:
        self._line, self._network, self._attributes = line, network, attributes
        self._mesh, self._buffers, self._emit, self._spawn = mesh, buffers, emit, spawn
        self.is_rekeying = False
        self.values: dict[int, bytes] = {
            Lbp.PSK: DEMO_PSK,
            Lbp.GROUP_KEY: DEMO_GROUP_KEY,
            Lbp.NEXT_GROUP_KEY: _DEMO_NEXT_KEY,
            Lbp.MESSAGE_TIMEOUT: (300).to_bytes(2),
        }
        self._max_hops = attributes.number(Adp.MAX_HOPS)  # read once, before the host can change it
        self._slots = [_Slot() for _ in range(_SLOTS)]

    def set(self, attribute: int, index: int, value: bytes) -> LbpStatus:
        if attribute not in self.values:
            return LbpStatus.UNSUPPORTED
        if len(value) != (2 if attribute == Lbp.MESSAGE_TIMEOUT else KEY_SIZE):
            return LbpStatus.BAD_LENGTH
        self.values[attribute] = value
        if attribute == Lbp.GROUP_KEY and self._attributes.set_mac(Mac.KEY_TABLE, index, value) is Status.SUCCESS:
            self._attributes.keyring.active = index
        return LbpStatus.OK

    async def apply(self, member: Member) -> None:
        way = self._mesh.way_to(member)
        arrived = await self._mesh.come_up(way, Size.BARE, from_applicant=True)
        if arrived and (slot := self._slot_for(member.eui)) and slot.is_free:
            slot.eui, slot.agent = member.eui, way[-2].address if len(way) > 1 else None
            self._emit(JoinRequest(member.eui))

    async def take_leave(self, member: Member) -> None:
        if await self._mesh.come_up(self._mesh.way_to(member), Size.BARE) and member.address is not None:
            self._emit(Left(member.address))

    def assign(self, eui: bytes, address: int) -> None:
        """If another applicant has taken the slot meanwhile, that one gets the answer."""
        if not (slot := self._slot_for(eui)) or not (member := self._network.by_eui.get(slot.eui)):
            return
        send = partial(self._send, slot.agent, applicant=member)
        if address == NO_ADDRESS:
            self._occupy(slot, self._decline(member, send))
        else:
            slot.address = address
            self._occupy(slot, self._authenticate(slot, send, self.values[Lbp.PSK], is_join=True))

    def rekey(self, address: int, eui: bytes, *, distribute: bool) -> None:
        slot = self._slot_for(eui)
        if slot and distribute:
            slot.eui = eui
            self._occupy(slot, self._authenticate(slot, partial(self._send, address), self.values[Lbp.PSK]))
        elif slot:
            self._occupy(slot, self._activate(slot, address, eui))

    async def kick(self, address: int, eui: bytes) -> None:
        sent = await self._send(address, Size.BARE)
        if sent.arrived and (member := sent.way[-1]).eui == eui:
            self._line.show(Packet(Kind.UNREGISTER, member.station.mac, uplink=False))
            self._network.put_out(member)

    @property
    def _other_key_slot(self) -> int:
        return 1 - self._attributes.keyring.active

    def _slot_for(self, eui: bytes) -> _Slot | None:
        fitting = [slot for slot in self._slots if slot.eui == eui] or [slot for slot in self._slots if slot.is_free]
        return fitting[0] if fitting else None

    def _occupy(self, slot: _Slot, work: Coroutine[None, None, None]) -> None:
        if slot.work:
            slot.work.cancel()
        slot.work = self._spawn(work)

    async def _send(self, address: int | None, size: int, applicant: Member | None = None) -> Sent:
        """To the address, or through it to an applicant."""
        with self._buffers.hold(size) as has_buffer:
            if not has_buffer:
                return Sent(Status.NO_BUFFERS)
            way = () if address is None else await self._mesh.route(address, self._max_hops)
            if way is None:
                return Sent(Status.NO_ROUTE)
            return await self._mesh.send((*way, applicant) if applicant else way, size, to_applicant=bool(applicant))

    async def _decline(self, member: Member, send: Callable[[int], Awaitable[Sent]]) -> None:
        if (await send(Size.VERDICT)).arrived:
            member.end_attempt()

    async def _authenticate(
        self, slot: _Slot, send: Callable[[int], Awaitable[Sent]], psk: bytes, *, is_join: bool = False
    ) -> None:
        async def exchange(challenge: Size, answer: Size) -> Member | None:
            for _ in range(_TRANSMISSIONS):
                status, arrived, way = await send(challenge)
                if status is not Status.SUCCESS:
                    break
                if (
                    arrived
                    and way[-1].eui == slot.eui
                    and await self._mesh.come_up(way, answer, from_applicant=is_join)
                ):
                    return way[-1]
                await asyncio.sleep(int.from_bytes(self.values[Lbp.MESSAGE_TIMEOUT]))
            return None

        member = await exchange(Size.FIRST_CHALLENGE, Size.FIRST_ANSWER)
        if member is None or member.psk != psk:
            return
        # What the meter is given depends on the phase alone, and not on who began the exchange.
        is_rekeying = self.is_rekeying
        key_slot = self._other_key_slot if is_rekeying else self._attributes.keyring.active
        key = self.values[Lbp.NEXT_GROUP_KEY if is_rekeying else Lbp.GROUP_KEY]
        if not await exchange(Size.SECOND_CHALLENGE, Size.SECOND_ANSWER):
            return
        if is_rekeying and not is_join:
            member.keyring.keys[key_slot] = key
        sent = await send(Size.VERDICT)
        if sent.arrived and not is_rekeying:
            pan_id = self._attributes.number(Mac.PAN_ID)
            self._network.admit(member, pan_id, slot.address, Keyring({key_slot: key}, key_slot))
        if sent.status is Status.SUCCESS:
            self._emit(JoinComplete(slot.eui, slot.address))

    async def _activate(self, slot: _Slot, address: int, eui: bytes) -> None:
        key_slot = self._other_key_slot
        sent = await self._send(address, Size.VERDICT)
        if sent.arrived and (member := sent.way[-1]).eui == eui and key_slot in member.keyring.keys:
            member.keyring.active = key_slot
        if sent.status is Status.SUCCESS:
            self._emit(JoinComplete(slot.eui, slot.address))
