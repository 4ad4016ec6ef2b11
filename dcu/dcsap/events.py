"""An entry of the event list, as a client sees it."""

from dataclasses import dataclass
from datetime import UTC, datetime

from dcu.dlms.data import Data, printable
from dcu.objects import numbers

_NAMES = {number: name for name, number in numbers.REASONS.items()}


@dataclass(frozen=True, slots=True)
class Event:
    seq: int
    time: datetime
    device_id: int
    reason: int
    status: int
    data: Data
    """For a meter's alarm, an octet string with its notification APDU, deciphered."""
    comment: str

    @property
    def kind(self) -> str:
        """The name of the reason, by the default numbers."""
        return _NAMES.get(self.reason, str(self.reason))


def event_from(entry: Data) -> Event:
    """Raises TypeMismatch."""
    seq, time, device_id, reason, status, data, comment = entry.as_fields(7)
    moment = datetime.fromtimestamp(time.as_int(0, 0xFFFFFFFF), UTC)
    figures = device_id.as_int(), reason.as_int(), status.as_int()
    return Event(seq.as_int(), moment, *figures, data, printable(comment.as_bytes()))
