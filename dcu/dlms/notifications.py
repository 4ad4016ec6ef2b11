"""What a server sends unasked."""

from dataclasses import dataclass, replace
from typing import ClassVar

from dcu.dlms import axdr
from dcu.dlms.cursor import Cursor, DecodeError, counted
from dcu.dlms.data import Type
from dcu.dlms.service_codec import encode_descriptor, read_descriptor
from dcu.dlms.services import Item

CONFIRMED_NOTIFICATION = 1 << 30


def _read_time(cursor: Cursor) -> bytes | None:
    # Some meters put the octet-string tag before the length. No date-time is 9 bytes long, so the meaning is certain.
    length = cursor.uint()
    if length == Type.OCTETS:
        length = cursor.uint()
    if length not in (0, 12):
        raise DecodeError(f"a notification's time has 12 bytes, not {length}")
    return cursor.take(length) or None


@dataclass(frozen=True, slots=True)
class DataNotification:
    TAG: ClassVar[int] = 0x0F

    invoke: int
    time: bytes | None
    body: bytes

    @property
    def is_confirmed(self) -> bool:
        """The server repeats it until it is confirmed."""
        return bool(self.invoke & CONFIRMED_NOTIFICATION)

    def encode(self) -> bytes:
        return bytes([self.TAG]) + self.invoke.to_bytes(4) + counted(self.time or b"") + self.body

    @classmethod
    def read(cls, cursor: Cursor) -> "DataNotification":
        cursor.take(1)
        notification = cls(cursor.uint(4), _read_time(cursor), axdr.take(cursor))
        cursor.take(cursor.remaining)  # SPODES meters pad the body
        return notification


@dataclass(frozen=True, slots=True)
class DataNotificationConfirm:
    TAG: ClassVar[int] = 0x10

    invoke: int
    time: bytes | None

    def encode(self) -> bytes:
        return bytes([self.TAG]) + self.invoke.to_bytes(4) + counted(self.time or b"")

    @classmethod
    def read(cls, cursor: Cursor) -> "DataNotificationConfirm":
        cursor.take(1)
        return cls(cursor.uint(4), _read_time(cursor))


@dataclass(frozen=True, slots=True)
class EventNotification:
    TAG: ClassVar[int] = 0xC2

    time: bytes | None
    item: Item
    """The attribute, with its value as the data."""

    def encode(self) -> bytes:
        time = b"\x00" if self.time is None else b"\x01" + counted(self.time)
        return bytes([self.TAG]) + time + encode_descriptor(self.item) + (self.item.data or b"\x00")

    @classmethod
    def read(cls, cursor: Cursor) -> "EventNotification":
        cursor.take(1)
        time = _read_time(cursor) if cursor.flag() else None
        return cls(time, replace(read_descriptor(cursor), data=axdr.take(cursor)))
