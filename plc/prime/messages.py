"""The messages of the PRIME API: a command byte, then fields as each class's layout gives them."""

from dataclasses import MISSING, dataclass, field, fields
from typing import ClassVar, NamedTuple, dataclass_transform

from plc import usi
from plc.prime.numbers import NO_SWITCH_ID


class MessageError(ValueError):
    """A message's inner lengths do not add up. The frame's XOR check lets many such errors through."""


class _Kind(NamedTuple):
    size: int
    form: str


_KINDS = {
    "u8": _Kind(1, "number"),
    "u16": _Kind(2, "number"),
    "u32": _Kind(4, "number"),
    "mac": _Kind(6, "bytes"),
    "pad": _Kind(2, "bytes"),
    "short": _Kind(1, "counted"),
    "long": _Kind(2, "counted"),
}
_BY_COMMAND: dict[int, type["Message"]] = {}


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
@dataclass(frozen=True)
class Message:
    """Subclasses are frozen dataclasses. Fields after a | in the layout are missing from older firmware's messages."""

    command: ClassVar[int]
    _layout: ClassVar[list[_Kind]]
    _required: ClassVar[int]

    def __init_subclass__(cls, command: int, layout: str) -> None:
        dataclass(frozen=True)(cls)
        cls.command = command
        cls._layout = [_KINDS[name] for name in layout.replace("|", "").split()]
        cls._required = len(layout.partition("|")[0].split())
        assert all(optional.default is not MISSING for optional in fields(cls)[cls._required :])
        _BY_COMMAND[command] = cls

    def frame(self) -> usi.Frame:
        parts = [bytes([self.command])]
        for (size, form), value in zip(self._layout, vars(self).values(), strict=True):
            if form == "counted":
                parts.append(len(value).to_bytes(size))
            parts.append(value.to_bytes(size) if form == "number" else value)
        return usi.Frame(usi.Protocol.PRIME_API, b"".join(parts))


def decode(payload: bytes) -> Message | None:
    """None for a command that is not listed here."""
    if not payload:
        raise MessageError("the message is empty")
    kind = _BY_COMMAND.get(payload[0])
    if kind is None:
        return None
    if kind is JoinIndication and len(payload) > 1 and len(payload) == 11 + payload[1]:
        payload = payload[:-1] + bytes(2) + payload[-1:]  # older firmware sends the address without its padding
    values: list[int | bytes] = []
    position = 1
    for size, form in kind._layout:
        if position == len(payload) and len(values) == kind._required:
            break
        content = payload[position : position + size]
        position += size
        if form == "counted":
            length = int.from_bytes(content)
            content = payload[position : position + length]
            position += length
        values.append(int.from_bytes(content) if form == "number" else content)
    if position != len(payload):
        raise MessageError(f"{kind.__name__} has {len(payload)} bytes where its fields take {position}")
    return kind(*values)


# The IEC 61334-4-32 data service


class Release(Message, command=0x35, layout="u16"):
    address: int


class DataRequest(Message, command=0x37, layout="u8 u8 u16 long u8"):
    destination_lsap: int
    source_lsap: int
    address: int
    data: bytes = field(repr=False)
    link_class: int = 0


class DataIndication(Message, command=0x38, layout="u8 u8 u16 u16 long u8"):
    destination_lsap: int
    source_lsap: int
    destination: int
    source: int
    data: bytes = field(repr=False)
    link_class: int = 0


class DataConfirm(Message, command=0x39, layout="u8 u8 u16 u8"):
    destination_lsap: int
    source_lsap: int
    address: int
    status: int


class JoinIndication(Message, command=0x3A, layout="short u16 mac pad u8"):
    serial: bytes
    address: int
    mac: bytes
    junk: bytes
    secured: int


class LeaveIndication(Message, command=0x3B, layout="u16"):
    address: int


# MAC and PHY attributes


class MacGet(Message, command=0x2D, layout="u16"):
    pib: int


class MacGetConfirm(Message, command=0x2E, layout="u8 u16 short"):
    result: int
    pib: int
    value: bytes


class ListGet(Message, command=0x2F, layout="u16"):
    pib: int


class ListConfirm(Message, command=0x30, layout="u8 u16 long"):
    """One part of a list. A part without records ends it."""

    result: int
    pib: int
    records: bytes


class MacSet(Message, command=0x31, layout="u16 short"):
    pib: int
    value: bytes = field(repr=False)


class MacSetConfirm(Message, command=0x32, layout="u8"):
    result: int


class PhyGet(Message, command=0x1B, layout="u16 | u16"):
    pib: int
    channel: int = 0


class PhyGetConfirm(Message, command=0x1C, layout="u8 u16 short | u16"):
    result: int
    pib: int
    value: bytes
    channel: int = 0


# The network


class NetworkEvent(Message, command=0x4F, layout="u8 mac u8 u16 u8 u8 u8 u8 | u16 u16"):
    event: int
    mac: bytes
    parent_switch_id: int = 0
    node_id: int = 0
    switch_id: int = NO_SWITCH_ID
    alive_received: int = 0
    alive_sent: int = 0
    alive_time: int = 0
    channel: int = 0
    switch_channel: int = 0


class WhitelistAdd(Message, command=0x5B, layout="mac"):
    mac: bytes


class WhitelistRemove(Message, command=0x5C, layout="mac"):
    mac: bytes


class WhitelistAck(Message, command=0x5D, layout="u8 u8"):
    acknowledged: int
    code: int


class RemoteListGet(Message, command=0x54, layout="mac long"):
    mac: bytes
    body: bytes


class RemoteAck(Message, command=0x55, layout="u8 u8"):
    acknowledged: int
    code: int


class PhaseRequest(Message, command=0x59, layout="mac"):
    mac: bytes


class PhaseResponse(Message, command=0x5A, layout="mac u32 u32"):
    """Both times are in units of 10 µs."""

    mac: bytes
    mains_period: int
    difference: int


# The upgrade of the nodes' modem firmware


class UpgradeClearTargets(Message, command=0x3D, layout=""):
    pass


class UpgradeTarget(Message, command=0x3E, layout="mac"):
    mac: bytes


class UpgradeIdentity(Message, command=0x3F, layout="short short short"):
    vendor: bytes
    model: bytes
    version: bytes


class UpgradeOptions(Message, command=0x40, layout="u8 u8 u8 u32 u32"):
    arq: int
    page_size: int
    multicast: int
    restart_delay: int
    safety_timer: int


class UpgradeFile(Message, command=0x41, layout="u16 u32 u16 u32"):
    frames: int
    size: int
    frame_size: int
    crc: int


class UpgradeData(Message, command=0x42, layout="u16 long"):
    number: int
    data: bytes = field(repr=False)


class UpgradeCheck(Message, command=0x43, layout=""):
    pass


class UpgradeAbort(Message, command=0x44, layout="mac"):
    mac: bytes


class UpgradeEnable(Message, command=0x45, layout="u8"):
    enable: int


class UpgradeMatch(Message, command=0x46, layout="u8"):
    rule: int


class UpgradeGetVersion(Message, command=0x47, layout="mac"):
    mac: bytes


class UpgradeGetState(Message, command=0x48, layout="mac"):
    mac: bytes


class UpgradeSignature(Message, command=0x4E, layout="u8 u16"):
    algorithm: int
    length: int


class UpgradeAck(Message, command=0x49, layout="u8 u8 | u16"):
    acknowledged: int
    code: int
    extra: int = 0


class UpgradeStatus(Message, command=0x4A, layout="u8 u16 mac"):
    state: int
    pages: int
    mac: bytes


class UpgradeError(Message, command=0x4B, layout="u8 mac"):
    code: int
    mac: bytes


class UpgradeRemoved(Message, command=0x4D, layout="mac"):
    mac: bytes


class UpgradeVersion(Message, command=0x4C, layout="mac short short short"):
    mac: bytes
    vendor: bytes
    model: bytes
    version: bytes
