"""The messages of modes C and E, to and from the bytes of an 8N1 port.

Seven bits and their parity take as long on the wire as eight bits do, so parity is made and checked here. That works
on every UART and through a serial server, and mode E need not change the framing.
"""

import re
from enum import Enum
from functools import reduce
from operator import xor
from typing import NamedTuple

from dcu.dlms.data import printable

SPEEDS = (300, 600, 1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200)
"""By their digit. The standard ends at 19200, and SPODES gives the rest."""
MAX_ADDRESS = 32
MAX_READOUT = 64 * 1024
LONGEST_PAUSE = 1.5
"""Seconds before an answer, and between two of its characters."""
STX, ETX, ACK = b"\x02", b"\x03", b"\x06"

_MAX_NOISE = 512
_SEVEN_BITS = bytes(byte & 0x7F for byte in range(256))
_EVEN = bytes(byte | (byte.bit_count() & 1) << 7 for byte in _SEVEN_BITS)
_IDENTIFICATION = re.compile(rb"/([A-Za-z]{3})([ -~])((?:\\[ -~])*)([ -~]{0,64}?)\r\n")
_REFUSAL = re.compile(rb"\(?(ER[ -'*-~]{0,30})\)?(?:\r\n)?(?:!\r\n)?")


class IecError(ValueError):
    """What came is not what IEC 62056-21 calls for. The message speaks of the meter as "it"."""


class Mode(Enum):
    """The protocol and mode characters of an acknowledgement."""

    READOUT = 0
    HDLC = 2


class Identification(NamedTuple):
    manufacturer: str
    speed: int
    """The one that it offers."""
    model: str
    has_mode_e: bool

    @property
    def reaction_time(self) -> float:
        """The least time between a message and its answer, in either direction."""
        return 0.02 if self.manufacturer[2].islower() else 0.2


def with_parity(message: bytes) -> bytes:
    return message.translate(_EVEN)


def without_parity(raw: bytes) -> bytes:
    return raw.translate(_SEVEN_BITS)


def block_check(checked: bytes) -> int:
    """Of all that follows STX, up to and with ETX."""
    return reduce(xor, checked, 0)


def request(address: str) -> bytes:
    return f"/?{address}!\r\n".encode("ascii")


def acknowledgement(mode: Mode, speed: int) -> bytes:
    return ACK + f"{mode.value}{SPEEDS.index(speed)}{mode.value}\r\n".encode()


class _Reader:
    def __init__(self) -> None:
        self._raw = bytearray()
        self._plain = bytearray()
        self.message = b""
        """Once it is whole, without parity."""

    def _add(self, received: bytes) -> None:
        self._raw += received
        self._plain += without_parity(received)

    def _take(self, start: int, end: int) -> bytes:
        """A port that is set to 7E1 has taken the parity off. Otherwise it shows in "/" and STX, which both need it."""
        raw, self.message = bytes(self._raw[start:end]), bytes(self._plain[start:end])
        if raw[0] & 0x80 and raw != with_parity(raw):
            raise IecError("a character has the wrong parity")
        return self.message


class IdentificationReader(_Reader):
    """It passes over noise, and the echo of the request."""

    def feed(self, received: bytes) -> Identification | None:
        """Raises IecError."""
        self._add(received[: _MAX_NOISE + 1 - len(self._raw)])
        if found := _IDENTIFICATION.search(bytes(self._plain)):
            self._take(*found.span())
            manufacturer, digit, escapes, model = (part.decode() for part in found.groups())
            if not digit.isdigit():
                raise IecError(f"it speaks mode A or B, not C: {printable(found[0].strip())}")
            return Identification(manufacturer, SPEEDS[int(digit)], model.strip(), "2" in escapes[1::2])
        if refusal := re.search(rb"\((ER[ -'*-~]{0,30})\)", self._plain):
            raise IecError(f"it answers {printable(refusal[1])}")
        if len(self._raw) > _MAX_NOISE:
            raise IecError("what it sends is no identification")
        return None


class ReadoutReader(_Reader):
    """It passes over what comes before STX: the echo of the acknowledgement, and the noise of a change of speed."""

    def feed(self, received: bytes) -> bytes | None:
        """The data block, once it is whole and checked. Raises IecError."""
        searched = max(len(self._raw) - 1, 0)
        self._add(received[: MAX_READOUT + 1 - len(self._raw)])
        first = self._plain.find(STX, 0, _MAX_NOISE)
        if first < 0 and len(self._raw) >= _MAX_NOISE:
            raise IecError("what it sends is no readout")
        end = self._plain.find(ETX, max(first, searched), len(self._plain) - 1) if first >= 0 else -1
        if end < 0:
            if len(self._raw) > MAX_READOUT:
                raise IecError(f"its readout is longer than {MAX_READOUT // 1024} KiB")
            return None
        message = self._take(self._plain.rfind(STX, first, end), end + 2)
        if block_check(message[1:-1]) != message[-1]:
            raise IecError("the block check character of its readout is wrong")
        if refusal := _REFUSAL.fullmatch(message[1:-2]):
            raise IecError(f"it answers {printable(refusal[1])}")
        return message[1:-2]
