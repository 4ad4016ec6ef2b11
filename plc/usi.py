"""USI, the framing that Microchip's PRIME and G3-PLC modems use on their serial port."""

import binascii
import operator
import re
import zlib
from enum import Enum, IntEnum
from functools import reduce
from typing import NamedTuple

FLAG = b"\x7e"

MODEM_RECEIVE_BUFFER = 1024
"""Header, payload and check. Newer firmware overruns its buffer if sent more."""
MODEM_TRANSMIT_LIMIT = 1021
"""Bytes on the wire. Stock firmware silently drops a longer frame of its own."""

_MAX_WIRE = 2 * (2 + 4095 + 4)
_BAD_ESCAPE = re.compile(rb"\x7d(?![\x5d\x5e])")
_MIRROR = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Protocol(IntEnum):
    MANAGEMENT_SET = 0x02
    MANAGEMENT_REBOOT = 0x04
    G3_ADP = 0x25
    G3_COORDINATOR = 0x26
    PRIME_API = 0x30


_LAST_MANAGEMENT = 0x07
_EXTENSIBLE = {Protocol.G3_ADP, Protocol.G3_COORDINATOR, Protocol.PRIME_API}


class LengthBits(Enum):
    """The bits of the first payload byte that add 1024 and 2048 to the length, by firmware generation."""

    HARMONY = (0x80,)
    ASF_G3 = (0x40, 0x80)


class Frame(NamedTuple):
    protocol: int
    payload: bytes


def xor8(message: bytes) -> int:
    """What the vendor calls CRC8."""
    return reduce(operator.xor, message, 0)


def crc16(message: bytes) -> int:
    """The CCITT polynomial without the 16 zero bits that a usual CRC appends."""
    return binascii.crc_hqx(message[:-2], 0) ^ int.from_bytes(message[-2:])


def crc32(message: bytes) -> int:
    """The Ethernet polynomial, high bit first, from zero: zlib's CRC seen in a mirror."""
    mirrored = zlib.crc32(message.translate(_MIRROR), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return int.from_bytes(mirrored.to_bytes(4, "little").translate(_MIRROR))


def check_size(protocol: int) -> int:
    return 1 if protocol == Protocol.PRIME_API else 4 if protocol <= _LAST_MANAGEMENT else 2


def _check(protocol: int, message: bytes) -> bytes:
    size = check_size(protocol)
    return {1: xor8, 2: crc16, 4: crc32}[size](message).to_bytes(size)


def encode(frame: Frame, length_bits: LengthBits = LengthBits.HARMONY) -> bytes:
    protocol, payload = frame
    pages, length = divmod(len(payload), 1024)
    if pages:
        if protocol not in _EXTENSIBLE or pages >> len(length_bits.value):
            raise ValueError(f"a payload of {len(payload)} bytes does not fit a frame")
        marks = sum(bit for place, bit in enumerate(length_bits.value) if pages >> place & 1)
        payload = bytes([payload[0] | marks]) + payload[1:]
    message = (length << 6 | protocol).to_bytes(2) + payload
    message += _check(protocol, message)
    return FLAG + message.replace(b"\x7d", b"\x7d\x5d").replace(FLAG, b"\x7d\x5e") + FLAG


def decode(between_flags: bytes, length_bits: LengthBits = LengthBits.HARMONY) -> Frame | None:
    """None for anything but an undamaged frame."""
    if _BAD_ESCAPE.search(between_flags):
        return None
    message = between_flags.replace(b"\x7d\x5e", FLAG).replace(b"\x7d\x5d", b"\x7d")
    length, protocol = divmod(int.from_bytes(message[:2]), 64)
    end = len(message) - check_size(protocol)
    if end < 2 or message[end:] != _check(protocol, message[:end]):
        return None
    payload = message[2:end]
    if payload and protocol in _EXTENSIBLE:
        length += sum(1024 << place for place, bit in enumerate(length_bits.value) if payload[0] & bit)
        payload = bytes([payload[0] & ~sum(length_bits.value)]) + payload[1:]
    return Frame(protocol, payload) if len(payload) == length else None


class Deframer:
    """The host's receiver. Any flag both ends and begins a frame, so noise costs only the frames that it hits."""

    def __init__(self, length_bits: LengthBits = LengthBits.HARMONY) -> None:
        self._length_bits = length_bits
        self._partial = b""

    def feed(self, received: bytes) -> list[Frame | None]:
        """The frames that these bytes complete, with None for each damaged frame or run of junk."""
        *chunks, self._partial = (self._partial + received).split(FLAG)
        frames = [decode(chunk, self._length_bits) for chunk in chunks if chunk]
        if len(self._partial) > _MAX_WIRE:
            self._partial = b""
            frames.append(None)
        return frames
