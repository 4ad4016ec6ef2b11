"""Addresses, frames, and finding frames in a stream of bytes."""

import binascii
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from dcu.dlms.cursor import Cursor, DecodeError

MODULUS = 8

_FLAG = b"\x7e"
_TYPE_MASK, _TYPE_3, _SEGMENTED, _LENGTH = 0xF000, 0xA000, 0x0800, 0x07FF
_FINAL = 0x10
_CHECK = 2
_LONGEST_HEADER = 2 + 4 + 4 + 1 + _CHECK
_BITS_REVERSED = bytes(sum((byte >> bit & 1) << 7 - bit for bit in range(8)) for byte in range(256))


class Kind(IntEnum):
    """The control byte without its numbers and its poll/final bit."""

    INFORMATION = 0x00
    RR = 0x01
    RNR = 0x05
    UI = 0x03
    SNRM = 0x83
    DISC = 0x43
    UA = 0x63
    DM = 0x0F
    FRMR = 0x87

    def control(self, *, number: int = 0, expected: int = 0, final: bool = True) -> int:
        return self | expected << 5 | _FINAL * final | number << 1


NUMBERED = frozenset({Kind.INFORMATION, Kind.RR, Kind.RNR})
_KINDS = {kind.value: kind for kind in Kind}


@dataclass(frozen=True, slots=True)
class Address:
    """A client's has only the logical part."""

    logical: int
    physical: int | None = None
    size: int = field(default=0, compare=False)
    """1, 2 or 4 bytes on the wire; by default the fewest that hold it."""

    def __post_init__(self) -> None:
        parts = [self.logical] if self.physical is None else [self.logical, self.physical]
        # 7F in a short address means all stations.
        size = self.size or (1 if self.physical is None else 2 if max(parts) < 0x7E else 4)
        sizes = (1,) if self.physical is None else (2, 4)
        if size not in sizes or not all(0 <= part < 1 << 7 * size // len(parts) for part in parts):
            raise ValueError(f"the HDLC address {self} cannot have a size of {size}")
        object.__setattr__(self, "size", size)

    def __str__(self) -> str:
        return str(self.logical) if self.physical is None else f"{self.logical}/{self.physical}"

    def includes(self, other: "Address") -> bool:
        """An address without a physical part means whichever device is on the wire."""
        return self.logical == other.logical and self.physical in (None, other.physical)

    def encode(self) -> bytes:
        bits = self.logical << 7 * (self.size // 2) | (self.physical or 0)
        return bytes((bits >> 7 * place & 0x7F) << 1 | (place == 0) for place in reversed(range(self.size)))

    @classmethod
    def read(cls, cursor: Cursor) -> "Address":
        bits = 0
        for size in range(1, 5):
            byte = cursor.uint()
            bits = bits << 7 | byte >> 1
            if byte & 1:
                if size == 3:
                    break
                return cls(bits) if size == 1 else cls(*divmod(bits, 1 << 7 * size // 2), size)
        raise DecodeError("an address is not of 1, 2 or 4 bytes")


def _checksum(covered: bytes) -> bytes:
    """CRC-16/X-25, which is the CCITT CRC with the bits of each byte taken from the other end."""
    crc = binascii.crc_hqx(covered.translate(_BITS_REVERSED), 0xFFFF) ^ 0xFFFF
    return crc.to_bytes(_CHECK).translate(_BITS_REVERSED)


class _Header(NamedTuple):
    frame: "Frame"
    size: int
    length: int


@dataclass(frozen=True, slots=True)
class Frame:
    destination: Address
    source: Address
    control: int
    information: bytes = field(default=b"", repr=False)  # may hold a password
    segmented: bool = False
    """The next frame continues this one's information."""

    @property
    def kind(self) -> Kind | None:
        """None for one that DLMS does not use."""
        if not self.control & 1:
            return Kind.INFORMATION
        return _KINDS.get(self.control & ~_FINAL if self.control & 2 else self.control & 0x0F)

    @property
    def final(self) -> bool:
        """The poll/final bit: it is now the other station's turn."""
        return bool(self.control & _FINAL)

    @property
    def number(self) -> int:
        """N(S)."""
        return self.control >> 1 & 7

    @property
    def expected(self) -> int:
        """N(R)."""
        return self.control >> 5

    def encode(self) -> bytes:
        body = self.destination.encode() + self.source.encode() + bytes([self.control])
        length = 2 + len(body) + _CHECK + (len(self.information) + _CHECK if self.information else 0)
        if length > _LENGTH:
            raise ValueError(f"{len(self.information)} bytes do not fit a frame")
        body = (_TYPE_3 | _SEGMENTED * self.segmented | length).to_bytes(2) + body
        if self.information:
            body += _checksum(body) + self.information
        return _FLAG + body + _checksum(body) + _FLAG

    @classmethod
    def decode(cls, raw: bytes) -> "Frame":
        """Exactly one frame, with both its flags."""
        body = raw[1:-1]
        bare, header_size, length = _read_header(body)
        if length != len(body) or raw[:1] != _FLAG or raw[-1:] != _FLAG:
            raise DecodeError("the frame's flags are not where its length puts them")
        if body[-_CHECK:] != _checksum(body[:-_CHECK]):
            raise DecodeError("the frame check sequence is wrong")
        return cls(bare.destination, bare.source, bare.control, body[header_size:-_CHECK], bare.segmented)


def _read_header(body: bytes) -> _Header:
    """Its checksum vouches for the length, before the rest of the frame has come."""
    cursor = Cursor(body)
    form = cursor.uint(2)
    if form & _TYPE_MASK != _TYPE_3:
        raise DecodeError("the frame is not of type 3")
    frame = Frame(Address.read(cursor), Address.read(cursor), cursor.uint(), segmented=bool(form & _SEGMENTED))
    if _checksum(body[: cursor.position]) != cursor.take(_CHECK):
        raise DecodeError("the header check sequence is wrong")
    size, length = cursor.position, form & _LENGTH
    if length != size and length <= size + _CHECK:
        raise DecodeError("the frame's length does not fit its header")
    return _Header(frame, size, length)


class Splitter:
    """Finds the frames in a stream that arrives in any pieces, and keeps at most one frame's worth of it.

    Nothing is escaped, so only the length tells where a frame ends. After a bad frame the search goes on from just
    behind its opening flag, since its length may have reached into good ones.
    """

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._needed = 0

    def feed(self, received: bytes) -> list[Frame]:
        self._buffer += received
        return self._split(more_to_come=True) if len(self._buffer) >= self._needed else []

    def timed_out(self) -> list[Frame]:
        """The line has gone quiet. Gives up the unfinished frame, and gives any whole ones that it hid."""
        return self._split(more_to_come=False)

    def _split(self, *, more_to_come: bool) -> list[Frame]:
        found: list[Frame] = []
        buffer, self._needed = self._buffer, 0
        while (start := buffer.find(_FLAG)) >= 0:
            del buffer[:start]
            head = bytes(buffer[1 : 1 + _LONGEST_HEADER])
            if not head:
                return found
            try:
                end = _read_header(head).length + 1
                if end >= len(buffer) and more_to_come:
                    self._needed = end + 1
                    return found
                found.append(Frame.decode(bytes(buffer[: end + 1])))
            except DecodeError:
                if more_to_come and _may_grow_into_header(head):
                    return found
                end = 1
            del buffer[:end]  # the closing flag stays, as it may open the next frame too
        buffer.clear()
        return found


def _may_grow_into_header(head: bytes) -> bool:
    ends_of_addresses = [place for place, byte in enumerate(head) if place >= 2 and byte & 1]
    size = ends_of_addresses[1] + 2 + _CHECK if len(ends_of_addresses) > 1 else _LONGEST_HEADER
    return head[0] << 8 & _TYPE_MASK == _TYPE_3 and len(head) < min(size, _LONGEST_HEADER)
