"""The xDLMS Initiate APDUs, by which client and server agree on services and sizes."""

from dataclasses import dataclass, field
from enum import IntFlag
from typing import ClassVar, NamedTuple

from dcu.dlms.cursor import Cursor, DecodeError, counted
from dcu.dlms.services import Service

DLMS_VERSION = 6
MIN_PDU = 32
"""The standard allows 12, but with less than this no block has room for its header and some data."""

_LOGICAL_NAME_VAA = 7


class Conformance(IntFlag):
    """The standard numbers these bits from the top: its bit 23 is 1 here."""

    ACTION = 1 << 0
    EVENT_NOTIFICATION = 1 << 1
    SELECTIVE_ACCESS = 1 << 2
    SET = 1 << 3
    GET = 1 << 4
    ACCESS = 1 << 6
    DATA_NOTIFICATION = 1 << 7
    MULTIPLE_REFERENCES = 1 << 9
    BLOCK_ACTION = 1 << 10
    BLOCK_SET = 1 << 11
    BLOCK_GET = 1 << 12
    ATTRIBUTE_0_GET = 1 << 13
    PRIORITY = 1 << 14
    ATTRIBUTE_0_SET = 1 << 15
    DELTA_ENCODING = 1 << 17
    GENERAL_BLOCK_TRANSFER = 1 << 21
    GENERAL_PROTECTION = 1 << 22


USUAL_CONFORMANCE = Conformance(0x007E1F)
"""Get, Set and Action with their lists and blocks, selective access, priority and event notification."""

BLOCK_TRANSFER = {
    Service.GET: Conformance.BLOCK_GET,
    Service.SET: Conformance.BLOCK_SET,
    Service.ACTION: Conformance.BLOCK_ACTION,
}


class Terms(NamedTuple):
    """What an association allows: its services, and the longest APDU that may be sent to the other side."""

    conformance: Conformance
    max_pdu: int


def _encode_terms(version: int, conformance: int, max_pdu: int) -> bytes:
    return bytes([version]) + b"\x5f\x1f\x04\x00" + conformance.to_bytes(3) + max_pdu.to_bytes(2)


def _read_terms(cursor: Cursor) -> tuple[Conformance, int, int]:
    version = cursor.uint()
    tag, length = cursor.take(2)
    if length == 0x1F:  # the second byte of the tag, which the HDLC profile may leave out
        length = cursor.uint()
    if tag != 0x5F or length != 4:
        raise DecodeError("the conformance block is malformed")
    return Conformance(cursor.uint(4) & 0xFFFFFF), cursor.uint(2), version


@dataclass(frozen=True, slots=True)
class InitiateRequest:
    TAG: ClassVar[int] = 0x01

    conformance: Conformance
    max_pdu: int
    version: int = DLMS_VERSION
    dedicated_key: bytes | None = field(default=None, repr=False)
    response_allowed: bool = True

    def encode(self) -> bytes:
        key = b"\x00" if self.dedicated_key is None else b"\x01" + counted(self.dedicated_key)
        allowed = b"\x00" if self.response_allowed else b"\x01\x00"
        return bytes([self.TAG]) + key + allowed + b"\x00" + _encode_terms(self.version, self.conformance, self.max_pdu)

    @classmethod
    def read(cls, cursor: Cursor) -> "InitiateRequest":
        cursor.take(1)
        key = cursor.counted() if cursor.flag() else None
        allowed = cursor.flag() if cursor.flag() else True
        cursor.take(cursor.flag())  # quality of service, unused
        return cls(*_read_terms(cursor), key, allowed)


@dataclass(frozen=True, slots=True)
class InitiateResponse:
    TAG: ClassVar[int] = 0x08

    conformance: Conformance
    max_pdu: int
    version: int = DLMS_VERSION

    def encode(self) -> bytes:
        terms = _encode_terms(self.version, self.conformance, self.max_pdu)
        return bytes([self.TAG, 0]) + terms + _LOGICAL_NAME_VAA.to_bytes(2)

    @classmethod
    def read(cls, cursor: Cursor) -> "InitiateResponse":
        cursor.take(1)
        cursor.take(cursor.flag())  # quality of service, unused
        response = cls(*_read_terms(cursor))
        cursor.take(2)
        return response
