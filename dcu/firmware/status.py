"""How an update stands, be it a meter's or the concentrator's own."""

from enum import StrEnum, auto
from typing import NamedTuple

from dcu.dlms import axdr
from dcu.dlms.data import u32
from dcu.events.log import EventLog
from dcu.events.reasons import Reason

_LONGEST_COMMENT = 1024


class Status(StrEnum):
    SUCCESS = auto()
    ABORTED = auto()
    FAILED = auto()
    WRONG_CERTIFICATE = auto()
    INVALID_URL = auto()
    BAD_CHECKSUM = auto()
    REFUSED = auto()
    INVALID_IMAGE = auto()
    CONNECTING = auto()
    DOWNLOADING = auto()
    CHECKING = auto()
    WAITING = auto()
    TRANSFERRING = auto()
    VERIFYING = auto()
    ACTIVATING = auto()

    @property
    def number(self) -> int:
        return _NUMBERS[self]

    @property
    def is_running(self) -> bool:
        return self.number > 0


_NUMBERS = {
    Status.SUCCESS: 0,
    Status.ABORTED: -1,
    Status.FAILED: -2,  # provisional
    Status.WRONG_CERTIFICATE: -3,
    Status.INVALID_URL: -4,
    Status.BAD_CHECKSUM: -5,
    Status.REFUSED: -6,  # provisional
    Status.INVALID_IMAGE: -7,
    Status.CONNECTING: 1,
    Status.DOWNLOADING: 2,  # provisional, like the rest
    Status.CHECKING: 3,
    Status.WAITING: 4,
    Status.TRANSFERRING: 5,
    Status.VERIFYING: 6,
    Status.ACTIVATING: 7,
}


class UpdateFailed(Exception):
    """Ends an update. Its words go into an event, so they hold no secret."""

    def __init__(self, status: Status, cause: str) -> None:
        super().__init__(cause)
        self.status = status


class Busy(Exception):
    """An update cannot start now: another is running, or the order could not be stored."""


class Standing(NamedTuple):
    """A device's firmware, and its latest update."""

    version: bytes
    checksum: bytes = b""
    time: int = 0
    update_id: int = 0
    status: Status = Status.SUCCESS
    percent: int = 0


def record_start(events: EventLog, device_id: int, update_id: int, text: str) -> None:
    _record(events, Reason.UPDATE_START, device_id, update_id, 0, text)


def record_end(events: EventLog, device_id: int, update_id: int, status: Status, text: str) -> None:
    _record(events, Reason.UPDATE_END, device_id, update_id, status.number, text)


def _record(events: EventLog, reason: Reason, device_id: int, update_id: int, status: int, text: str) -> None:
    comment = text.encode(errors="replace")[:_LONGEST_COMMENT]
    events.record(reason, status, comment, device_id=device_id, data=axdr.encode(u32(update_id)))
