"""The messages of the G3 modem: a command byte, fields of fixed size, and for some a run of bytes at the end."""

import struct
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, dataclass_transform

from plc import usi
from plc.g3.numbers import COMPOSITE_METRIC

_BY_COMMAND: dict[int, type["Message"]] = {}
_HOP = struct.Struct(">HBBBBB")


class MessageError(ValueError):
    """A message is not as long as its fields say."""


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
@dataclass(frozen=True)
class Message:
    """Subclasses are frozen dataclasses. `tail` is the size of the count before the last field; 0 if it has none."""

    command: ClassVar[int]
    _head: ClassVar[struct.Struct] = struct.Struct("")
    _tail: ClassVar[int | None] = None

    def __init_subclass__(cls, command: int | None = None, layout: str = "", tail: int | None = None) -> None:
        dataclass(frozen=True)(cls)
        if layout:
            cls._head, cls._tail = struct.Struct(">" + layout), tail
        if command is not None:
            cls.command = command
            _BY_COMMAND[command] = cls

    def frame(self) -> usi.Frame:
        values, rest = list(vars(self).values()), b""
        if self._tail is not None:
            rest = values.pop()
        if self._tail:
            rest = len(rest).to_bytes(self._tail) + rest
        return usi.Frame(usi.Protocol.G3_ADP, bytes([self.command]) + self._head.pack(*values) + rest)


def decode(payload: bytes) -> Message | None:
    """None for a command that is not listed here."""
    if not payload:
        raise MessageError("the message is empty")
    kind = _BY_COMMAND.get(payload[0])
    if kind is None:
        return None
    end = 1 + kind._head.size
    start = end + (kind._tail or 0)
    count, rest = payload[end:start], payload[start:]
    if issubclass(kind, GetConfirm) and not rest and any(payload[1:2]):
        count = b""  # after a failure the firmware leaves out the value, whatever length it states
    if len(payload) < start or (kind._tail != 0 and len(rest) != int.from_bytes(count)):
        raise MessageError(f"{kind.__name__} cannot have {len(payload)} bytes")
    return kind(*kind._head.unpack_from(payload, 1), *([] if kind._tail is None else [rest]))


# Starting


class Initialise(Message, command=0x0A, layout="B?"):
    band: int
    coordinator: bool = True


class Outcome(Message, command=0x00, layout="BB"):
    """Follows Initialise, and stands in for the reply to any request that the firmware turns away."""

    status: int
    request: int


class Discover(Message, command=0x0C, layout="B"):
    seconds: int


class Beacon(Message, command=0x30, layout="HBHHB"):
    pan_id: int
    lqi: int
    agent: int
    route_cost: int
    medium: int


class DiscoverConfirm(Message, command=0x21, layout="B"):
    status: int


class Start(Message, command=0x0D, layout="H"):
    pan_id: int


class StartConfirm(Message, command=0x22, layout="B"):
    status: int


# Attributes, which each of three layers has


class Get(Message, layout="IH"):
    attribute: int
    index: int = 0


class GetConfirm(Message, layout="BIH", tail=1):
    status: int
    attribute: int
    index: int
    value: bytes


class Set(Message, layout="IH", tail=1):
    attribute: int
    index: int
    value: bytes = field(repr=False)


class SetConfirm(Message, layout="BIH"):
    status: int
    attribute: int
    index: int


class AdpGet(Get, command=0x12): ...


class AdpGetConfirm(GetConfirm, command=0x28): ...


class AdpSet(Set, command=0x11): ...


class AdpSetConfirm(SetConfirm, command=0x27): ...


class MacGet(Get, command=0x17): ...


class MacGetConfirm(GetConfirm, command=0x2E): ...


class MacSet(Set, command=0x16): ...


class MacSetConfirm(SetConfirm, command=0x2D): ...


class LbpSet(Set, command=0x3C): ...


class LbpSetConfirm(SetConfirm, command=0x46): ...


# Data


class DataRequest(Message, command=0x0B, layout="B?B", tail=2):
    handle: int
    discover_route: bool
    priority: int
    packet: bytes = field(repr=False)


class DataConfirm(Message, command=0x1E, layout="BB"):
    status: int
    handle: int


class DataIndication(Message, command=0x1F, layout="B", tail=2):
    lqi: int
    packet: bytes = field(repr=False)


class BuffersFree(Message, command=0x2F, layout="B"):
    kinds: int


# Routes


class RouteRequest(Message, command=0x14, layout="HB"):
    address: int
    max_hops: int


class RouteConfirm(Message, command=0x2B, layout="B"):
    status: int


class PathRequest(Message, command=0x15, layout="HB"):
    address: int
    metric: int = COMPOSITE_METRIC


class Hop(NamedTuple):
    """What a node adds to a path request or reply as it receives it."""

    address: int
    metric_unsupported: int
    link_cost: int
    phase_difference: int
    medium_in: int
    medium_out: int

    def encode(self) -> bytes:
        return _HOP.pack(*self)


class PathConfirm(Message, command=0x2C, layout="BHHBBB", tail=0):
    status: int
    address: int
    origin: int
    metric: int
    forward_count: int
    reverse_count: int
    hops: bytes

    def __post_init__(self) -> None:
        if len(self.hops) != (self.forward_count + self.reverse_count) * _HOP.size:
            raise MessageError("a path does not have as many hops as it says")

    @property
    def forward(self) -> list[Hop]:
        return [Hop._make(hop) for hop in _HOP.iter_unpack(self.hops[: self.forward_count * _HOP.size])]


# The bootstrap server. It confirms none of these requests.


class JoinRequest(Message, command=0x47, layout="8s"):
    eui: bytes


class Assign(Message, command=0x42, layout="8sH"):
    eui: bytes
    address: int


class JoinComplete(Message, command=0x48, layout="8sH"):
    eui: bytes
    address: int


class Left(Message, command=0x49, layout="H"):
    address: int


class Kick(Message, command=0x3E, layout="H8s"):
    address: int
    eui: bytes


class RekeyPhase(Message, command=0x40, layout="?"):
    begin: bool


class Rekey(Message, command=0x3F, layout="H8s?"):
    address: int
    eui: bytes
    distribute: bool
    """Sends the next key; otherwise tells the node to use it."""
