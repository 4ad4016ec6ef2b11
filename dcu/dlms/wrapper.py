"""The DLMS wrapper, which frames APDUs on TCP and UDP."""

import struct
from typing import NamedTuple

from dcu.dlms.cursor import DecodeError

DEFAULT_PORT = 4059

_HEADER = struct.Struct(">HHHH")
_VERSION = 1


class Wrapped(NamedTuple):
    source: int
    destination: int
    apdu: bytes

    def encode(self) -> bytes:
        return _HEADER.pack(_VERSION, self.source, self.destination, len(self.apdu)) + self.apdu


class Unwrapper:
    """Finds the APDUs in a stream that arrives in any pieces. After a DecodeError the stream cannot be followed."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, received: bytes) -> list[Wrapped]:
        self._buffer += received
        found = []
        while len(self._buffer) >= _HEADER.size:
            version, source, destination, length = _HEADER.unpack_from(self._buffer)
            if version != _VERSION:
                raise DecodeError(f"the wrapper's version is {version}, not {_VERSION}")
            end = _HEADER.size + length
            if len(self._buffer) < end:
                break
            found.append(Wrapped(source, destination, bytes(self._buffer[_HEADER.size : end])))
            del self._buffer[:end]
        return found
