"""DCSAP messages: a header, and one plain xDLMS APDU."""

import struct
from enum import IntEnum
from typing import NamedTuple

from dcu.dlms.services import MAX_MESSAGE

MAX_REQUEST = 64 * 1024
MAX_REPLY = MAX_MESSAGE + 8 * 1024
"""The values of a reply, with room for the APDU around them."""

HEADER = struct.Struct(">IQi")  # provisional: big-endian
NOTIFICATION_ID = 0  # provisional


class Status(IntEnum):
    """The errors, which travel as a negative size."""

    EUNKNOWN = -1
    EWRONGSIZE = -2  # provisional
    EPARTIAL = -3  # provisional
    EINVALID = -4
    ETIMEOUT = -5
    EINACCESSIBLE = -6  # provisional
    EASKLATER = -11
    EHANDSHAKE = -15


class Header(NamedTuple):
    device_id: int
    message_id: int
    size: int

    def reply(self, content: bytes | Status) -> bytes:
        """A message with the same two ids."""
        if isinstance(content, Status):
            return HEADER.pack(self.device_id, self.message_id, content)
        return HEADER.pack(self.device_id, self.message_id, len(content)) + content


class Splitter:
    """Finds the messages in a stream."""

    def __init__(self, max_size: int) -> None:
        self._max_size = max_size
        self._buffer = bytearray()

    def feed(self, received: bytes) -> None:
        self._buffer += received

    @property
    def unfinished(self) -> Header | None:
        """As much of the next message's header as has come, with zeros for the rest."""
        if not self._buffer:
            return None
        return Header(*HEADER.unpack(self._buffer[: HEADER.size].ljust(HEADER.size, b"\0")))

    def take(self) -> tuple[Header, bytes | None] | None:
        """The next whole message. It has None for its APDU if its size is negative or over the limit."""
        if len(self._buffer) < HEADER.size:
            return None
        header = Header(*HEADER.unpack_from(self._buffer))
        has_payload = 0 <= header.size <= self._max_size
        end = HEADER.size + header.size * has_payload
        if len(self._buffer) < end:
            return None
        payload = bytes(self._buffer[HEADER.size : end]) if has_payload else None
        del self._buffer[:end]
        return header, payload
