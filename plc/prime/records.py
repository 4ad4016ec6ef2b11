"""The records of the modem's lists."""

import struct
from typing import Any, NamedTuple

from plc.prime.messages import MessageError

_REGISTERED = struct.Struct(">6sHBBBBBB")
_CONNECTED = struct.Struct(">H16sB6s")
_LINK = struct.Struct(">HBBBBBBH")
_UPGRADING = struct.Struct(">BI6s")
_LISTED = struct.Struct("6s")  # provisional: the whitelist's records are not documented


def _records(layout: struct.Struct, raw: bytes) -> list[tuple[Any, ...]]:
    if len(raw) % layout.size:
        raise MessageError(f"a list of {len(raw)} bytes is not made of records of {layout.size}")
    return list(layout.iter_unpack(raw))


def decode_whitelist(raw: bytes) -> set[bytes]:
    return {mac for (mac,) in _records(_LISTED, raw)}


class RegisteredNode(NamedTuple):
    mac: bytes
    node_id: int
    state: int
    switch_id: int
    parent_switch_id: int
    level: int
    capabilities: int = 0
    switch_capabilities: int = 0

    def encode(self) -> bytes:
        return _REGISTERED.pack(*self)

    @classmethod
    def decode_all(cls, raw: bytes) -> list["RegisteredNode"]:
        return [cls._make(record) for record in _records(_REGISTERED, raw)]


class ConnectedNode(NamedTuple):
    address: int
    padded_serial: bytes
    serial_length: int
    mac: bytes

    @property
    def serial(self) -> bytes:
        return self.padded_serial[: self.serial_length]

    def encode(self) -> bytes:
        return _CONNECTED.pack(*self)

    @classmethod
    def decode_all(cls, raw: bytes) -> list["ConnectedNode"]:
        return [cls._make(record) for record in _records(_CONNECTED, raw)]


class Link(NamedTuple):
    """How the base node hears a node that is within its own reach."""

    node_id: int
    parent_switch_id: int
    transmit_power: int
    receive_level: int
    snr: int
    modulation: int
    phy_type: int
    age: int

    def encode(self) -> bytes:
        return _LINK.pack(*self)

    @classmethod
    def decode_all(cls, raw: bytes) -> list["Link"]:
        return [cls._make(record) for record in _records(_LINK, raw)]


class UpgradingNode(NamedTuple):
    state: int
    pages: int
    mac: bytes

    def encode(self) -> bytes:
        return _UPGRADING.pack(*self)

    @classmethod
    def decode_all(cls, raw: bytes) -> list["UpgradingNode"]:
        return [cls._make(record) for record in _records(_UPGRADING, raw)]
