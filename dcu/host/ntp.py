"""Just enough of NTP's packets (RFC 5905) for the sandbox to ask a server, and for the lab to be one."""

import struct
from typing import NamedTuple

CLIENT, SERVER = 3, 4
UNSYNCHRONISED = 3

_PACKET = struct.Struct(">BBbbII4sQQQQ")
_VERSION = 4
_PRECISION = -20
_UNIX_EPOCH = 2_208_988_800


def stamp(unix: float) -> int:
    return int((unix + _UNIX_EPOCH) * 2**32) % 2**64


def unix_time(stamped: int) -> float:
    """From 1970 to 2106, across the turn of NTP's era."""
    return (stamped / 2**32 - _UNIX_EPOCH) % 2**32


class Packet(NamedTuple):
    mode: int
    sent: int
    origin: int = 0
    received: int = 0
    stratum: int = 0
    leap: int = 0

    @classmethod
    def decode(cls, raw: bytes) -> "Packet | None":
        if len(raw) < _PACKET.size:
            return None
        first, stratum, *_, origin, received, sent = _PACKET.unpack_from(raw)
        return cls(first & 7, sent, origin, received, stratum, first >> 6)

    def encode(self) -> bytes:
        first, times = self.leap << 6 | _VERSION << 3 | self.mode, (self.origin, self.received, self.sent)
        return _PACKET.pack(first, self.stratum, 0, _PRECISION, 0, 0, b"LOCL", self.received, *times)
